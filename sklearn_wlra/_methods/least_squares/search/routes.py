"""The search for the best minimum: preliminary stages and restarts.

A poor minimum usually has a component spent on the wrong thing, or lies beyond a point
where some row's design turns singular. Fitting a higher rank and truncating cures the
first, and a ridge that is lowered in steps cures the second. No one mix of the two is
best on all data, so ``init="auto"`` tries mixes until they agree.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

from ...._objective.descent import TRIAL_ITERATIONS, Result
from ...._objective.problem import Data, Point, Problem
from .restarts import random_restarts
from .stages import Attempt, Init, Route, Search, best_of, first_factor
from .starts import svd_start, truncated

# By entries times rank: a small problem can afford every route where it is unclear which
# components to keep, and a large one takes the first route alone.
_SMALL, _LARGE = 1e4, 5e6
# Up to this size a dense table is likely one fit of many in a search. In the "everyday"
# benchmark, the general search takes 2.6 times the passes for the same minima.
EVERYDAY, _FEWEST_IN_COLUMN = 1e5, 50
_EVERYDAY_ROUTES = 2, 0, 1  # the continuation is the cheapest, and as often right
_PATIENCE = 1e-4
# Poor minima swap the last component for the next, so they need like singular values. Below
# this ratio, one route saves a seventh of the passes and loses 0.2% of the minima.
_CLEAR_GAP = 0.9
_LEAST_SIZE = 1e-8  # of the largest singular value, so that exact data still get a ridge


# Relative to the smallest singular value of the mean-filled data that is to be kept.
_ROUTES = (
    Route(2, (1e-2,)),
    Route(1, (1e-2,), evict=2),  # starts far away, so its agreement is worth most
    Route(0, (1e-1, 1e-2, 1e-3, 1e-4)),
    Route(1, (1e-1, 1e-2, 1e-3)),
    Route(1, (1e-2,), evict=1),
)


def fit_rank(
    problem: Problem, rank: int, init: Init, search: Search[Point]
) -> Result[Point]:
    """Fit from ``init``, and then from up to ``n_init - 1`` random starts."""
    if isinstance(init, str) and init == "auto" and rank < problem.data.n_columns:
        first = _fit_by_routes(problem, rank, search)
    else:
        first = search.finish(problem, first_factor(problem, rank, init, search))
    restarts = islice(random_restarts(problem, rank, search), search.n_init - 1)
    return best_of(first, restarts, search.monitor, problem.negligible)


def _fit_by_routes(problem: Problem, rank: int, search: Search[Point]) -> Result[Point]:
    start, sigma = svd_start(problem, rank + _ROUTES[0].extra)
    size = max(sigma[rank - 1], _LEAST_SIZE * sigma[0])

    def take(
        route: Route, best: Result[Point] | None, search: Search[Point] = search
    ) -> Result[Point]:
        factor = truncated(problem, start, rank + route.extra)
        return search.follow(problem, factor, rank, route, size, best)

    is_small = problem.data.n_stored * rank < _SMALL
    is_large = problem.data.n_stored * rank > _LARGE
    is_smooth = problem.form.alpha >= size * _ROUTES[0].ridges[0]
    if is_smooth and is_large:
        return search.finish(problem, truncated(problem, start, rank))
    # Results that a small max_iter leaves unfinished cannot agree.
    if (
        is_large
        or (is_smooth and not is_small)
        or search.budget.max_iter < TRIAL_ITERATIONS
    ):
        return take(_ROUTES[0], None)
    if _is_everyday(problem.data, rank):
        return _fit_everyday(
            problem, take, search, sigma[rank] < _CLEAR_GAP * sigma[rank - 1]
        )
    first = take(_ROUTES[0], None)
    routes = [Attempt(partial(take, route)) for route in _ROUTES[1:]]
    # Taking all routes finds a lower minimum in 2% of small problems.
    quorum = len(_ROUTES) if is_small and sigma[rank] > sigma[rank - 1] / 2 else 2
    return best_of(
        first,
        routes,
        search.monitor,
        problem.negligible,
        quorum,
        is_final=search.is_undetermined,
    )


def _is_everyday(data: Data, rank: int) -> bool:
    """Unequal weights and short columns make further minima that nothing foretells."""
    is_plain = data.is_dense and not data.is_weighted
    return (
        is_plain and _FEWEST_IN_COLUMN * data.n_columns <= data.n_stored < EVERYDAY / rank
    )


def _fit_everyday(
    problem: Problem,
    take: Callable[..., Result[Point]],
    search: Search[Point],
    has_gap: bool,
) -> Result[Point]:
    """Stop once any two routes agree, and give up those that trail early."""
    first, *others = (_ROUTES[number] for number in _EVERYDAY_ROUTES)
    result = take(first, None)
    if has_gap and result.converged:
        search.monitor.remark("keeping the first start: the last component stands out")
        return result
    impatient = replace(search, budget=search.budget._replace(patience=_PATIENCE))
    attempts = [Attempt(partial(take, route, search=impatient)) for route in others]
    return best_of(
        result,
        attempts,
        search.monitor,
        problem.negligible,
        by_majority=False,
        is_final=search.is_undetermined,
    )
