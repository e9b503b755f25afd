"""The search for the best minimum: preliminary stages and restarts.

A poor minimum usually has a component spent on the wrong thing, or lies behind a wall
where some row's design turns singular. Fitting a higher rank and truncating cures the
first, and a ridge that is lowered in steps cures the second. No one mix of the two is
best on all data, so ``init="auto"`` tries mixes until they agree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .choice import minimise
from .descent import PROBATION, Budget, Monitor, Result
from .problem import Point, Problem
from .spectrum import leading_singular
from .starts import principal_factor, random_start, resized, svd_start, truncated

_LOOSE = Budget(max_iter=100, tol=1e-4)
_SAME_MINIMUM = 1e-7
# By entries times rank: a small problem can afford every route where it is unclear which
# components to keep, and a large one takes the first route alone.
_SMALL, _LARGE = 1e4, 5e6


class Route(NamedTuple):
    """Stages at ``extra`` more components, with ridges relative to some spectral norm."""

    extra: int
    ridges: tuple[float, ...]
    evict: int = 0  # drop the component that is this far up from the last one to be kept


# Relative to the smallest singular value of the mean-filled data that is to be kept.
_ROUTES = (
    Route(2, (1e-2,)),
    Route(1, (1e-2,), evict=2),  # starts far away, so its agreement is worth most
    Route(0, (1e-1, 1e-2, 1e-3, 1e-4)),
    Route(1, (1e-1, 1e-2, 1e-3)),
    Route(1, (1e-2,), evict=1),
)
# Relative to the largest singular value of the best fit's residuals.
_FAINT_RIDGE = Route(0, (1e-3, 1e-4))
_OVERSHOOT = Route(1, (1e-1,))

Start = Callable[[Result], Result]  # from the best result so far to another


@dataclass(frozen=True)
class Search:
    """What every stage of one fit shares."""

    solver: Any
    budget: Budget
    monitor: Monitor
    n_init: int
    rng: np.random.Generator

    def finish(
        self, problem: Problem, factor: Array, rival: Result | None = None
    ) -> Result:
        budget = self.budget
        if rival is not None:
            budget = budget._replace(rival=rival.state.objective)
        return minimise(problem, factor, self.solver, budget, self.monitor, "fit")

    def explore(self, problem: Problem, factor: Array, stage: str) -> Point:
        return minimise(problem, factor, self.solver, _LOOSE, self.monitor, stage).state

    def follow(
        self,
        problem: Problem,
        factor: Array,
        rank: int,
        route: Route,
        size: float,
        rival: Result | None,
    ) -> Result:
        """Fit loosely under each ridge in turn, cut back to ``rank``, and finish."""
        stage = "overshoot" if problem.rank(factor) > rank else "continuation"
        ridges = {max(size * ridge, problem.loss.alpha) for ridge in route.ridges}
        for alpha in sorted(ridges, reverse=True):
            relaxed = Problem(problem.data, replace(problem.loss, alpha=alpha))
            factor = principal_factor(relaxed, self.explore(relaxed, factor, stage))[0]
        if route.evict:
            factor = np.delete(factor, max(rank - route.evict, 0), axis=1)
        return self.finish(problem, truncated(problem, factor, rank), rival)


def best_of(
    best: Result,
    starts: Iterable[tuple[Start, bool]],
    negligible: float = 0.0,
    quorum: int = 2,
) -> Result:
    """Try starts, each marked as independent of the best or not, and keep the best.

    Stop once a quorum of independent starts, and most of them, reached the best value.
    """
    reached = [best.state.objective]
    for start, is_independent in starts:
        lowest = best.state.objective
        margin = _SAME_MINIMUM * abs(lowest) + negligible
        hits = sum(value <= lowest + margin for value in reached)
        confirmed = hits >= quorum and 2 * hits > len(reached)
        if confirmed or 0 <= lowest <= negligible or best.stop_reason == "callback":
            break
        result = start(best)
        if is_independent:
            reached.append(result.state.objective)
        if result.state.objective < lowest - 1e-3 * margin:
            best = result
        elif result.stop_reason == "callback":
            return best
    return best


def first_factor(problem: Problem, rank: int, init: str | Array, search: Search) -> Array:
    if not isinstance(init, str):
        return init
    if init == "random":
        return random_start(problem, rank, search.rng)
    return svd_start(problem, rank)[0]


def fit_rank(problem: Problem, rank: int, init: str | Array, search: Search) -> Result:
    """Fit from ``init``, and then from up to ``n_init - 1`` random starts."""
    if isinstance(init, str) and init == "auto" and rank < problem.data.n_columns:
        first = _fit_by_routes(problem, rank, search)
    else:
        first = search.finish(problem, first_factor(problem, rank, init, search))
    restarts = islice(_restarts(problem, rank, search), search.n_init - 1)
    return best_of(first, restarts, problem.negligible)


def _fit_by_routes(problem: Problem, rank: int, search: Search) -> Result:
    start, sigma = svd_start(problem, rank + _ROUTES[0].extra)
    size = max(sigma[rank - 1], 1e-8 * sigma[0])

    def take(route: Route, best: Result | None) -> Result:
        factor = truncated(problem, start, rank + route.extra)
        return search.follow(problem, factor, rank, route, size, best)

    is_small = problem.data.n_stored * rank < _SMALL
    is_large = problem.data.n_stored * rank > _LARGE
    is_smooth = problem.loss.alpha >= size * _ROUTES[0].ridges[0]
    if is_smooth and is_large:
        return search.finish(problem, truncated(problem, start, rank))
    first = take(_ROUTES[0], None)
    # Results that a small max_iter leaves unfinished cannot agree.
    if is_large or (is_smooth and not is_small) or search.budget.max_iter < PROBATION:
        return first
    routes = [(partial(take, route), True) for route in _ROUTES[1:]]
    again = partial(_overshoot_from_best, problem, search)
    quorum = len(_ROUTES) if is_small and sigma[rank] > sigma[rank - 1] / 2 else 2
    return best_of(first, [*routes, (again, False)], problem.negligible, quorum)


def _take_from(
    problem: Problem, search: Search, route: Route, factor: Array, best: Result
) -> Result:
    point = best.state
    size = leading_singular(problem.data, point.solved, 1, passes=3)[1][0]
    rank = problem.rank(point.factor)
    return search.follow(problem, factor, rank, route, size, best)


def _overshoot_from_best(problem: Problem, search: Search, best: Result) -> Result:
    rank = problem.rank(best.state.factor) + _OVERSHOOT.extra
    factor = resized(problem, best.state, rank)
    return _take_from(problem, search, _OVERSHOOT, factor, best)


def _restarts(problem: Problem, rank: int, search: Search) -> Iterator[tuple[Start, bool]]:
    """Yield fresh random starts, and between them random moves from the best."""
    rng = search.rng

    def fresh(route: Route, best: Result) -> Result:
        wider = min(rank + route.extra, problem.data.n_columns)
        return _take_from(problem, search, route, random_start(problem, wider, rng), best)

    def shaken(best: Result) -> Result:
        factor = principal_factor(problem, best.state)[0]
        size = 10 ** rng.uniform(-1.3, -0.3) * factor.std(axis=0)
        factor += size * rng.standard_normal(factor.shape)
        return _take_from(problem, search, _FAINT_RIDGE, factor, best)

    starts: list[Start] = [
        partial(fresh, _OVERSHOOT),
        partial(fresh, _FAINT_RIDGE),
        shaken,
        shaken,
    ]
    return cycle([(start, start is not shaken) for start in starts])
