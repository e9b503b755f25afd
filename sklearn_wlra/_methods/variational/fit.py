"""A fit with ``alpha="auto"``, from prepared data to a description of the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._blocks.block import Block
from ..._blocks.triangle import Triangle
from ..._caching import cached_property
from ..._data.observations import Observations
from ..._execution.threads import Pool
from ..._fitting.decomposition import Decomposition, in_use
from ..._fitting.description import describe, published
from ..._fitting.diagnosis import undetermined_gaps
from ..._fitting.outcome import Convergence, Description, Fit, Watcher, unwatched
from ..._fitting.pilot import pilot_of
from ..._fitting.preparation import Prepared, prepare
from ..._fitting.scaling import mean_squares, typical_weights
from ..._fitting.settings import Settings
from ..._floats import share
from ..._model.probabilistic import ProbabilisticModel, probabilistic_base
from ..._model.standardised import Standardised
from ..._objective.descent import Result
from ..._objective.gauge import principal_axes
from ..._objective.problem import Problem
from ..._typing import Array
from ..least_squares.search.stages import Init, Search
from ..least_squares.start import feature_factor, first_start, search_of
from .bands import is_banded
from .calibration import calibrate
from .diagnosis import capped_by_memory, review_alignment, stalled_on_bands
from .model import VariationalModel
from .posterior import (
    BayesProblem,
    Posterior,
    expectations_of,
    extended_covariance,
    restricted,
    white_basis,
)
from .rows import Expectations, infer_rows
from .stages import (
    Ranks,
    finish_variational,
    fit_bands,
    fit_roughly,
    fit_variational,
    ranks_for,
)
from .starts import Resume, carried_over

_VANISHING = 1e-120  # a mean square whose precision could not be multiplied
_MOST_RESUMED_PRECISION = 1e6


def _variational_start(
    prepared: Prepared, problem: Problem, previous: Standardised | None
) -> Init | Resume:
    if previous is None or not isinstance(previous.base, ProbabilisticModel):
        return first_start(prepared, problem, None)
    units = prepared.solver_units
    precision = previous.base.noise_precision * (units.spread / previous.units.spread) ** 2
    if prepared.scaling.weighted:
        precision *= previous.units.weight_factor / units.weight_factor
    # A feature that was constant before may not be so now.
    return Resume(
        feature_factor(prepared, previous), np.minimum(precision, _MOST_RESUMED_PRECISION)
    )


def _posterior_review(block: Block, expected: Expectations) -> tuple[Triangle, Array]:
    U = np.column_stack([infer_rows(block, expected).x, block.intercept])
    errors = sum(part.term.column_errors(U, expected.V) for part in block.parts())
    return Triangle.of(U), np.asarray(errors)


def _described(
    prepared: Prepared, problem: Problem, state: Posterior, widening: Array | float = 1.0
) -> Description:
    basis = white_basis(problem, state)
    state = restricted(problem, state, basis)
    form, rank = replace(problem.form, alpha=1.0), len(basis)
    offsets = state.factor[:, rank:].sum(axis=1)
    triangle, errors = prepared.samples.sum(
        _posterior_review, expectations_of(problem, state)
    )
    if form.row_offsets:
        form = replace(form, offset_alpha=1 / state.row_covariance[-1, -1])
        offsets = offsets + state.row_mean[-1]

    A, active = state.factor[:, :rank], state.precision > 0
    axes, sigma = principal_axes(A, triangle.R[:rank, :rank])
    kept = in_use(sigma)
    axes = axes[:, kept] * active[:, None]
    totals = prepared.scaling.weight_totals(
        prepared.summary.statistics, prepared.solver_units
    )
    errors = np.maximum(errors, 0)
    penalties = np.einsum(
        "ij,ji->i", A, np.linalg.solve(state.column_prior[:rank, :rank], A.T)
    )
    calibration = calibrate(prepared, state.precision, state.precision * errors + penalties)
    unexplained = float(share(errors, totals).sum())
    decomposition = Decomposition(
        axes, sigma[kept], form, A, offsets, A.T @ axes, unexplained
    )
    scaling, noise_precision = prepared.scaling, calibration.noise_precision
    typical = np.ones(len(A))
    if scaling.weighted:
        typical = typical_weights(prepared.summary.statistics) * scaling.units.weight_factor
    make_base = partial(
        VariationalModel,
        noise_precision=noise_precision,
        typical_weights=typical,
        inflation=widening * calibration.variance_inflation,
        covariance=extended_covariance(problem, state),
    )
    model, attributes = describe(prepared, decomposition, make_base)
    return Description(model, attributes | noise_attribute(prepared, noise_precision))


def noise_attribute(prepared: Prepared, precision: Array) -> dict[str, Array]:
    units = prepared.scaling.units
    factor = units.weight_factor if prepared.scaling.weighted else 1.0
    noise = units.spread / np.sqrt(precision) / np.sqrt(factor)
    return published(prepared, {"noise_variance_": noise**2})


def _bayes_problem(prepared: Prepared) -> BayesProblem:
    statistics, units = prepared.summary.statistics, prepared.solver_units
    weights = prepared.scaling.weight_totals(statistics, units)
    squares = weights * mean_squares(statistics, units)
    # Features that are constant, or vanish beside the others, have no noise to learn.
    counts = statistics.mass * (squares > _VANISHING * statistics.mass)
    n_samples = prepared.summary.total_sample_weight
    floor = prepared.settings.noise_floor
    return BayesProblem(prepared.problem(0.0), counts, squares, weights, n_samples, floor)


def _bound_constant(prepared: Prepared, counts: Array) -> float:
    """Return the terms that no parameter changes, for a density in the caller's units."""
    units = prepared.solver_units
    log_factor = np.log(units.weight_factor) * prepared.scaling.weighted
    constant = counts @ (np.log(2 * np.pi) + 2 * np.log(units.spread) - log_factor)
    return (constant - prepared.summary.statistics.log_weights[counts > 0].sum()) / 2


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of the sweeps, before it is described."""

    prepared: Prepared
    bayes: BayesProblem
    sample: BayesProblem  # on which the rank was found: a pilot, or all the rows
    most_rank: int
    result: Result[Posterior]
    convert: Callable[[float], float]  # an objective to the caller's units
    warnings: list[Warning]
    widening: Array | float = 1.0  # of the predictive variances

    @property
    def rank(self) -> int:
        return self.bayes.problem.rank(self.result.state.factor)

    @cached_property
    def description(self) -> Description:
        problem, state = self.bayes.problem, self.result.state
        return _described(self.prepared, problem, state, self.widening)

    @property
    def base(self) -> ProbabilisticModel:
        return probabilistic_base(self.description.model)

    def fit(self) -> Fit:
        convergence = Convergence.of(self.result, self.convert)
        return Fit(self.description, convergence, self.warnings)


def _search(
    prepared: Prepared,
    bayes: BayesProblem,
    ranks: Ranks,
    init: Init | Resume,
    search: Search[Posterior],
    has_bands: bool,
) -> tuple[Result[Posterior], list[Warning]]:
    """Find the rank and the minimum."""
    if not (has_bands and isinstance(init, str) and init == "auto"):
        return fit_variational(bayes, ranks, init, search), []
    if search.solver == "auto" and (result := fit_bands(prepared, bayes, ranks, search)):
        return result, []
    return fit_variational(bayes, ranks, init, search), [stalled_on_bands(prepared)]


def solve_by_bound(
    prepared: Prepared,
    watch: Watcher,
    previous: Standardised | None,
    ceiling: int | None = None,
    roughly: bool = False,
) -> Solution:
    """``ceiling`` bounds a rank that the user left open."""
    bayes = _bayes_problem(prepared)
    constant = _bound_constant(prepared, bayes.counts)

    def convert(value: float) -> float:
        return float(value + constant)

    search = search_of(
        prepared, watch(convert, partial(_described, prepared, bayes.problem))
    )
    init = _variational_start(prepared, bayes.problem, previous)
    pilot = pilot_of(prepared) if previous is None else None
    sample = _bayes_problem(pilot) if pilot else bayes
    ranks = ranks_for(sample, prepared.settings.rank, ceiling)
    if isinstance(init, Resume) and prepared.settings.rank is None:
        ranks = ranks._replace(first=min(ranks.most, bayes.problem.rank(init.factor) + 2))

    has_bands = not roughly and bool(bayes.active.any()) and is_banded(pilot or prepared)
    first = search.on_sample() if pilot else search
    warnings: list[Warning] = []
    if roughly:
        result = fit_roughly(sample, ranks, init, first)
    else:
        result, warnings = _search(pilot or prepared, sample, ranks, init, first, has_bands)
    if pilot:
        start = carried_over(bayes, sample, result.state)
        result = finish_variational(bayes, start, ranks, search)

    widening: Array | float = 1.0
    if has_bands and not warnings:
        widening, warnings = review_alignment(bayes, result.state)
    if ranks.is_short_of_memory and bayes.problem.rank(result.state.factor) >= ranks.most:
        warnings.append(capped_by_memory(ranks.most))
    warnings = [*undetermined_gaps(prepared), *warnings]
    return Solution(
        prepared, bayes, sample, ranks.most, result, convert, warnings, widening
    )


def fit_by_bound(
    prepared: Prepared, watch: Watcher, previous: Standardised | None, roughly: bool = False
) -> Fit:
    """``roughly`` means one run of sweeps, with no search for a better rank."""
    return solve_by_bound(prepared, watch, previous, roughly=roughly).fit()


def model_of_sample(sample: Observations, settings: Settings, pool: Pool) -> Standardised:
    """Fit some rows in memory from one default start, at a rank that they can have."""
    settings = replace(settings, init="auto", n_init=1)
    if settings.rank is not None:
        settings = replace(settings, n_components=min(settings.rank, *sample.shape))
    return fit_by_bound(prepare(sample, settings, pool), unwatched, None).description.model
