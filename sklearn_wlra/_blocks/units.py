"""The change from the caller's units to those in which the solvers work."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._floats import TINY, saturated, scaled_difference
from .._kernels.dense import standardised_columns
from .._storing import stored
from .._typing import Array
from .block import Block, with_arrays
from .terms import Dense, Separable

_SUBTRACTABLE = 1e290


@stored("units")
@dataclass(frozen=True)
class Units:
    """For each feature, ``x -> (x - shift) / spread`` and ``w -> w * weight_factor``.

    Absent weights stay 1.
    """

    shift: Array  # all three of shape (n_features,)
    spread: Array
    weight_factor: Array

    def restore(self, values: Array, features: Array | slice = slice(None)) -> Array:
        return saturated(values * self.spread[features] + self.shift[features])


def standardise(
    block: Block,
    units: Units,
    weighted: bool,
    limit: float,
    column_intercept: Array | None = None,
) -> Block:
    """Convert a raw block. With ``column_intercept`` its rows are features.

    Values beyond ``limit`` are cut back to it, so that their products stay finite.
    """
    entries, intercept = block.entries, block.intercept
    by_feature, by_sample = entries.by_column, entries.by_row
    shift, spread, factor = units.shift, units.spread, units.weight_factor
    if column_intercept is not None:
        by_feature, by_sample, intercept = by_sample, by_feature, column_intercept
        own = block.span
        shift, spread, factor = shift[own], spread[own], factor[own]

    values, weights = entries.values, entries.weights
    if np.abs(shift).max(initial=0) > _SUBTRACTABLE:  # the difference itself could overflow
        values, shift, spread = values / 2, shift / 2, spread / 2
    if isinstance(entries, Dense) and column_intercept is None:
        values = standardised_columns(values, entries.observed, shift, spread, limit)
    else:
        values = values - by_feature(shift)
        if isinstance(entries, Dense):
            values *= entries.observed
        values /= by_feature(spread)
        np.clip(values, -limit, limit, out=values)
    if (intercept != 1).any():
        values *= by_sample(intercept)
    if weighted and weights is not None:
        # An entry whose weight underflows is still observed.
        weights = np.maximum(weights * by_feature(factor), TINY * (weights > 0))

    zeros = block.zeros
    if zeros is not None:
        old = zeros.everywhere if column_intercept is None else zeros.everywhere.T
        feature_weights = old.column_weights * (factor if weighted else 1)
        zero = np.clip(-shift / spread, -limit, limit)
        new = Separable(old.row_weights, feature_weights, intercept, zero)
        zeros = zeros._replace(everywhere=new if column_intercept is None else new.T)
    converted = with_arrays(entries, values, weights)
    limits = block.limits
    if limits is not None:
        limits = scaled_difference(limits, units.shift, units.spread)
    return replace(block, entries=converted, zeros=zeros, limits=limits).compact()
