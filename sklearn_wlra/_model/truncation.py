"""Draws of a row's gaps that respect their bounds, without piling up at them."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .._blocks.block import Block
from .._floats import TINY
from .._typing import Array
from .protocol import RowModel
from .random import RowRandom

_MOST_REJECTIONS = 16
_FARTHEST = 1e8  # standard deviations


def truncated_draws(
    model: RowModel, block: Block, bounds: Array, random: RowRandom
) -> Array:
    """Draw a dense block's gaps within ``bounds``, of shape (2, n_features).

    A row is drawn again until its gaps are all in bounds, which is exact. If that takes too
    long, or other rows depend on it, the entries that are still out are folded back in.
    """
    is_gap = ~block.entries.to_dense().observed
    draws, rows = np.empty(block.shape), np.arange(block.shape[0])
    for attempt in range(1 if model.joins_rows else _MOST_REJECTIONS):
        conditional = model.condition(block.take(rows))
        draws[rows] = values = conditional.draw(random.stream(attempt).take(rows))
        is_out = is_gap[rows] & ((values < bounds[0]) | (values > bounds[1]))
        tried, rows = rows, rows[is_out.any(axis=1)]
        if not len(rows):
            return draws
    row, feature = np.nonzero(is_out)
    mean, std = conditional.mean()[is_out], np.maximum(conditional.std()[is_out], TINY)
    z, low, high = np.clip(
        (np.array([values[is_out], *bounds[:, feature]]) - mean) / std,
        -_FARTHEST,
        _FARTHEST,
    )
    draws[tried[row], feature] = np.clip(
        mean + std * _folded(z, low, high), *bounds[:, feature]
    )
    return draws


def _folded(z: Array, low: Array, high: Array) -> Array:
    """Map a normal's tails continuously onto the normal that is truncated to the rest."""
    sign = np.where(z > high, -1.0, 1.0)
    low, high = np.sort([sign * low, sign * high], axis=0)
    share = -np.expm1(np.minimum(log_ndtr(sign * z) - log_ndtr(low), 0))
    return sign * truncated_quantile(share, low, high)


def truncated_quantile(share: Array, low: Array, high: Array) -> Array:
    """Invert a truncated normal's distribution, in the tail where logarithms are exact."""
    is_upper = low > -high
    sign, share = np.where(is_upper, -1.0, 1.0), np.where(is_upper, 1 - share, share)
    low, high = np.sort([sign * low, sign * high], axis=0)
    share = np.clip(share, 2.0**-53, 1 - 2.0**-53)
    logs = np.logaddexp(log_ndtr(high) + np.log(share), log_ndtr(low) + np.log1p(-share))
    return sign * ndtri_exp(np.minimum(logs, -1e-300))
