"""Variable projection: one loop for Gauss-Newton, Levenberg-Marquardt and Newton.

The rows are solved exactly for each factor, which leaves a smooth function of the
factor alone. A second-order step on it moves both factors at once, so it runs along the
narrow valleys that ALS has to cross in a zigzag. The methods differ in three independent
choices: the curvature (`sums`), the linear solver (`linear`) and the step control
(`steps`).
"""

from __future__ import annotations

from .als import relative_change
from .descent import Iterate, Iterations
from .gauge import rebalance
from .linear import LinearSolver, Quadratic
from .problem import Point, Problem
from .steps import StepControl


def varpro_iterations(
    problem: Problem,
    point: Point,
    curvature: str,
    linear_solver: type[LinearSolver],
    control: StepControl,
    tol: float,
) -> Iterations:
    problem = Problem(problem.data.in_double, problem.loss)
    point = _prepared(problem, point)
    while True:
        quadratic = Quadratic(problem, point, curvature)
        if quadratic.relative_gradient <= tol and tol > 0:
            return "gradient"
        better = control.advance(quadratic, linear_solver(quadratic))
        if better is None:
            return "no_descent"
        if not better.has_roots:
            better = _prepared(problem, better)
        if better.objective >= point.objective:  # rebalancing lost the fall to rounding
            return "no_descent"
        # Heavy damping makes little progress too, but leaves a large gradient.
        conclusive = quadratic.relative_gradient**2 <= 100 * tol
        conclusive |= better.objective <= problem.negligible
        step, point = relative_change(point.factor, better.factor), better
        yield Iterate(point, "varpro", step, conclusive)


def _prepared(problem: Problem, point: Point) -> Point:
    factor = rebalance(problem, point.factor, point.moments, point.factor)
    return problem.at(factor, roots=True)
