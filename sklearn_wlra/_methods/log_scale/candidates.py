"""The features that may need logarithms, from each one's values alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._blocks.ranges import Ranges
from ..._data.table import Table
from ..._floats import safe_log, share
from ..._typing import Array
from .model import Logarithms

_FEWEST_VALUES = 5  # distinct ones
_LEAST_RATIO = 20.0  # between the 97.5th and the 2.5th percentile: over a decade
# The logarithm of a gamma-like feature has a long left tail, and a log-normal would pay for
# that with too long a right one. An offset shortens it, but hides the smallest values, so
# it is not for a feature whose logarithms have a larger deviation than this.
_OFFSET_QUANTILES, _MOST_OFFSET_DEVIATION = (0.1, 0.25, 0.5), 1.5
_OFFSET_COST = 0.015  # in log likelihood for each entry
_LEAST_SKEWNESS = 0.5
_MOST_ZEROS = 0.05  # as a share, unless the other values span several decades
_CLEARLY_STRAIGHTER = 0.01
_MARGIN = 1.0  # how far beyond the training logarithms a fill may go, in their deviations


class _Moments(NamedTuple):
    """Of each column, without its NaN."""

    mean: Array
    std: Array
    deviations: Array  # zero at the gaps

    @classmethod
    def of(cls, X: Array) -> _Moments:
        is_seen = ~np.isnan(X)
        mean = share(np.nansum(X, axis=0), is_seen.sum(axis=0))
        deviations = np.where(is_seen, X - mean, 0)
        return cls(
            mean,
            np.sqrt(share((deviations**2).sum(axis=0), is_seen.sum(axis=0))),
            deviations,
        )

    @property
    def skewness(self) -> Array:
        squares = np.square(self.deviations)
        return share(
            (squares * self.deviations).sum(axis=0), squares.sum(axis=0) * self.std
        )

    def slopes(self, other: _Moments) -> Array:
        """Regress the other's columns on these."""
        products = (self.deviations * other.deviations).sum(axis=0)
        return share(products, np.square(self.deviations).sum(axis=0))


def _quantile(X: Array, level: float) -> Array:
    """Return that of the positive values. ``X`` is sorted by column, with NaN last."""
    first, count = (X == 0).sum(axis=0), (X > 0).sum(axis=0)
    ranks = first + np.rint(level * (count - 1)).astype(int)
    return X[ranks, np.arange(X.shape[1])]


def candidates(
    sample: Table, ranges: Ranges, is_eligible: Array, pairs: Array | None = None
) -> tuple[Logarithms, Array]:
    """Take the features that span over a decade, and those that look like concentrations.

    Also return which features are censored, and clearly log-normal on their own.
    ``pairs`` are related rows, (2, n_pairs, n_features), if there are any.
    """
    is_log = is_eligible & (sample.values > 0).any(axis=0)
    X = np.sort(sample.values[:, is_log], axis=0)
    offset = np.where(ranges.lowest[is_log] == 0, _quantile(X, 0), 0)
    n_values = 1 + (np.diff(X, axis=0) > 0).sum(axis=0)
    ratios = _quantile(X, 0.975) / _quantile(X, 0.025)
    is_wide = (ratios > _LEAST_RATIO) & (n_values >= _FEWEST_VALUES)
    is_cut = np.zeros(sample.values.shape, bool)
    if sample.limits is not None:
        is_cut = np.isfinite(sample.limits[1])
    is_clear = np.zeros(len(is_log), bool)
    if not is_cut.any():
        # Values that spread evenly from zero span over a decade too, but have no long tail.
        skewness = _Moments.of(X / _quantile(X, 1)).skewness
        is_wide &= (skewness > _LEAST_SKEWNESS) | (ratios > 10 * _LEAST_RATIO)
        is_wide &= ~_is_zero_inflated(X)
        offset = _best_offsets(X, offset, None if pairs is None else pairs[..., is_log])
    elif is_log.any() and (ranges.lowest[is_cut.any(axis=0)] >= 0).all():
        n_below = is_cut[:, is_log].sum(axis=0)
        gains = _straightening(X / _quantile(X, 1), np.log(X + offset), n_below)
        is_clear[is_log] = (n_below > 0) & (gains > _CLEARLY_STRAIGHTER)
        is_wide |= is_clear[is_log] | (np.mean(gains > 0) > 0.5)
    offsets = np.zeros(len(is_log))
    offsets[is_log], is_log[is_log] = offset * is_wide, is_wide

    logs = _Moments.of(np.log(np.where(is_log, sample.values + offsets, 1)))
    ends = np.log(np.where(is_log, np.array([ranges.lowest, ranges.highest]) + offsets, 1))
    least, most = ends + _MARGIN * logs.std * [[-1], [1]]
    power = np.zeros(len(is_log))
    if sample.weights is not None:
        log_weights = np.log(np.where(sample.weights > 0, sample.weights, np.nan))
        power = np.clip(-logs.slopes(_Moments.of(log_weights)) / 2, 0, 1)
    return Logarithms(is_log, offsets, least, most, logs.mean, power), is_clear


def _is_zero_inflated(X: Array) -> Array:
    """A spike at zero has a high density in logarithms, though the fills get no better."""
    has_spike = (X == 0).sum(axis=0) > _MOST_ZEROS * (X >= 0).sum(axis=0)
    logs = _Moments.of(np.log(np.where(X > 0, X, np.nan)))
    return has_spike & (logs.std < _MOST_OFFSET_DEVIATION)


def _best_offsets(X: Array, least: Array, pairs: Array | None) -> Array:
    """Return those under which the logarithms, or their steps, are likeliest as normal."""
    options = np.array([least, *(_quantile(X, level) for level in _OFFSET_QUANTILES)])
    moments = [_Moments.of(np.log(X + offset)) for offset in options]
    stds = np.array([logs.std for logs in moments])
    if pairs is not None:
        steps = (np.log(pairs[1] + own) - np.log(pairs[0] + own) for own in options)
        of_steps = np.array([_Moments.of(own).std for own in steps])
        # Where neighbours are alike, it is the steps that the model has to predict.
        stds = np.where((of_steps[0] > 0) & (of_steps[0] < stds[0]), of_steps, stds)
    costs = np.array([logs.mean for logs in moments]) + safe_log(stds)
    costs[1:] += np.where(moments[0].std < _MOST_OFFSET_DEVIATION, _OFFSET_COST, 1e300)
    return np.choose(costs.argmin(axis=0), options)


def _straightening(X: Array, logs: Array, n_below: Array) -> Array:
    """Return by how much logarithms raise the correlation of each normal plot.

    Both arrays are sorted by column. The censored values take the lowest ranks.
    """
    is_seen = ~np.isnan(X)
    ranks = (np.arange(len(X))[:, None] + n_below + 0.5) / (n_below + is_seen.sum(axis=0))
    scores = _Moments.of(ndtri(np.where(is_seen, ranks, np.nan)))
    straight, logged = (own.slopes(scores) * own.std for own in map(_Moments.of, (X, logs)))
    return share(logged - straight, scores.std)
