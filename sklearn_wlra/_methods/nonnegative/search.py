"""The search for the best minimum. The "sources" benchmark checks its constants.

A poor minimum has a component that is spent on the wrong thing. So a candidate is added,
the fit goes on with one component more, and one that is then cheap to lose is dropped.
Such swaps refine the best of several starts, by up to 2% on real tables. Small problems
get more of both, unless the starts agree.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter

import numpy as np

from ..._floats import TINY
from ..._objective.descent import Budget, Monitor, Result
from ..._typing import Array
from ..least_squares.search.stages import Attempt, Init, Search, best_of
from .starts import (
    random_start,
    residuals_of,
    singular_parts,
    svd_start,
    widened,
    worst_columns,
)
from .sweeps import Factor, NonNegativeProblem, minimise

_SPARE = 2  # components in the first start, which is the best in a third of complete tables
_SHORTLIST = 2  # components whose loss is computed exactly
_ROUGH, _LOOSE = Budget(30, 1e-3), Budget(200, 1e-5)
_WORTHWHILE = 1e-4  # the least relative gain of a swap, and of a sweep that trails a rival
_DISTINCT = 5e-4  # objectives that are closer are taken for the same minimum
_FEATURES_TRIED, _DIRECTIONS_TRIED = 4, 2
_FEWEST_NEIGHBOURS, _MOST_STARTS, _MOST_SWAPS = 3, 10, 12
_QUORUM = 4  # starts that agree, and so leave little to find; it saves 40% of the sweeps
_WORK = 2e6  # entries times components, over the extra starts: about half a second

_objective = attrgetter("objective")


def _narrowed(task: NonNegativeProblem, A: Array, n_kept: int = 0) -> Array:
    """Drop the component whose loss costs least, other than the last ``n_kept``."""
    droppable = list(range(task.n_fixed, A.shape[1] - n_kept))
    if task.is_complete:  # without the signs, each loss is known in closed form
        losses = task.at(A).row_gram.diagonal()[:-1] / np.linalg.pinv(
            A.T @ A
        ).diagonal().clip(TINY)
        droppable = sorted(droppable, key=losses.__getitem__)[:_SHORTLIST]
    options = [np.delete(A, k, axis=1) for k in droppable]
    task = replace(task, settled=_ROUGH.tol**0.5)
    return min(options, key=lambda option: task.at(option).objective)


@dataclass(frozen=True)
class _StartSearch:
    task: NonNegativeProblem
    rank: int
    monitor: Monitor[Factor]

    @property
    def n_starts(self) -> int:
        return min(_MOST_STARTS, int(_WORK / self.task.problem.data.n_stored / self.rank))

    def rough(self, A: Array, stage: str) -> Array:
        return minimise(self.task, A, _ROUGH, self.monitor, stage).state.A

    def loose(self, A: Array, stage: str, rival: float = np.inf) -> Factor:
        budget = _LOOSE._replace(rival=rival, patience=_WORTHWHILE)
        return minimise(self.task, A, budget, self.monitor, stage).state

    def overshoot(self) -> Array:
        A = svd_start(self.task, self.task.fixed, self.rank + _SPARE)
        while A.shape[1] > self.rank:
            A = _narrowed(self.task, self.rough(A, "overshoot"))
        return A

    def _candidates(self, A: Array) -> Iterator[Array]:
        """Yield components of one badly fitted feature, and directions of the residuals."""
        for column in worst_columns(self.task, A)[:_FEATURES_TRIED]:
            yield np.eye(len(A), 1, -column)
        residuals = residuals_of(self.task, A)
        parts = singular_parts(self.task, residuals, _DIRECTIONS_TRIED)
        yield from np.hsplit(parts, _DIRECTIONS_TRIED)

    def _neighbours(self, A: Array) -> Iterator[Array]:
        """Yield factors with one component exchanged, the likeliest first."""
        for candidate in self._candidates(A):
            wider = self.rough(widened(self.task, A, candidate), "swap")
            yield _narrowed(self.task, wider, n_kept=1)

    def swapped(self, best: Factor, n_tried: int) -> Factor:
        """Exchange components for as long as that pays."""
        for _ in range(_MOST_SWAPS if best.objective > self.task.problem.negligible else 0):
            for A in islice(self._neighbours(best.A), n_tried):
                trial = self.loose(A, "swap", best.objective)
                if trial.objective < (1 - _WORTHWHILE) * best.objective:
                    self.monitor.remark("keeping the swap, which lowers the objective")
                    best = trial
                    break
            else:
                break
        return best

    def best_start(self) -> Array:
        found = [self.loose(self.overshoot(), "start")]

        def try_from(A: Array) -> None:
            found.append(self.loose(A, "start", min(map(_objective, found))))

        try_from(svd_start(self.task, self.task.fixed, self.rank))
        if self.task.is_complete:
            return min(found, key=_objective).A  # weights and gaps make the many minima
        rng = np.random.default_rng(0)  # the default fit repeats exactly
        for _ in range(self.n_starts):
            try_from(random_start(self.task, self.rank, rng))
            best = min(found, key=_objective)
            hits = sum(f.objective <= (1 + _DISTINCT) * best.objective for f in found)
            if hits >= _QUORUM:
                return self.swapped(best, _FEWEST_NEIGHBOURS).A
        n_tried = _FEWEST_NEIGHBOURS + 2 * self.n_starts
        return self.swapped(min(found, key=_objective), n_tried).A


def fit_non_negative(
    task: NonNegativeProblem, rank: int, init: Init, search: Search[Factor]
) -> Result[Factor]:
    """Fit from ``init``, and then from ``n_init - 1`` random starts."""

    def finish(A: Array) -> Result[Factor]:
        return minimise(task, A, search.budget, search.monitor, "fit")

    if rank == task.n_fixed:
        return finish(task.fixed)
    if not isinstance(init, str):
        A = svd_start(task, init, rank)
        while A.shape[1] > rank:
            A = _narrowed(task, A)
    elif init == "auto":
        A = _StartSearch(task, rank, search.monitor).best_start()
    else:
        A = (
            svd_start(task, task.fixed, rank)
            if init == "svd"
            else random_start(task, rank, search.rng)
        )
    restart: Attempt[Factor] = Attempt(
        lambda best: finish(random_start(task, rank, search.rng)), False
    )
    return best_of(
        finish(A), [restart] * (search.n_init - 1), search.monitor, task.problem.negligible
    )
