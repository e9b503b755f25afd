"""Where a fit starts: ``init`` or an earlier model, in the solvers' units."""

from __future__ import annotations

import numpy as np

from ..._fitting.preparation import Prepared
from ..._model.linear import linear_base
from ..._model.probabilistic import ProbabilisticModel
from ..._model.standardised import Standardised
from ..._objective.descent import Monitor, State
from ..._objective.problem import Problem
from ..._parameters import generator
from ..._typing import Array
from .search.stages import Init, Search
from .search.starts import start_along


def search_of(prepared: Prepared, monitor: Monitor[State]) -> Search[State]:
    settings = prepared.settings
    budget = settings.budget(prepared.summary.n_stored)
    rng = generator(settings.random_state)
    return Search(settings.solver, budget, monitor, settings.n_init, rng)


def feature_factor(prepared: Prepared, model: Standardised) -> Array:
    """Return a model's ``(A, m)`` in the solvers' units."""
    units, base = prepared.solver_units, linear_base(model)
    A = base.V[:, : base.rank] * (model.units.spread / units.spread)[:, None]
    if not prepared.settings.center:
        return A
    return np.column_stack([A, (model.units.shift - units.shift) / units.spread])


def solver_factor(prepared: Prepared, problem: Problem, factor: Array) -> Array:
    """Return the factor that the solvers iterate on, from the features' one."""
    if prepared.transposed:
        return problem.solve_columns(factor, np.ones(len(factor)))
    return factor


def first_start(
    prepared: Prepared, problem: Problem, previous: Standardised | None
) -> Init:
    """Return a factor, or the name of a way to make one."""
    init = prepared.settings.init
    if previous is not None and (base := linear_base(previous)).V[:, 0].any():
        factor = feature_factor(prepared, previous)
        if base.form.alpha > 0 and not isinstance(base, ProbabilisticModel):
            return solver_factor(prepared, problem, factor)
        rank = base.rank
    elif isinstance(init, str):
        return init
    else:
        rank, stretch = len(init), prepared.stretch
        factor = np.zeros((len(stretch), rank + bool(prepared.settings.center)))
        factor[:, :rank] = np.asarray(init, float).T * stretch[:, None]
    # Only the span is known, so size it to be far above any sensible ridge.
    factor[:, :rank] = start_along(problem, factor[:, :rank])
    return solver_factor(prepared, problem, factor)
