"""Turning the ``solver`` parameter into iterations, by estimated cost and memory."""

from __future__ import annotations

from collections.abc import Generator
from itertools import islice
from typing import Any

import numpy as np

from .._kernels.packed import packed_size
from .._memory import fits
from ..solvers import ALS, GaussNewton, LevenbergMarquardt, Newton
from .als import als_iterations, evaluate
from .descent import PROBATION, Budget, Iterate, Iterations, Monitor, Result, descend
from .linear import LINEAR_SOLVERS, dense_bytes
from .problem import Point, Problem
from .relaxation import relaxed_iterations, suits
from .steps import DAMPING_RULES, StepControl, Undamped
from .varpro import Method, varpro_iterations
from .._typing import Array

_CG_SWEEPS = 30  # a typical CG iteration, in ALS sweeps
_DENSE_PREMIUM = 4  # exact steps need fewer iterations, so they may cost more
_PATIENCE = 3  # how many second-order iterations' worth of sweeps ALS is given


def dense_sweeps(problem: Problem, rank: int) -> float:
    """Estimate the cost of an iteration with Cholesky, in ALS sweeps.

    The terms are nanoseconds on one recent x86 core; only their ratio is used.
    """
    data, size = problem.data, rank + problem.loss.column_offsets
    order = data.n_columns * size
    sweep = 4e5 + data.n_stored * (14 + 0.04 * size**2) + data.n_rows * (30 + size**2)
    if problem.has_one_term:
        assembly = data.n_pairs * (1 + 0.07 * packed_size(size)) + 4 * order**2
    else:
        assembly = order * sweep
    return 2 + (assembly + order**3 / 120) / sweep


def _prefers_cholesky(problem: Problem, rank: int, curvature: str) -> bool:
    order = problem.data.n_columns * (rank + problem.loss.column_offsets)
    is_cheap = dense_sweeps(problem, rank) <= _DENSE_PREMIUM * _CG_SWEEPS
    return is_cheap and fits(dense_bytes(order, curvature))


def _second_order(
    problem: Problem, point: Point, solver: Any, tol: float
) -> Iterations:
    control: StepControl
    accelerate = solver == "varpro"
    if accelerate:
        solver = LevenbergMarquardt()
    if isinstance(solver, GaussNewton):
        control = Undamped(solver.fallback)
    else:
        control = DAMPING_RULES[solver.damping](solver.scaling)
    curvature = solver.hessian if isinstance(solver, Newton) else solver.jacobian
    name = solver.linear_solver
    if name == "auto":
        dense = _prefers_cholesky(problem, problem.rank(point.factor), curvature)
        name = "cholesky" if dense else "cg"
    for iterate in islice(als_iterations(problem, point), solver.als_steps):
        point = iterate.state
    method = Method(curvature, LINEAR_SOLVERS[name], control, accelerate)
    return varpro_iterations(problem, point, method, tol)


def _sweeps(problem: Problem, point: Point, solver: ALS, tol: float) -> Iterations:
    may_relax = solver.accelerate and solver.proximal == 0
    if may_relax and suits(problem, problem.rank(point.factor)):
        point = yield from relaxed_iterations(problem, point, tol)
    return (
        yield from als_iterations(problem, point, solver.proximal, solver.accelerate)
    )


def _als_while_it_pays(problem: Problem, point: Point, tol: float) -> Iterations:
    """Sweep until that has cost a few second-order iterations, then take those."""
    rank = problem.rank(point.factor)
    dense = _prefers_cholesky(problem, rank, "kaufman")
    cost = dense_sweeps(problem, rank) if dense else _CG_SWEEPS
    patience = min(round(_PATIENCE * cost), PROBATION - 1)
    values = [point.objective]
    for iterate in islice(_sweeps(problem, point, ALS(), tol), patience):
        point = iterate.state
        values.append(point.objective)
        yield iterate
    if len(values) <= patience and problem.data.dtype == np.float32:
        return "no_descent"  # as far as single precision can tell

    steps = _second_order(problem, point, "varpro", tol)
    if not dense and problem.loss.alpha > 0 and len(values) > patience:
        # Where a ridge fits noise, Gauss-Newton is no better than ALS, and far dearer.
        for iterate in islice(steps, _PATIENCE):
            point = iterate.state
            yield iterate
        if values[-1] - point.objective < _PATIENCE * (
            values[-_CG_SWEEPS] - values[-1]
        ):
            steps = _sweeps(problem, point, ALS(), tol)
    return (yield from steps) or "no_descent"  # None if the trial used them up


def minimise(
    problem: Problem,
    factor: Array,
    solver: Any,
    budget: Budget,
    monitor: Monitor,
    stage: str,
) -> Result[Point]:
    """Run one stage from ``factor``."""
    solver = ALS() if solver == "als" else solver
    iterations: Generator
    if solver == "auto" or isinstance(solver, ALS):
        start = Iterate(evaluate(problem, factor), "als")
        if isinstance(solver, ALS):
            iterations = _sweeps(problem, start.state, solver, budget.tol)
        else:
            iterations = _als_while_it_pays(problem, start.state, budget.tol)
    else:
        start = Iterate(problem.at(factor), "varpro")
        iterations = _second_order(problem, start.state, solver, budget.tol)
    watched = monitor.stage(stage, budget.max_iter)
    return descend(iterations, start, budget, watched, negligible=problem.negligible)
