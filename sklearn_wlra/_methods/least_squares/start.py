"""Where a fit starts: ``init`` or an earlier model, in the solvers' units."""

from __future__ import annotations

import numpy as np

from ..._fitting.preparation import Prepared
from ..._model.model import Model
from ..._objective.problem import Problem
from ..._typing import Array
from .search.stages import Init
from .search.starts import start_along


def feature_factor(prepared: Prepared, model: Model) -> Array:
    """Return a model's ``(A, m)`` in the solvers' units."""
    units = prepared.solver_units
    rank = model.form.rank(model.V)
    A = model.V[:, :rank] * (model.spread / units.spread)[:, None]
    if not prepared.settings.center:
        return A
    return np.column_stack([A, (model.shift - units.shift) / units.spread])


def solver_factor(prepared: Prepared, problem: Problem, factor: Array) -> Array:
    """Return the factor that the solvers iterate on, from the features' one."""
    if prepared.transposed:
        return problem.solve_columns(factor, np.ones(len(factor)))
    return factor


def first_start(prepared: Prepared, problem: Problem, previous: Model | None) -> Init:
    """Return a factor, or the name of a way to make one."""
    init = prepared.settings.init
    if previous is not None and previous.V[:, 0].any():
        factor = feature_factor(prepared, previous)
        if previous.alpha > 0 and previous.covariance is None:
            return solver_factor(prepared, problem, factor)
        rank = previous.form.rank(previous.V)
    elif isinstance(init, str):
        return init
    else:
        rank, stretch = len(init), prepared.stretch
        factor = np.zeros((len(stretch), rank + bool(prepared.settings.center)))
        factor[:, :rank] = np.asarray(init, float).T * stretch[:, None]
    # Only the span is known, so size it to be far above any sensible ridge.
    factor[:, :rank] = start_along(problem, factor[:, :rank])
    return solver_factor(prepared, problem, factor)
