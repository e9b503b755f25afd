"""Where a fit starts: ``init`` or an earlier model, in the solvers' units."""

from __future__ import annotations

import numpy as np

from .._model.model import Model
from .._solvers.problem import Problem
from .._solvers.relevance import Resume
from .._solvers.starts import start_along
from .._typing import Array
from .preparation import Prepared


def features_of(prepared: Prepared, model: Model) -> Array:
    """Return a model's ``(A, m)`` in the solvers' units."""
    units = prepared.units
    rank = model.loss.rank(model.V)
    A = model.V[:, :rank] * (model.spread / units.spread)[:, None]
    if not prepared.settings.center:
        return A
    return np.column_stack([A, (model.shift - units.shift) / units.spread])


def solver_factor(prepared: Prepared, problem: Problem, features: Array) -> Array:
    """Return the factor that the solvers iterate on, from the features' one."""
    if prepared.transposed:
        return problem.solve_columns(features, np.ones(len(features)))
    return features


def first_start(
    prepared: Prepared, problem: Problem, previous: Model | None
) -> str | Array:
    """Return a factor, or the name of a way to make one."""
    init = prepared.settings.init
    if previous is not None and previous.V[:, 0].any():
        features = features_of(prepared, previous)
        if previous.alpha > 0 and previous.covariance is None:
            return solver_factor(prepared, problem, features)
        rank = previous.loss.rank(previous.V)
    elif isinstance(init, str):
        return init
    else:
        rank, spread = len(init), prepared.scaling.units.spread / prepared.units.spread
        features = np.zeros((len(spread), rank + bool(prepared.settings.center)))
        features[:, :rank] = np.asarray(init, float).T * spread[:, None]
    # Only the span is known, so size it to be far above any sensible ridge.
    features[:, :rank] = start_along(problem, features[:, :rank])
    return solver_factor(prepared, problem, features)


def variational_start(
    prepared: Prepared, problem: Problem, previous: Model | None
) -> str | Array | Resume:
    if previous is None or previous.noise_precision is None:
        return first_start(prepared, problem, None)
    units = prepared.units
    precision = previous.noise_precision * (units.spread / previous.spread) ** 2
    if prepared.scaling.weighted:
        precision *= previous.weight_factor / units.weight_factor
    # A feature that was constant before may not be so now.
    return Resume(features_of(prepared, previous), np.minimum(precision, 1e6))
