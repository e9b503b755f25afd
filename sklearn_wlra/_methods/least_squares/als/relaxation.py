"""Over-relaxed ALS with inexact solves, for large sparse data under a ridge.

Both factors are kept, and each row takes two conjugate gradient steps from where it was,
stretched by a factor below 2. That still lowers the row's quadratic, so no safeguard is
needed, and it speeds up the alternation as SOR does Gauss-Seidel. The stretch follows
Young's formula, from the observed rate of convergence ``r`` under the last stretch ``s``::

    stretch = 2 / (1 + sqrt(1 - m)),    m = (r + s - 1)^2 / (r s^2)
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ...._blocks.block import Block
from ...._execution.executor import Blocks
from ...._kernels.simd import padded
from ...._objective.descent import Iterate
from ...._objective.form import Form
from ...._objective.gauge import rebalance
from ...._objective.problem import Point, Problem
from ...._objective.rows import Solved
from ...._objective.sums import Value
from ...._typing import Array
from .kernels import refine

# These are set by the "als_peer" benchmark.
_FEWEST_ENTRIES = 200_000
_LEAST_RANK = 8  # below it, an exact solve is as cheap
_CG_STEPS = 2
_MOST_STRETCH = 1.85
_REBALANCE_EVERY = 8  # sweeps
_CONCLUSIVE_TOL = 1e-5  # a tighter tolerance must be confirmed by exact sweeps


def suits(problem: Problem, rank: int) -> bool:
    data = problem.data
    return (
        data.in_memory
        and problem.has_one_term
        and problem.form.alpha > 0
        and not data.is_dense
        and data.n_stored >= _FEWEST_ENTRIES
        and rank >= _LEAST_RANK
    )


def _as_sparse(block: Block) -> Block:
    return replace(block, entries=block.entries.to_sparse())


def _refine_block(
    block: Block, V: Array, U: Array, constants: Array, stretch: float
) -> Value:
    entries = block.entries.to_sparse()
    weights = entries.kernel_weights()
    rows = entries.pattern.indptr, entries.pattern.indices, entries.values, weights
    own = U[block.span]
    objective = refine(rows, V, own, constants, _CG_STEPS, stretch)
    return Value(objective, (own.T @ own).astype(float, copy=False))


def _half_sweep(
    blocks: Blocks[Block],
    U: Array,
    free: Array,
    penalty: Array,
    V: Array,
    gram: Array,
    stretch: float,
) -> Value:
    """Improve the coordinates ``free`` of ``U``; return the objective and ``U'U``."""
    constants = np.zeros((3, V.shape[1]))
    constants[:, free] = penalty, np.ones(len(free)), gram.diagonal()[free] / len(V)
    return blocks.sum(_refine_block, V, U, padded(constants, V.dtype), stretch)


def _as_solved(block: Block, form: Form, V: Array, U: Array) -> Solved:
    own = U[block.span, : V.shape[1]]
    return Solved(block, form, V, own)


def _best_stretch(stretch: float, falls: list[float]) -> float:
    if len(falls) < 2:
        return stretch
    rate = np.sqrt(min(falls[-1] / falls[-2], 1.0))
    if rate <= stretch - 1:
        return stretch
    jacobi_squared = min((rate + stretch - 1) ** 2 / (rate * stretch**2), 1.0)
    return min(2 / (1 + float(np.sqrt(1 - jacobi_squared))), _MOST_STRETCH)


def relaxed_iterations(
    problem: Problem, point: Point, tol: float
) -> Generator[Iterate[Point], None, Point]:
    """Sweep until progress ends. Only exact sweeps can then confirm convergence."""
    data, form = problem.data, problem.form
    rank, width = problem.rank(point.factor), len(point.row_gram)
    row_free, column_free = np.arange(width - 1), form.column_unknowns(rank)
    row_penalty, column_penalty = form.row_penalty(rank), form.column_penalty(rank)
    U = padded(problem.row_factor(point), data.dtype)
    V = padded(problem.extend(point.factor), data.dtype)
    rows, columns = (side.map(_as_sparse).persist() for side in (data.rows, data.columns))
    row_gram, stretch = point.row_gram, 1.0
    falls: list[float] = []
    while True:
        _, gram = _half_sweep(columns, V, column_free, column_penalty, U, row_gram, stretch)
        factor = V[:, column_free].astype(float)
        if len(falls) < 2 or len(falls) % _REBALANCE_EVERY == 0:
            factor = rebalance(problem, factor, row_gram[:width, :width], factor)
            old, new = V[:, :width].astype(float), problem.extend(factor)
            change = np.linalg.lstsq(new.T @ new, new.T @ old, rcond=1e-14)[0]
            U[:, row_free] = U[:, :width] @ change[row_free].T.astype(U.dtype)
            V[:, :width], gram = new, new.T @ new
        objective, row_gram = _half_sweep(rows, U, row_free, row_penalty, V, gram, stretch)
        objective += column_penalty @ np.einsum("ij,ij->j", factor, factor) / 2
        falls.append(point.objective - objective)
        if not falls[-1] > 0:
            return problem.at(point.factor)
        solved = data.rows.map(_as_solved, form, problem.extend(factor), U)
        point = Point(factor, objective, row_gram[:width, :width], solved)
        yield Iterate(point, "als", conclusive=tol >= _CONCLUSIVE_TOL)
        if falls[-1] <= tol * objective:
            return point
        stretch = _best_stretch(stretch, falls)
