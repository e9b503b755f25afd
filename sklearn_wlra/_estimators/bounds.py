"""The least and greatest values that the imputer may put in a gap."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._blocks.ranges import Ranges
from .._data.labels import Labels, in_column_order
from .._typing import Array

UNBOUNDED = np.array([[-np.inf], [np.inf]])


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


def natural_bounds(ranges: Ranges) -> Array:
    """Return the bounds that the signs of the training values suggest."""
    return np.where([ranges.lowest >= 0, ranges.is_binary], [[0.0], [1.0]], UNBOUNDED)


def combined(given: Array, natural: Array) -> Array:
    """Let the natural bounds hold where the caller sets none, and none in their way."""
    is_clear = [natural[0] < given[1], natural[1] > given[0]]
    return np.where(np.isinf(given) & is_clear, natural, given)
