"""Draws of a row's gaps that respect their bounds, without piling up at them."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincinv, log_ndtr, ndtr, ndtri_exp

from .._blocks.block import Block
from .._floats import TINY
from .._typing import Array
from .protocol import RowModel
from .random import RowRandom

_MOST_REJECTIONS = 16
_FARTHEST = 1e8  # standard deviations
_LEAST_HEIGHT = 0.02  # of a positive draw's mean, in standard deviations
_LEAST_SHAPE = 0.3
# Points at which a standard normal is cut, from harmless to nearly exponential.
_CUTS = np.linspace(-6, 6, 241)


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


def positive_draws(draws: Array, means: Array, stds: Array) -> Array:
    """Map normal draws to positive ones that have the same two moments.

    They follow a truncated normal, which can be as wide as an exponential, and beyond that
    a gamma. A mean that is nearly zero gets a lower variance, lest a rare draw be absurd.
    """
    stds = np.maximum(stds, TINY)
    shares, out = ndtr((draws - means) / stds), draws.copy()
    heights = np.maximum(means / stds, _LEAST_HEIGHT)
    hazards = np.exp(-(_CUTS**2 + np.log(2 * np.pi)) / 2 - log_ndtr(-_CUTS))
    excess = hazards - _CUTS  # the mean above each cut
    ratios = excess / np.sqrt(1 - hazards * excess)

    at = (heights >= 1) & (heights < ratios[0])
    cuts = np.interp(-heights[at], -ratios, _CUTS)
    above = truncated_quantile(shares[at], cuts, np.full(len(cuts), np.inf)) - cuts
    out[at] = (stds * heights)[at] * above / np.interp(cuts, _CUTS, excess)

    at = heights < 1
    shapes = np.maximum(heights[at] ** 2, _LEAST_SHAPE)
    gammas = gammaincinv(shapes, np.minimum(shares[at], 1 - 2.0**-53))
    out[at] = (stds * heights)[at] * gammas / shapes
    return out
