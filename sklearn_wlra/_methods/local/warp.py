"""Logarithms for skewed features, and the bounds at which a feature has a point mass.

A feature that is never negative may become ``log(x + c)``. Of a few ``c``, and of leaving
it alone, the choice is the one under which its values are likeliest to be normal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._floats import safe_log
from ..._typing import Array

_LEAST_GAIN = 0.02  # in log likelihood for each entry, or the feature is left alone
# Equal extremes that mark a bound, such as 0 or 100%. Such bounds gain up to 1%.
_TIED_SHARE, _FEWEST_TIED = 0.02, 3
# How far beyond the training values a logarithm may go, in its deviations. The lower
# limit lets a new row hold a zero where the training values were all positive.
_LOG_MARGIN = 1.0


class Warp(NamedTuple):
    """``x -> (h(x - origin) - centre) / scale``, where h is the logarithm or the identity.

    All fields have shape (n_features,). The kernels read the first six, in this order.
    """

    origin: Array
    centre: Array
    scale: Array
    most_log: Array  # infinite for the identity
    lower: Array  # bounds on predictions; mostly infinite
    upper: Array
    least_log: Array

    @property
    def is_log(self) -> Array:
        return self.most_log < np.inf

    def forward(self, X: Array) -> Array:
        shifted, is_log = np.ascontiguousarray(X - self.origin), self.is_log
        if is_log.any():
            np.maximum(shifted, np.exp(self.least_log), out=shifted, where=is_log)
            np.log(shifted, out=shifted, where=is_log)
        return (shifted - self.centre) / self.scale

    def back(self, values: Array, features: Array) -> Array:
        origin, centre, scale, most_log, lower, upper, _ = (
            field[features] for field in self
        )
        values = centre + scale * values
        is_log = most_log < np.inf
        values[is_log] = np.exp(np.minimum(values, most_log + _LOG_MARGIN * scale)[is_log])
        return np.clip(origin + values, lower, upper)


def plain_warp(X: Array) -> Warp:
    """Return the identity for standardised data, bounded at extremes with many ties."""
    least = np.maximum(_TIED_SHARE * np.isfinite(X).sum(axis=0), _FEWEST_TIED)
    lower, upper = (
        np.where((end == X).sum(axis=0) >= least, end, sign * np.inf)
        for sign, end in ((-1, np.nanmin(X, axis=0)), (1, np.nanmax(X, axis=0)))
    )
    zeros = np.zeros(X.shape[1])
    return Warp(zeros, zeros, zeros + 1, zeros + np.inf, lower, upper, zeros)


def log_warp(X: Array, zeros: Array, plain: Warp) -> Warp | None:
    """Return the warp with logarithms, if any feature gains by one.

    ``zeros`` holds the standardised value of 0, or NaN for a feature that goes below it.
    """
    warp = Warp(*np.array(plain))
    for j in np.flatnonzero(np.isfinite(zeros)):
        values = np.maximum(np.sort(X[np.isfinite(X[:, j]), j]) - zeros[j], 0)
        positive = values[values > 0]
        if len(np.unique(values)) <= 2:
            continue
        decile, median = positive[len(positive) // 10], positive[len(positive) // 2]
        shifts = np.array(
            [decile, median, 4 * median] + [0.0] * (len(positive) == len(values))
        )
        logs = np.log(values + shifts[:, None])
        means, stds = logs.mean(axis=1), logs.std(axis=1)
        gains = np.where(stds > 0, np.log(values.std()) - safe_log(stds) - means, 0)
        if gains[best := gains.argmax()] > _LEAST_GAIN:
            warp.origin[j] = zeros[j] - shifts[best]
            warp.centre[j] = means[best]
            warp.scale[j] = stds[best]
            warp.least_log[j] = logs[best, 0] - _LOG_MARGIN * stds[best]
            warp.most_log[j] = logs[best, -1] + _LOG_MARGIN * stds[best]
    return warp if warp.is_log.any() else None
