"""``solver="auto"``: ALS for as long as it pays, then variable projection.

ALS converges linearly, so the falls of its last sweeps predict how many more it needs. It
hands over once that is dearer than a usual run of variable projection. The constants are
set by the "solvers" benchmark. Terray, section 6.4, discusses such hybrids.
"""

from __future__ import annotations

from itertools import islice

import numpy as np

from ...._memory import fits
from ...._objective.descent import TRIAL_ITERATIONS, Iterations
from ...._objective.problem import Point, Problem
from ....solvers import ALS
from ..als.relaxation import suits
from .configured import als_sweeps, second_order_steps
from .cost import CG_SWEEPS, dense_sweeps, root_bytes

_USUAL_ITERATIONS = 15  # that variable projection needs
_WINDOW = 3  # sweeps over which a rate of convergence is measured
_TIGHT = 1e-9  # saves a fifth of the passes on um_boy
# Relaxed sweeps are chosen for their memory too, so variable projection may follow them
# only if its roots take no more than the entries do, or are small anyway.
_BYTES_PER_ENTRY, _SMALL_BYTES = 12, 2**26


def _sweeps_to_go(values: list[float], tol: float) -> float:
    """Extrapolate from the fall in the last few sweeps and in the few before."""
    if len(values) <= 2 * _WINDOW + 1:
        return 0.0
    oldest, middle, newest = values[-1 - 2 * _WINDOW :: _WINDOW]
    rate, wanted = (middle - newest) / (oldest - middle), max(tol, 1e-15) * newest
    if rate >= 1 or wanted <= 0:
        return np.inf
    return _WINDOW * np.log(wanted / (middle - newest)) / np.log(rate)


def hybrid_iterations(problem: Problem, point: Point, tol: float) -> Iterations:
    """Sweep for as long as that looks like the quicker way to converge."""
    rank = problem.rank(point.factor)
    cost, memory = dense_sweeps(problem, rank), root_bytes(problem, rank)
    is_relaxed = suits(problem, rank)
    if not fits(memory) or (
        is_relaxed and memory > _BYTES_PER_ENTRY * problem.data.n_stored + _SMALL_BYTES
    ):
        return (yield from als_sweeps(problem, point, ALS(), tol))

    # A stall can pass a loose test, so where it is cheap to be sure, judge by a tight one.
    goal = min(tol, _TIGHT) if cost <= CG_SWEEPS else tol
    budget = np.inf if is_relaxed else _USUAL_ITERATIONS * min(cost, CG_SWEEPS)
    values = [point.objective]
    for iterate in als_sweeps(problem, point, ALS(), tol):
        if iterate.state.objective >= point.objective and problem.data.dtype == np.float64:
            break  # second-order steps may still descend
        point = iterate.state
        values.append(point.objective)
        yield iterate
        if len(values) == TRIAL_ITERATIONS or _sweeps_to_go(values, goal) > budget:
            break
    else:
        if problem.data.dtype == np.float32:
            return "no_descent"  # as far as single precision can tell

    steps = second_order_steps(problem, point, "varpro", tol)
    if cost > CG_SWEEPS and problem.form.alpha > 0 and len(values) > _WINDOW:
        # Where a ridge fits noise, Gauss-Newton is no better than ALS, and far dearer.
        for iterate in islice(steps, _WINDOW):
            point = iterate.state
            yield iterate
        if values[-1] - point.objective < CG_SWEEPS * (values[-1 - _WINDOW] - values[-1]):
            steps = als_sweeps(problem, point, ALS(), tol)
    return (yield from steps) or "no_descent"  # None if the trial used them up
