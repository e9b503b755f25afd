"""The iterations that a solver object stands for."""

from __future__ import annotations

from itertools import islice
from typing import Literal

from ...._memory import require
from ...._objective.descent import Iterations
from ...._objective.problem import Point, Problem
from ...._solver_types import SecondOrder
from ....solvers import ALS, GaussNewton, LevenbergMarquardt, Newton
from ..als.relaxation import relaxed_iterations, suits
from ..als.sweeps import als_iterations
from ..varpro.damping import DAMPING_RULES, Marquardt, Vanishing
from ..varpro.iterations import Recipe, varpro_iterations
from ..varpro.linear import LINEAR_SOLVERS
from ..varpro.steps import Damped, StepControl, Undamped
from .cost import cheapest_linear_solver, root_bytes

# "varpro" shortens a failed step before it damps more. That saves a factorisation, and low
# damping steps over the points where a row's design turns singular. It halves the work on
# the dinosaur data.
_HALVINGS = 2


def second_order_steps(
    problem: Problem, point: Point, solver: SecondOrder | Literal["varpro"], tol: float
) -> Iterations:
    control: StepControl
    accelerate = isinstance(solver, str)
    if isinstance(solver, str):
        solver, control = LevenbergMarquardt(), Damped(Marquardt(), halvings=_HALVINGS)
    elif isinstance(solver, GaussNewton):
        control = Undamped(solver.fallback)
    else:
        rule = DAMPING_RULES[solver.damping]()
        is_exact = isinstance(solver, Newton) and solver.hessian == "exact"
        control = Damped(Vanishing(rule) if is_exact else rule, solver.scaling)
    curvature = solver.hessian if isinstance(solver, Newton) else solver.jacobian
    rank = problem.rank(point.factor)
    require(
        root_bytes(problem, rank),
        f"Variable projection at rank {rank}",
        'Use solver="als", or a lower rank.',
    )
    linear_solver = LINEAR_SOLVERS.get(solver.linear_solver)
    linear_solver = linear_solver or cheapest_linear_solver(problem, rank, curvature)
    for iterate in islice(als_iterations(problem, point), solver.als_steps):
        point = min(point, iterate.state, key=lambda point: point.objective)
    recipe = Recipe(curvature, linear_solver, control, accelerate)
    return varpro_iterations(problem, point, recipe, tol)


def als_sweeps(problem: Problem, point: Point, solver: ALS, tol: float) -> Iterations:
    may_relax = solver.accelerate and solver.proximal == 0
    if may_relax and suits(problem, problem.rank(point.factor)):
        point = yield from relaxed_iterations(problem, point, tol)
    return (yield from als_iterations(problem, point, solver.proximal, solver.accelerate))
