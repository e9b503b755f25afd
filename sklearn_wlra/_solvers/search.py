"""The search for the best minimum: preliminary stages, restarts and rank growth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array
from .choice import minimise
from .descent import Budget, Monitor, Result
from .problem import Point, Problem
from .spectrum import leading_singular
from .starts import principal_factor, random_start, resized, svd_start, truncated

CERTIFICATE_TOLERANCE = 1e-3
_LIGHT_RIDGE = 0.01  # of the smallest singular value that is kept
_LOOSE = Budget(max_iter=100, tol=1e-4)
_SAME_MINIMUM = 1e-7
_FIRST_RANK = 4


@dataclass(frozen=True)
class Search:
    """What every stage of one fit shares."""

    solver: Any
    budget: Budget
    monitor: Monitor
    n_init: int
    rng: np.random.Generator

    def finish(self, problem: Problem, factor: Array, stage: str = "fit") -> Result:
        return minimise(problem, factor, self.solver, self.budget, self.monitor, stage)

    def explore(self, problem: Problem, factor: Array, stage: str) -> Point:
        return minimise(problem, factor, self.solver, _LOOSE, self.monitor, stage).state


def with_ridge(problem: Problem, alpha: float) -> Problem:
    return Problem(problem.data, replace(problem.loss, alpha=alpha))


def overshoot(
    problem: Problem, factor: Array, rank: int, ridge: float, search: Search
) -> Array:
    """Fit one rank too many under a ridge, and keep the leading directions."""
    relaxed = with_ridge(problem, max(problem.loss.alpha, ridge))
    point = search.explore(relaxed, factor, "overshoot")
    return truncated(problem, principal_factor(relaxed, point)[0], rank)


def first_factor(
    problem: Problem, rank: int, init: str | Array, search: Search
) -> Array:
    if not isinstance(init, str):
        return init
    if init == "random":
        return random_start(problem, rank, search.rng)
    if init == "svd" or rank >= problem.data.n_columns:
        return svd_start(problem, rank)[0]
    factor, sigma = svd_start(problem, rank + 1)
    return overshoot(problem, factor, rank, _LIGHT_RIDGE * sigma[rank - 1], search)


def best_of(
    first: Result,
    restart: Callable[[int, Result], Result],
    n_init: int,
    negligible: float,
) -> Result:
    best = first
    for number in range(2, n_init + 1):
        if best.stop_reason == "callback":
            break
        result = restart(number, best)
        if result.state.objective < best.state.objective:
            best = result
    return best


def fit_rank(problem: Problem, rank: int, init: str | Array, search: Search) -> Result:
    first = search.finish(problem, first_factor(problem, rank, init, search))

    def restart(number: int, best: Result) -> Result:
        return search.finish(problem, random_start(problem, rank, search.rng))

    return best_of(first, restart, search.n_init, problem.negligible)


def certified(problem: Problem, point: Point) -> tuple[bool, float]:
    """Test for the nuclear-norm optimum; also return the residuals' spectral norm."""
    largest = float(leading_singular(problem.data, point.solved, 1)[1][0])
    return largest <= problem.loss.alpha * (1 + CERTIFICATE_TOLERANCE), largest


def grow_rank(problem: Problem, init: str | Array, search: Search) -> Result:
    """Raise the rank until the ridge switches a component off and the optimum is proved.

    That problem is convex, so there is nothing for restarts to find.
    """
    most = min(problem.data.n_columns, problem.data.n_rows)
    init = "svd" if isinstance(init, str) and init == "auto" else init
    factor = first_factor(problem, min(_FIRST_RANK, most), init, search)
    while True:
        rank = problem.rank(factor)
        point = search.explore(problem, factor, f"rank {rank}")
        sigma = principal_factor(problem, point)[1]
        if rank == most or sigma[-1] < 0.01 * sigma[0] or certified(problem, point)[0]:
            result = search.finish(problem, point.factor)
            point, stopped = (
                result.state,
                result.stop_reason in ("callback", "max_iter"),
            )
            if rank == most or stopped or certified(problem, point)[0]:
                return result
        factor = resized(problem, point, min(most, rank + max(2, rank // 2)))


def has_surplus_rank(problem: Problem, point: Point, search: Search) -> bool:
    """Tell whether an exact fit stays exact with one component less."""
    rank, exact = (
        problem.rank(point.factor),
        np.sqrt(problem.negligible * problem.data.total),
    )
    if rank == 1 or point.objective > exact:
        return False
    factor = truncated(problem, principal_factor(problem, point)[0], rank - 1)
    return search.explore(problem, factor, "rank check").objective <= exact
