"""Daily, weekly and yearly cycles, whose shape may drift.

With ``d`` a series less its moving average over one period ``P``, the cycle at tick ``t``
is a mean of the same phase in the *other* cycles::

    c_t = gain * sum_k decay^|k| d_(t + k P) / sum_k decay^|k|,    k != 0, where observed

So it stores no shape and no phase, and applies to any later stretch of time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._floats import share
from ..._storing import stored
from ..._typing import Array
from .clock import extents, interpolated
from .kernels import add_decayed_sums

_DECAYS = 0.5, 0.8, 0.95, 1.0
_MOST_CYCLES, _N_CANDIDATES, _SHORTEST_PERIOD = 2, 3, 4
_LEAST_SHARE, _LEAST_T_STATISTIC = 0.01, 6.0  # of what a cycle explains of the steps
_SPIKE = 4.0  # steps are cut at this many of their standard deviations


@stored("cycle")
@dataclass(eq=False)
class Cycle:
    period: int
    decays: Array  # (n_features,)
    gains: Array  # (n_features,)

    def of(self, values: Array, series: Array) -> Array:
        deviations = _deviations(values, series, self.period)
        return self.gains * _phase_means(deviations, series, self.period, self.decays)


def decayed_sums(values: Array, series: Array, lag: int, decays: Array) -> Array:
    """Sum ``decay^(|k| - 1) values[t + k lag]`` over ``k != 0``, within each series."""
    out, carried = np.zeros(values.shape), np.empty((lag, values.shape[1]))
    add_decayed_sums(np.ascontiguousarray(values, float), series, lag, decays, carried, out)
    return out


def _deviations(values: Array, series: Array, period: int) -> Array:
    """Subtract a moving average, whose window stops at the ends of each series."""
    first, last = extents(series)
    starts = np.maximum(
        np.minimum(np.arange(len(values)) - period // 2, last + 1 - period), first
    )
    stops = np.minimum(starts + period, last + 1)
    sums = np.zeros((len(values) + 1, values.shape[1]))
    whole = interpolated(values, series) if np.isnan(values).any() else values
    np.cumsum(whole, axis=0, out=sums[1:])
    return values - (sums[stops] - sums[starts]) / (stops - starts)[:, None]


def _phase_means(deviations: Array, series: Array, period: int, decays: Array) -> Array:
    is_seen = ~np.isnan(deviations)
    sums = decayed_sums(np.where(is_seen, deviations, 0), series, period, decays)
    return share(sums, decayed_sums(is_seen, series, period, decays))


def _steps(values: Array, series: Array) -> tuple[Array, Array, Array]:
    """Return the scaled steps without spikes, where they are known, and their scale."""
    steps = np.diff(values, axis=0)
    is_known = ~np.isnan(steps) & (np.diff(series) == 0)[:, None]
    counts = is_known.sum(axis=0)
    steps = np.where(is_known, steps, 0)
    steps = (steps - share(steps.sum(axis=0), counts)) * is_known
    scale = np.sqrt(share(np.sum(steps**2, axis=0), counts))
    return np.clip(share(steps, scale), -_SPIKE, _SPIKE), is_known, scale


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


def _fitted(values: Array, series: Array, period: int) -> tuple[Cycle, float]:
    """Regress the steps on those of the cycle, and return the share that it explains."""
    steps, is_known, scale = _steps(values, series)
    deviations, width = _deviations(values, series, period), values.shape[1]
    cycle, falls = Cycle(period, np.ones(width), np.zeros(width)), np.zeros(steps.shape)
    for decay in _DECAYS:
        means = _phase_means(deviations, series, period, np.full(width, decay))
        own = np.clip(share(np.diff(means, axis=0), scale), -_SPIKE, _SPIKE) * is_known
        gains = share(np.sum(own * steps, axis=0), np.sum(own**2, axis=0)).clip(0, 1)
        own *= gains
        fall = own * (2 * steps - own)
        is_better = fall.sum(axis=0) > falls.sum(axis=0)
        cycle.decays[is_better], cycle.gains[is_better] = decay, gains[is_better]
        falls[:, is_better] = fall[:, is_better]
    by_tick = falls.sum(axis=1)
    is_sure = by_tick.sum() > _LEAST_T_STATISTIC * np.linalg.norm(by_tick - by_tick.mean())
    return cycle, by_tick.sum() / np.sum(steps**2) if is_sure else 0.0


def find_cycles(values: Array, series: Array) -> list[Cycle]:
    """Return cycles to subtract one after another."""
    cycles: list[Cycle] = []
    longest = np.bincount(series).max() // 3
    while len(cycles) < _MOST_CYCLES and longest >= _SHORTEST_PERIOD:
        periods = _candidates(_steps(values, series)[0], longest)
        trials = [_fitted(values, series, int(period)) for period in periods]
        trials = [trial for trial in trials if trial[1] >= _LEAST_SHARE]
        if not trials:
            break
        cycles.append(max(trials, key=lambda trial: trial[1])[0])
        values = values - cycles[-1].of(values, series)
    return cycles


def total_of(cycles: list[Cycle], values: Array, series: Array) -> Array:
    total = np.zeros(values.shape)
    for cycle in cycles:
        total += cycle.of(values - total, series)
    return total
