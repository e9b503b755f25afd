"""Is the rank too low, or too high? Growth to the nuclear-norm solution.

The least ``alpha/2 (|A|^2 + |B|^2)`` for a given ``B A'`` is ``alpha`` times its nuclear
norm, so with enough components a ridge fit solves a convex problem. A stationary point is
its optimum if no singular value of the weighted residuals exceeds ``alpha``.
"""

from __future__ import annotations

from ...._objective.descent import Result
from ...._objective.problem import Point, Problem
from ...._objective.spectrum import leading_singular
from .stages import Init, Search, first_factor
from .starts import principal_factor, resized, truncated

CERTIFICATE_TOLERANCE = 1e-3  # well above what the default tolerance leaves
_FIRST_RANK = 4  # it grows by half, so starting low costs little
_SWITCHED_OFF = 0.01  # of the largest singular value, in a loose fit
_EXACT = 1e-14  # of the data's sum of squares: seven digits of each entry


def certified(problem: Problem, point: Point) -> tuple[bool, float]:
    """Test for the nuclear-norm optimum; also return the residuals' spectral norm."""
    largest = float(leading_singular(problem.data, point.solved, 1).values[0])
    return largest <= problem.form.alpha * (1 + CERTIFICATE_TOLERANCE), largest


def has_spare_component(problem: Problem, point: Point) -> bool:
    """Tell whether the ridge has all but switched a component off."""
    sigma = principal_factor(problem, point).sigma
    return bool(
        sigma[-1] < _SWITCHED_OFF * min(sigma[0], problem.form.alpha / problem.data.density)
    )


def grow_rank(problem: Problem, init: Init, search: Search[Point]) -> Result[Point]:
    """Raise the rank until the ridge switches a component off and the optimum is proved.

    That problem is convex, so there is nothing for restarts to find.
    """
    most = min(problem.data.n_columns, problem.data.n_rows)
    factor = first_factor(problem, min(_FIRST_RANK, most), init, search)
    while True:
        rank = problem.rank(factor)
        point = search.explore(problem, factor, f"rank {rank}")
        sigma = principal_factor(problem, point).sigma
        if (
            rank == most
            or sigma[-1] < _SWITCHED_OFF * sigma[0]
            or certified(problem, point)[0]
        ):
            result = search.finish(problem, point.factor)
            point, cut_short = result.state, not result.converged
            if rank == most or cut_short or certified(problem, point)[0]:
                return result
        factor = resized(problem, point, min(most, rank + max(2, rank // 2)))


def has_surplus_rank(problem: Problem, point: Point, search: Search[Point]) -> bool:
    """Tell whether an exact fit stays exact with one component less."""
    rank = problem.rank(point.factor)
    exact = max(_EXACT * problem.data.total, 100 * problem.negligible)
    if rank == 1 or point.objective > exact:
        return False
    factor = truncated(problem, principal_factor(problem, point).factor, rank - 1)
    return search.explore(problem, factor, "rank check").objective <= exact
