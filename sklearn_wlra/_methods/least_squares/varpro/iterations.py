"""The loop of variable projection."""

from __future__ import annotations

from typing import NamedTuple

from ...._objective.descent import Iterate, Iterations, relative_change
from ...._objective.gauge import normalise, rebalance
from ...._objective.problem import Point, Problem
from ...._typing import Curvature
from ..als.anderson import Anderson
from .linear import MakeSolver
from .quadratic import Quadratic
from .steps import StepControl

_LARGE_GRADIENT = 100  # its square is about the relative fall that a sweep would bring
# A relative fall below this marks the linear tail of Gauss-Newton. Extrapolating there
# nearly halves the iterations on small tables.
_SLOW = 1e-3


class Recipe(NamedTuple):
    """The three independent choices, and whether to extrapolate near the end."""

    curvature: Curvature
    linear_solver: MakeSolver
    control: StepControl
    accelerate: bool = False


def varpro_iterations(
    problem: Problem, point: Point, recipe: Recipe, tol: float
) -> Iterations:
    problem = Problem(problem.data.in_double, problem.form)
    point, anderson = _prepared(problem, point), Anderson()
    while True:
        quadratic = Quadratic(problem, point, recipe.curvature)
        if quadratic.relative_gradient <= tol and tol > 0:
            return "gradient"
        better = recipe.control.advance(quadratic, recipe.linear_solver(quadratic))
        if better is None:
            return "no_descent"
        is_slow = better.objective > (1 - _SLOW) * point.objective
        if problem.form.alpha > 0 and not (is_slow and recipe.accelerate):
            better = _prepared(problem, better)
        if better.objective >= point.objective:  # the fall was only rounding
            return "no_descent"
        if recipe.accelerate and is_slow:
            better = _extrapolated(problem, anderson, point, better)
        else:
            anderson = Anderson()
        # Heavy damping makes little progress too, but leaves a large gradient.
        conclusive = quadratic.relative_gradient**2 <= _LARGE_GRADIENT * tol
        conclusive |= better.objective <= problem.negligible
        step, point = relative_change(point.factor, better.factor), better
        yield Iterate(point, "varpro", step, conclusive)


def _prepared(problem: Problem, point: Point) -> Point:
    factor = rebalance(problem, point.factor, point.row_gram, point.factor)
    return problem.at(factor, roots=True)


def _extrapolated(
    problem: Problem, anderson: Anderson, point: Point, stepped: Point
) -> Point:
    proposal = anderson.propose(point.factor, stepped.factor)
    if proposal is not None:
        flat = problem.form.alpha == 0
        trial = problem.at(normalise(problem, proposal) if flat else proposal, roots=True)
        if trial.objective < stepped.objective:
            return trial
        anderson.forget()
    return stepped
