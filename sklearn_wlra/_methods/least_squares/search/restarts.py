"""Further starts: random ones, and moves from the best result so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle

from ...._objective.descent import Result
from ...._objective.problem import Point, Problem
from ...._objective.spectrum import leading_singular
from ...._typing import Array
from .stages import Attempt, Route, Search
from .starts import principal_factor, random_start

# Relative to the largest singular value of the best fit's residuals.
_FAINT_RIDGE = Route(0, (1e-3, 1e-4))
_OVERSHOOT = Route(1, (1e-1,))
_PERTURBATION_DECADES = (
    -1.3,
    -0.3,
)  # moves of 5 to 50% of the factor; see the "optimum" benchmark


def _take_from(
    problem: Problem, search: Search[Point], route: Route, factor: Array, best: Result
) -> Result[Point]:
    point = best.state
    size = leading_singular(problem.data, point.solved, 1, passes=3).values[0]
    rank = problem.rank(point.factor)
    return search.follow(problem, factor, rank, route, size, best)


def random_restarts(
    problem: Problem, rank: int, search: Search
) -> Iterator[Attempt[Point]]:
    """Yield fresh random starts, and between them random moves from the best."""
    rng = search.rng

    def fresh(route: Route, best: Result[Point]) -> Result[Point]:
        wider = min(rank + route.extra, problem.data.n_columns)
        return _take_from(problem, search, route, random_start(problem, wider, rng), best)

    def perturbed(best: Result[Point]) -> Result[Point]:
        factor = principal_factor(problem, best.state).factor
        size = 10 ** rng.uniform(*_PERTURBATION_DECADES) * factor.std(axis=0)
        factor += size * rng.standard_normal(factor.shape)
        return _take_from(problem, search, _FAINT_RIDGE, factor, best)

    starts: list[Callable[[Result[Point]], Result[Point]]] = [
        partial(fresh, _OVERSHOOT),
        partial(fresh, _FAINT_RIDGE),
        perturbed,
        perturbed,
    ]
    return cycle([Attempt(start, start is not perturbed) for start in starts])
