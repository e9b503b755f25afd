"""Scores over a grid of ranks and penalties, each fit starting from its neighbour."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._blocks.block import Block
from ..._blocks.summary import summarise
from ..._data.folds import Split
from ..._fitting.preparation import Prepared
from ..._model.query import Query
from ..._model.scoring import mean_squared_error
from ..._objective.descent import Budget, Silent
from ..._objective.problem import Point, Problem
from ..._parameters import generator, is_auto
from ..._typing import Array
from .fit import closed_form, described
from .principal_form import from_point
from .search.growth import has_spare_component
from .search.routes import fit_rank
from .search.stages import Init, Search
from .search.starts import resized

# Held-out error settles long before the objective does.
_PATH_BUDGET = Budget(max_iter=50, tol=1e-4)

PathEnds = dict[int, tuple[float, Array]]  # each rank's least alpha so far, and its factor


def _entry_scorer(prepared: Prepared, split: Split) -> Callable[[Problem, Point], float]:
    """Rate a point by its own values at the held-out entries, with no further solve."""
    held_out = prepared.blocks(split.test, prepared.transposed)().persist()
    statistics = split.test.blocks(prepared.pool).sum(summarise).statistics
    scaling = prepared.scaling
    weights = scaling.weight_totals(statistics, scaling.units)

    def score(problem: Problem, point: Point) -> float:
        U, V = problem.row_factor(point), problem.extend(point.factor)
        error = held_out.sum(_squared_error, U, V)
        return -mean_squared_error(
            error, weights, scaling.units, scaling.unit, scaling.weighted
        )

    return score


def _squared_error(block: Block, U: Array, V: Array) -> float:
    return block.entries.squared_error(U[block.span], V)


def path_scores(
    prepared: Prepared,
    split: Split,
    ranks: Sequence[int],
    alphas: Sequence[float],
    ends: PathEnds,
) -> Array:
    """Return the score of each rank and alpha, for ranks rising and alphas falling.

    It goes on from the ``ends`` of earlier calls for this split, and records its own.
    """
    settings, scores = prepared.settings, np.empty((len(ranks), len(alphas)))
    most = min(prepared.observations.shape)
    budget = settings.budget(prepared.summary.n_stored)
    if is_auto(settings.tol):
        budget = Budget(min(_PATH_BUDGET.max_iter, settings.max_iter), _PATH_BUDGET.tol)
    rng = generator(settings.random_state)
    search: Search[Point] = Search(settings.solver, budget, Silent(), 1, rng)
    rate_entries = None if split.by_rows else _entry_scorer(prepared, split)

    above: tuple[Problem, Point] | None = None
    is_saturated = np.zeros(len(alphas), bool)  # a higher rank would give the same fit
    for i, rank in enumerate(min(rank, most) for rank in ranks):
        neighbour = above
        if rank in ends and ends[rank][0] > alphas[0]:
            problem = prepared.problem(ends[rank][0])
            neighbour = problem, problem.at(ends[rank][1])
        for j, alpha in enumerate(alphas):
            if is_saturated[j]:
                scores[i, j] = scores[i - 1, j]
                continue
            case = prepared.varied(n_components=rank, alpha=alpha)
            if split.by_rows and case.has_closed_form:
                decomposition = closed_form(case)
            else:
                problem = case.problem(alpha)
                init: Init = "svd" if neighbour is None else resized(*neighbour, rank)
                neighbour = problem, fit_rank(problem, rank, init, search).state
                above = neighbour if is_saturated[:j].all() else above
                is_saturated[j] = alpha > 0 and has_spare_component(*neighbour)
                if j == len(alphas) - 1 and alpha < ends.get(rank, (np.inf,))[0]:
                    ends[rank] = alpha, neighbour[1].factor
                if rate_entries is not None:
                    scores[i, j] = rate_entries(*neighbour)
                    continue
                decomposition = from_point(case, *neighbour)
            model = described(case, decomposition).model
            scores[i, j] = -Query(model, split.test, prepared.pool).squared_error()
    return scores
