"""Sweeps with extrapolation, as an iteration on the columns' factor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..._blocks.block import Block
from ..._blocks.terms import NormalEquations
from ..._caching import cached_property
from ..._execution.executor import Blocks
from ..._floats import share
from ..._kernels.packed import pack, submatrix, unpack
from ..._objective import sums
from ..._objective.descent import Budget, Iterate, Iterations, Monitor, Result, descend
from ..._objective.form import Form
from ..._objective.problem import Problem
from ..._objective.rows import Solved
from ..._typing import Array
from .kernels import solve_non_negative
from .rows import SETTLED, huber_loss, is_complete, least_squares_scores, solve_rows

_FIRST_BETA, _BETA_GROWTH, _BETA_CUT = 0.5, 1.1, 1.5  # after a fall, after a rise
_SMALL_FALLS = 3  # in a row, since an extrapolated step can be lucky or not
_CANCELLATION = 1e-12  # of a complete column's diagonal
_LOST_DIGITS = 1e-6  # of the data's sum of squares; a lower objective is summed directly


class _Passed(NamedTuple):
    """A block, its scores, and what it adds to the fields of a `Factor`."""

    block: Block
    U: Array
    sums: tuple[float, Array, NormalEquations]


class Factor(NamedTuple):
    """A columns' factor, with the rows solved for it."""

    A: Array  # (n_columns, rank)
    objective: float
    row_gram: Array  # U'U, (rank + 1, rank + 1)
    equations: NormalEquations  # of the columns; they may share one Gram matrix
    rows: Blocks[Block | _Passed]  # for the next pass, with scores where those help it


@dataclass(frozen=True)
class NonNegativeProblem:
    problem: Problem
    fixed: Array  # (n_columns, n_fixed): the leading components
    threshold: float  # of Huber's loss, or infinity
    settled: float = SETTLED  # the change in Huber's weights at which a row is solved

    @property
    def n_fixed(self) -> int:
        return self.fixed.shape[1]

    @cached_property
    def is_complete(self) -> bool:
        """Whether every entry is observed, with the same weight."""
        data = self.problem.data
        return (
            not data.is_weighted
            and data.column_counts.sum() == data.n_rows * data.n_columns
        )

    def at(self, A: Array, near: Factor | None = None) -> Factor:
        data, form = self.problem.data, self.problem.form
        job = form, self.problem.extend(A), self.threshold
        passes = (data.rows if near is None else near.rows).map(_pass, *job, self.settled)
        rows: Blocks[Block | _Passed] = data.rows
        if self.is_complete and data.in_memory:
            rows, (value, row_gram, equations) = passes.keep_and_sum(attrgetter("sums"))
        else:
            value, row_gram, equations = passes.sum(attrgetter("sums"))
        if self.threshold == np.inf:
            value += data.total
            if value < _LOST_DIGITS * data.total:
                value = data.rows.map(solve_rows, *job).sum(sums.value).objective
        free = A[:, self.n_fixed :]
        objective = max(value, 0.0) + form.alpha * np.vdot(free, free) / 2
        return Factor(A, objective, row_gram, equations, rows)


def _pass(
    rows: Block | _Passed, form: Form, V: Array, threshold: float, settled: float
) -> _Passed:
    """For a squared loss, the value is the objective less that of zero scores."""
    block, near = (rows, None) if isinstance(rows, Block) else (rows.block, rows.U)
    if threshold == np.inf:
        U, gain = least_squares_scores(block, form, V, near)
        solved, value = Solved(block, form, V, U), -gain
    else:
        solved = solve_rows(block, form, V, threshold, settled)
        U, B = solved.U, solved.U[:, :-1]
        value = huber_loss(block, U, V, threshold) + form.alpha * np.vdot(B, B) / 2
    row_gram = np.dot(U.T, U)
    if is_complete(solved.block):
        rhs = block.entries.weighted_values().T @ U[:, :-1]
        equations = NormalEquations(pack(row_gram[:-1, :-1])[None], rhs)
    else:
        equations = sums.column_equations(solved, np.ones(len(V)))
    return _Passed(block, U, (value, row_gram, equations))


def best_columns(task: NonNegativeProblem, factor: Factor) -> Array:
    """Return the best factor for these rows, balanced against them under a ridge."""
    (grams, rhs), n_fixed, rank = factor.equations, task.n_fixed, factor.A.shape[1]
    alpha, squares = task.problem.form.alpha, factor.row_gram.diagonal()[n_fixed:rank]
    if n_fixed == rank:
        return task.fixed
    if n_fixed:
        rhs = (
            rhs[:, n_fixed:]
            - (unpack(grams)[:, n_fixed:, :n_fixed] @ task.fixed[..., None])[..., 0]
        )
        grams = grams.take(submatrix(rank, np.arange(n_fixed, rank)), axis=1)
    only_added = task.problem.data.is_weighted and task.problem.has_one_term
    floor = squares * (_CANCELLATION**2 if only_added else _CANCELLATION)
    guess = factor.A[:, n_fixed:] if task.is_complete else None
    free = solve_non_negative(grams, rhs, np.full(rank - n_fixed, alpha), floor, guess)
    if alpha > 0:
        free *= share(squares, np.square(free).sum(axis=0)) ** 0.25
    return np.hstack([task.fixed, free]) if n_fixed else free


def _iterations(task: NonNegativeProblem, factor: Factor, tol: float) -> Iterations[Factor]:
    beta, last, small_falls = _FIRST_BETA, None, 0
    while True:
        swept = best_columns(task, factor)
        trial = None
        if last is not None:
            trial = task.at(np.maximum(swept + beta * (swept - last), 0), factor)
            is_lower = trial.objective < factor.objective
            beta = min(1.0, beta * _BETA_GROWTH) if is_lower else beta / _BETA_CUT
        if trial is None or not is_lower:
            trial = task.at(swept, factor)
        if trial.objective == factor.objective:
            return "no_descent"
        is_small = factor.objective - trial.objective <= tol * trial.objective
        factor, last, small_falls = trial, swept, (small_falls + 1) * is_small
        is_exact = factor.objective <= task.problem.negligible
        yield Iterate(factor, "nnls", conclusive=small_falls >= _SMALL_FALLS or is_exact)


def minimise(
    task: NonNegativeProblem, A: Array, budget: Budget, monitor: Monitor[Factor], stage: str
) -> Result[Factor]:
    # The objective's error is of the second order in that of the weights.
    task = replace(task, settled=max(SETTLED, budget.tol**0.5))
    start = task.at(A)
    return descend(
        _iterations(task, start, budget.tol),
        Iterate(start, "nnls"),
        budget,
        monitor.stage(stage, budget.max_iter),
        rounding=task.problem.rounding,
        negligible=task.problem.negligible,
    )
