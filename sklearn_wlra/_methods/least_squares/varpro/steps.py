"""Step control: from the quadratic model to a point that is really better."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...._objective.gauge import normalise
from ...._objective.problem import Point
from ...._typing import Array, Fallback
from ..als.sweeps import best_columns, corrected_columns
from .damping import DampingRule
from .linear import LinearSolver
from .quadratic import Quadratic

_LEAST_DAMPING = 1e-14  # keeps rounding out of the singular directions
_MOST_DAMPING = 1e10  # the step is then lost in rounding
_MOST_HALVINGS = 30  # likewise
_ROUNDING = 1e-16


class StepControl(Protocol):
    def advance(self, quadratic: Quadratic, solver: LinearSolver) -> Point | None:
        """Return a point with a lower objective, or None if there is none nearby."""


def _improvement(quadratic: Quadratic, factor: Array) -> Point | None:
    problem = quadratic.problem
    if not np.isfinite(factor).all():
        return None
    flat = problem.form.alpha == 0
    trial = problem.at(normalise(problem, factor) if flat else factor, roots=True)
    return trial if trial.objective < quadratic.point.objective else None


def _is_lost_in_rounding(quadratic: Quadratic, fall: float) -> bool:
    return abs(fall) <= _ROUNDING * quadratic.point.objective


class Undamped:
    """The Gauss-Newton step, and a fallback when it fails."""

    def __init__(self, fallback: Fallback) -> None:
        self.fallback = fallback

    def advance(self, quadratic: Quadratic, solver: LinearSolver) -> Point | None:
        problem, point, step = quadratic.problem, quadratic.point, solver.step(None)
        if step is not None:
            for _ in range(_MOST_HALVINGS if self.fallback == "line_search" else 1):
                if better := _improvement(quadratic, point.factor + step):
                    return better
                step = step / 2
                if _is_lost_in_rounding(quadratic, np.vdot(step, quadratic.gradient)):
                    break
        if self.fallback == "line_search":
            return None
        columns = best_columns if self.fallback == "als" else corrected_columns
        return _improvement(quadratic, columns(problem, point))


class Damped:
    """Steps that solve ``(H + damping D) step = -gradient``, damped until one descends.

    ``D`` is the mean diagonal of the curvature, or with ``scaling`` the diagonal itself.
    """

    def __init__(self, rule: DampingRule, scaling: bool = False, halvings: int = 0) -> None:
        self.rule, self.scaling = rule, scaling
        self.halvings = halvings  # shorter steps to try before the damping is raised

    def advance(self, quadratic: Quadratic, solver: LinearSolver) -> Point | None:
        point, diagonal, rule = quadratic.point, quadratic.diagonal, self.rule
        metric = diagonal if self.scaling else quadratic.mean_diagonal.mean()
        floor = _LEAST_DAMPING * diagonal
        while (relative := rule.damping(quadratic)) < _MOST_DAMPING:
            damping = np.maximum(relative * metric, floor)
            step = solver.step(damping)
            if step is not None:
                predicted = np.vdot(step, damping * step - quadratic.gradient) / 2
                if better := _improvement(quadratic, point.factor + step):
                    fall = point.objective - better.objective
                    rule.succeeded(fall / predicted if predicted > 0 else 1.0)
                    return better
                if _is_lost_in_rounding(quadratic, predicted):
                    break
                for halving in range(1, self.halvings + 1):
                    if better := _improvement(quadratic, point.factor + step / 2**halving):
                        return better
            rule.failed()
            while (rule.damping(quadratic) * metric < floor).all():
                rule.failed()
        return None
