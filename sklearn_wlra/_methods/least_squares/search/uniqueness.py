"""How much a first minimum leaves in doubt.

On complete data the only minimum is the global one. Gaps make others where they leave some
row nearly undetermined, which its amplification measures::

    tr(G_row^-1 G_typical) / order

Here ``G_row`` is the row's Gram matrix, and ``G_typical`` that of a complete row times the
density, both with the ridge. The constants are set by the "everyday" benchmark.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._objective.descent import Result
from ...._objective.problem import Point, Problem
from ...._objective.rows import Solved
from ...._typing import Array
from .growth import certified
from .starts import principal_factor

_BENIGN, _SEVERE, _HOPELESS = 3.0, 20.0, 1e4  # amplifications
_CLEAR_GAP = 0.8  # the residuals' spectral norm, relative to the weakest component's


class Verdict(NamedTuple):
    quorum: int  # of starts that should agree
    reason: str = ""  # why one is enough


def _worst(solved: Solved, typical: Array) -> list[float]:
    roots = solved.roots.reshape(len(solved.U), -1)
    return [
        np.einsum("ij,ij->i", (typical @ solved.roots).reshape(roots.shape), roots).max()
    ]


def _amplification(problem: Problem, point: Point) -> float:
    design = problem.extend(point.factor)[:, :-1]
    typical = problem.data.density * design.T @ design
    typical += np.diag(problem.form.row_penalty(problem.rank(point.factor)))
    solved = (point if point.has_roots else problem.at(point.factor, roots=True)).solved
    return max(solved.sum(_worst, typical)) / len(typical)


def assess(problem: Problem, result: Result[Point]) -> Verdict:
    point, alpha = result.state, problem.form.alpha
    if not result.converged:
        return Verdict(2)
    is_certified, residual = certified(problem, point)
    if is_certified:
        return Verdict(
            1, "no singular value of its residuals exceeds alpha, so it is the optimum"
        )
    amplification = _amplification(problem, point)
    weakest = principal_factor(problem, point).sigma[-1] * problem.data.density
    if amplification < _BENIGN and residual - alpha < _CLEAR_GAP * weakest:
        return Verdict(1, "every row is well determined, and every component stands out")
    return Verdict(3 if _SEVERE < amplification < _HOPELESS else 2)
