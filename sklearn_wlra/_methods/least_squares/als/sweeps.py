"""Exact sweeps, as a fixed-point iteration on the columns' factor.

An extrapolation from the last sweeps is kept only if the objective falls.
"""

from __future__ import annotations

import numpy as np

from ...._blocks.terms import NormalEquations
from ...._kernels.packed import packed_size, unpack
from ...._objective import sums
from ...._objective.descent import Iterate, Iterations, relative_change
from ...._objective.gauge import rebalance
from ...._objective.problem import Point, Problem
from ...._objective.rows import Solution, solve_semidefinite
from ...._typing import Array
from .anderson import Anderson

_MOST_SUMMED = 2**20  # elements of all the columns' Gram matrices: 8 MB for each block


def _sums_columns(problem: Problem, factor: Array) -> bool:
    """Tell whether to add up the columns' equations, or to solve the transpose."""
    data = problem.data
    if not data.in_memory:
        return True
    return data.is_dense and data.n_columns * packed_size(factor.shape[1]) <= _MOST_SUMMED


def evaluate(problem: Problem, factor: Array) -> Point:
    """Return a point that is ready for a sweep."""
    return problem.at(factor, equations=_sums_columns(problem, factor))


def column_equations(problem: Problem, point: Point) -> NormalEquations:
    if point.equations is not None:
        return point.equations
    return point.solved.sum(sums.column_equations, problem.data.column_intercept)


def solve_column_equations(
    problem: Problem, point: Point, grams: Array, rhs: Array, extra: Array | float = 0.0
) -> Solution:
    """Solve with the ridge and ``extra`` on the diagonal; also return inverse roots."""
    form, rank = problem.form, problem.rank(point.factor)
    complete = point.row_gram.diagonal()[form.column_unknowns(rank)]
    penalty = form.column_penalty(rank) + extra
    # Weighted entries are only ever added up; the others may be subtracted from a whole.
    only_added = problem.data.is_weighted and problem.has_one_term
    epsilon = problem.epsilon**2 if only_added else problem.epsilon
    return solve_semidefinite(grams, rhs, penalty, complete, epsilon)


def best_columns(problem: Problem, point: Point) -> Array:
    """Return the columns' factor of least norm that is best for the point's rows."""
    if _sums_columns(problem, point.factor):
        grams, rhs = column_equations(problem, point)
        return solve_column_equations(problem, point, grams, rhs).x
    U = problem.row_factor(point)
    return problem.solve_columns(U[:, :-1], U[:, -1])


def corrected_columns(problem: Problem, point: Point, proximal: float = 0.0) -> Array:
    """Return the nearest factor that is best for the point's rows (Gauss-Seidel)."""
    grams, rhs = column_equations(problem, point)
    factor, blocks = point.factor, unpack(grams)
    penalty = problem.form.column_penalty(problem.rank(factor))
    descent = rhs - np.einsum("ijk,ik->ij", blocks, factor) - penalty * factor
    extra = proximal * np.einsum("ijj->j", blocks) / len(blocks)
    return factor + solve_column_equations(problem, point, grams, descent, extra).x


def sweep(problem: Problem, point: Point, proximal: float = 0.0) -> Array:
    if proximal > 0:
        factor = corrected_columns(problem, point, proximal)
    else:
        factor = best_columns(problem, point)
    return rebalance(problem, factor, point.row_gram, point.factor)


def als_iterations(
    problem: Problem, point: Point, proximal: float = 0.0, accelerate: bool = True
) -> Iterations:
    anderson = Anderson()
    while True:
        swept = sweep(problem, point, proximal)
        proposal = anderson.propose(point.factor, swept) if accelerate else None
        trial = None if proposal is None else evaluate(problem, proposal)
        if trial is None or trial.objective >= point.objective:
            if trial is not None:
                anderson.forget()
            trial = evaluate(problem, swept)
        if trial.objective == point.objective:
            return "no_descent"
        step, point = relative_change(point.factor, swept), trial
        yield Iterate(point, "als", step)
