"""Daily, weekly and yearly cycles, whose shape may drift.

With ``d`` a series less its moving average over one period ``P``, the cycle at tick ``t``
is a mean of the same phase in the *other* cycles::

    c_t = gain * sum_k decay^|k| d_(t + k P) / sum_k decay^|k|,    k != 0, where observed

So it stores no shape and no phase, and applies to any later stretch of time.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._floats import share
from ..._storing import stored
from ..._typing import Array
from .clock import extents, interpolated
from .kernels import phase_means, subtract_means

_DECAYS = 0.5, 0.8, 0.95, 1.0
_MOST_CYCLES, _N_CANDIDATES, _SHORTEST_PERIOD = 2, 3, 4
_LEAST_SHARE, _LEAST_T_STATISTIC = 0.01, 4.5  # of what a cycle explains of the steps
_SPIKE = 4.0  # steps are cut at this many of their standard deviations


@stored("cycle")
@dataclass(eq=False)
class Cycle:
    period: int
    decays: Array  # (n_features,)
    gains: Array  # (n_features,)

    def of(self, values: Array, series: Array) -> Array:
        deviations = _deviations(values, series, self.period)
        return self.gains * means_of_others(deviations, series, self.period, self.decays)[0]


def _deviations(values: Array, series: Array, period: int) -> Array:
    """Subtract a moving average, whose window stops at the ends of each series."""
    first, last = extents(series)
    centred = np.arange(len(values)) - period // 2
    starts = np.maximum(np.minimum(centred, last + 1 - period), first)
    stops, out = np.minimum(starts + period, last + 1), np.array(values, order="C")
    subtract_means(interpolated(values, series), starts, stops, np.zeros(out.shape[1]), out)
    return out


def means_of_others(
    values: Array, series: Array, period: int, decays: Array
) -> tuple[Array, Array]:
    """Return the decayed means of the same phase in other cycles, and their weights."""
    means, totals = np.empty(values.shape), np.empty(values.shape)
    sums, counts = np.empty((2, period, values.shape[1]))
    phase_means(np.ascontiguousarray(values), series, decays, sums, counts, totals, means)
    return means, totals


class _Steps(NamedTuple):
    values: Array  # scaled, without spikes, and 0 where they are not known
    factors: Array  # that scale them, and are 0 there too


def _steps(values: Array, series: Array) -> _Steps:
    steps = np.diff(values, axis=0)
    is_known = ~np.isnan(steps) & (np.diff(series) == 0)[:, None]
    counts = is_known.sum(axis=0)
    steps = np.where(is_known, steps, 0)
    steps = (steps - share(steps.sum(axis=0), counts)) * is_known
    factors = np.sqrt(share(counts, np.sum(steps**2, axis=0))) * is_known
    return _Steps(np.clip(steps * factors, -_SPIKE, _SPIKE), factors)


def _candidates(steps: Array, longest: int) -> Array:
    """Return the lags of the highest peaks of the steps' autocorrelation."""
    size = fft.next_fast_len(len(steps) + longest + 2, real=True)
    power = np.sum(np.abs(fft.rfft(steps, size, axis=0)) ** 2, axis=1)
    heights, lags = fft.irfft(power, size), np.arange(_SHORTEST_PERIOD, longest + 1)
    peaks = lags[heights[lags] > np.maximum(heights[lags - 1], heights[lags + 1]).clip(0)]
    if not len(peaks):
        return peaks
    # The multiples of a period are as high as itself, and would crowd it out.
    shortest = peaks[heights[peaks] >= heights[peaks].max() / 2][0]
    return np.union1d(peaks[np.argsort(-heights[peaks])[:_N_CANDIDATES]], [shortest])


def _fitted(
    values: Array, series: Array, period: int, observed: _Steps
) -> tuple[Cycle, float]:
    """Regress the steps on those of the cycle, and return the share that it explains."""
    steps, factors = observed
    deviations, width = _deviations(values, series, period), values.shape[1]
    slopes, falls = np.empty((len(_DECAYS), *steps.shape)), np.empty((len(_DECAYS), width))
    gains = np.empty(falls.shape)
    for decay, own, gain, fall in zip(_DECAYS, slopes, gains, falls, strict=True):
        means = means_of_others(deviations, series, period, np.full(width, decay))[0]
        np.clip(np.diff(means, axis=0) * factors, -_SPIKE, _SPIKE, out=own)
        products, squares = (np.einsum("tj,tj->j", own, other) for other in (steps, own))
        gain[:] = share(products, squares).clip(0, 1)
        fall[:] = gain * (2 * products - gain * squares)
    best, features = falls.argmax(axis=0), np.arange(width)
    cycle = Cycle(period, np.take(_DECAYS, best), gains[best, features])
    fitted = slopes[best, :, features].T * cycle.gains
    by_tick = np.einsum("tj,tj->t", fitted, 2 * steps - fitted)
    is_sure = by_tick.sum() > _LEAST_T_STATISTIC * np.linalg.norm(by_tick - by_tick.mean())
    return cycle, by_tick.sum() / np.sum(steps**2) if is_sure else 0.0


def find_cycles(values: Array, series: Array) -> list[Cycle]:
    """Return cycles to subtract one after another."""
    cycles: list[Cycle] = []
    longest = np.bincount(series).max() // 3
    while len(cycles) < _MOST_CYCLES and longest >= _SHORTEST_PERIOD:
        steps = _steps(values, series)
        periods = _candidates(steps.values, longest)
        trials = [_fitted(values, series, int(period), steps) for period in periods]
        trials = [trial for trial in trials if trial[1] >= _LEAST_SHARE]
        if not trials:
            break
        cycles.append(max(trials, key=lambda trial: trial[1])[0])
        values = values - cycles[-1].of(values, series)
    return cycles


def total_of(cycles: list[Cycle], values: Array, series: Array) -> Array:
    total = cycles[0].of(values, series) if cycles else np.zeros(values.shape)
    for cycle in cycles[1:]:
        total += cycle.of(values - total, series)
    return total
