"""The least and greatest values that the imputer may put in a gap."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._data.labels import Labels, in_column_order
from .._fitting.preparation import Prepared
from .._methods.censored.evidence import signs_beyond_limits
from .._methods.censored.model import Censored
from .._methods.log_scale.model import LogScale
from .._model.probabilistic import probabilistic_base
from .._model.standardised import Standardised
from .._typing import Array

UNBOUNDED = np.array([[-np.inf], [np.inf]])
# Fewer entries can share a sign by chance, unless all the other features do too. In a
# short table it is enough that half of the rows have one.
_FEWEST_ENTRIES, _ENOUGH_ENTRIES = 8, 30


def given_bounds(
    min_value: ArrayLike, max_value: ArrayLike, labels: Labels, is_numeric: Array
) -> Array:
    """Return the caller's bounds, (2, n_columns). Columns without numbers have none."""
    bounds, n_columns = UNBOUNDED.repeat(len(is_numeric), axis=1), len(is_numeric)
    for bound, name, value in zip(
        bounds, ("min_value", "max_value"), (min_value, max_value), strict=True
    ):
        if value is None:
            continue
        given = np.asarray(in_column_order(name, value, labels, bound[0]), float)
        if given.shape not in ((), (n_columns,)) or (np.isnan(given) & is_numeric).any():
            raise ValueError(
                f"{name} must be a number, or one for each of the {n_columns} features, "
                "and not NaN."
            )
        np.copyto(bound, given, where=is_numeric)
    if (bounds[0] > bounds[1]).any():
        raise ValueError("min_value must not be greater than max_value.")
    return bounds


def natural_bounds(prepared: Prepared, model: Standardised) -> Array:
    """Return the bounds that the training values give evidence of, (2, n_features).

    A feature that was always positive stays so, by half of what can be told from zero.
    """
    ranges, counts = prepared.ranges, prepared.summary.feature_counts
    enough = np.clip(prepared.summary.n_samples / 2, _FEWEST_ENTRIES, _ENOUGH_ENTRIES)

    def has_evidence(holds: Array) -> Array:
        is_general = holds[counts > 0].all() and counts.sum() >= _FEWEST_ENTRIES
        return holds & (counts > 0) & (is_general | (counts >= enough))

    least = np.where(has_evidence(ranges.lowest >= 0), ranges.lowest, -np.inf)
    if model.find(Censored) and np.isfinite(least).any():
        is_limited, is_positive = signs_beyond_limits(prepared, model)
        if isinstance(model, LogScale):  # among concentrations, a feature is one too
            is_positive |= 2 * model.logarithms.is_log[is_limited].sum() > is_limited.sum()
        least = np.minimum(
            least, np.where(is_limited, np.where(is_positive, 0, -np.inf), np.inf)
        )
    noise = np.sqrt(probabilistic_base(model).noise(0)) * model.units.spread
    is_binary = has_evidence(ranges.is_binary) & (ranges.lowest < ranges.highest)
    return np.array([np.minimum(least, noise) / 2, np.where(is_binary, 1, np.inf)])


def combined(given: Array, natural: Array) -> Array:
    """Let the natural bounds hold where the caller sets none, and none in their way."""
    least = np.minimum(natural[0], np.where(given[1] > 0, given[1] / 2, np.inf))
    natural = np.array(np.broadcast_arrays(least, natural[1]))
    is_clear = [natural[0] < given[1], natural[1] > given[0]]
    return np.where(np.isinf(given) & is_clear, natural, given)
