"""Running one stage with the solver that the user chose."""

from __future__ import annotations

from ...._objective.descent import Budget, Iterate, Monitor, Result, descend
from ...._objective.problem import Point, Problem
from ...._solver_types import Solver
from ...._typing import Array
from ....solvers import ALS
from ..als.sweeps import evaluate
from .configured import als_sweeps, second_order_steps
from .divergence import until_divergence
from .hybrid import hybrid_iterations


def minimise(
    problem: Problem,
    factor: Array,
    solver: Solver,
    budget: Budget,
    monitor: Monitor[Point],
    stage: str,
) -> Result[Point]:
    """Run one stage from ``factor``."""
    if solver == "auto":
        start = Iterate(evaluate(problem, factor), "als")
        iterations = hybrid_iterations(problem, start.state, budget.tol)
    elif solver == "als" or isinstance(solver, ALS):
        start = Iterate(evaluate(problem, factor), "als")
        options = solver if isinstance(solver, ALS) else ALS()
        iterations = als_sweeps(problem, start.state, options, budget.tol)
    else:
        start = Iterate(problem.at(factor), "varpro")
        iterations = second_order_steps(problem, start.state, solver, budget.tol)
    is_unpenalised = problem.form.alpha == problem.form.missing_weight == 0
    # ALS alone also creeps where there is a minimum, so it shows nothing.
    if is_unpenalised and solver in ("auto", "varpro") and budget.tol > 0:
        iterations = until_divergence(problem, iterations)
    watched = monitor.stage(stage, budget.max_iter)
    return descend(
        iterations,
        start,
        budget,
        watched,
        rounding=problem.rounding,
        negligible=problem.negligible,
    )
