"""What an iteration of variable projection costs, in time and in memory.

The constants are fitted to the "solvers" benchmark.
"""

from __future__ import annotations

from ...._kernels.packed import packed_size
from ...._memory import fits
from ...._objective.problem import Problem
from ...._typing import Curvature
from ..varpro.linear import CheaperOfTwo, Cholesky, ConjugateGradients, MakeSolver
from ..varpro.quadratic import dense_bytes

CG_SWEEPS = 8  # an iteration with CG on a benign problem, in ALS sweeps
_PRODUCTS_PER_SWEEP = 1.5  # curvature products that cost as much as a sweep
_MOST_CHOLESKY_SWEEPS = 1000  # beyond this, truncated CG steps cost less


def dense_sweeps(problem: Problem, rank: int) -> float:
    """Estimate the cost of an iteration with Cholesky, in ALS sweeps.

    The terms are nanoseconds on one recent x86 core; only their ratio is used.
    """
    data, size = problem.data, rank + problem.form.column_offsets
    order = data.n_columns * size
    sweep = 4e5 + data.n_stored * (14 + 0.04 * size**2) + data.n_rows * (30 + size**2)
    if problem.has_one_term:
        assembly = data.n_pairs * (1 + 0.07 * packed_size(size)) + 4 * order**2
    else:
        assembly = order * sweep
    return 2 + (assembly + order**3 / 120) / sweep


def cheapest_linear_solver(problem: Problem, rank: int, curvature: Curvature) -> MakeSolver:
    order = problem.data.n_columns * (rank + problem.form.column_offsets)
    cost = dense_sweeps(problem, rank)
    if cost > _MOST_CHOLESKY_SWEEPS or not fits(dense_bytes(order, curvature)):
        return ConjugateGradients
    return Cholesky if cost <= CG_SWEEPS else CheaperOfTwo(cost * _PRODUCTS_PER_SWEEP)


def root_bytes(problem: Problem, rank: int) -> float:
    """Return the memory for the rows' inverse roots, at a point and at a trial point."""
    return 2 * 8.0 * problem.data.n_rows * (rank + 1) ** 2 * problem.data.in_memory
