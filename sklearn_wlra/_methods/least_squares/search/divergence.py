"""Recognising a least-squares fit that has no minimum.

With no penalty, a component can fit some entries ever better by growing without bound in
the gaps. The objective then creeps toward a value that it never takes. A fit may also
pass through large values on its way to a minimum, but not for long, and not so slowly.
"""

from __future__ import annotations

import numpy as np

from ...._objective.descent import Iterations
from ...._objective.problem import Point, Problem

_HUGE = 1e3  # mean square of the fitted values, relative to that of the data
_CREEP = 1e-4  # a relative fall of the objective
_STEPS = 8  # in a row


def _size(problem: Problem, point: Point) -> float:
    V = problem.extend(point.factor)
    return float(np.vdot(V.T @ V, point.row_gram)) * problem.data.density


def until_divergence(problem: Problem, iterations: Iterations[Point]) -> Iterations[Point]:
    """Pass the iterates on, until they are huge, growing, and gaining next to nothing."""
    objective, size, count = np.inf, 0.0, 0
    while count < _STEPS:
        try:
            iterate = next(iterations)
        except StopIteration as stop:
            return stop.value
        yield iterate
        point, last_size = iterate.state, size
        size = _size(problem, point)
        is_creeping = (
            iterate.method == "varpro"
            and objective - point.objective < _CREEP * point.objective
        )
        is_diverging = is_creeping and size > max(last_size, _HUGE * 2 * problem.data.total)
        objective, count = point.objective, count + 1 if is_diverging else 0
    return "no_minimum"
