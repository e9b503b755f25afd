"""Fitting the autoregression by EM, from linear interpolation."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr

from ..._model.protocol import RowModel
from ..._typing import Array
from ..related.fit import FALSE_ALARMS, Training, fit_patches, with_learned_odds
from ..related.rows import Rows, noise_factors
from .autoregression import Autoregression, estimate
from .clock import grid_of, interpolated
from .cycles import find_cycles, total_of
from .model import Dynamics, Time, clear_values, laid_out, volatility_weights
from .smoothing import Series, Smoother, moments_of

_STEPS, _STEPS_WITH_NOISE, _CYCLE_STEPS = 5, 10, 2
# The parameters come from a few stretches of about so many entries: more add little.
_N_STRETCHES, _STRETCH_ENTRIES, _SHORTEST_STRETCH = 4, 50_000, 2500
_LEAST_ODDS, _MOST_ODDS = 0.01, 8.0
_LONGEST_HIDDEN_RUN = 20


def with_time(training: Training) -> RowModel:
    """Wrap the inner model, unless the rows show no order in time."""
    rows = np.flatnonzero(training.keys["group"] >= 0)
    size = max(_STRETCH_ENTRIES // len(training.is_number), _SHORTEST_STRETCH)
    if len(rows) > _N_STRETCHES * size:
        starts = np.linspace(0, len(rows) - size, _N_STRETCHES).astype(int)
        rows = rows[np.add.outer(starts, np.arange(size)).ravel()]
    training = training.take(rows)
    patches = fit_patches(training, _is_serial, fit_dynamics)
    if not patches:
        return training.inner
    model = Time(training.inner, patches)
    if not training.inner.joins_rows:
        # Local models know the training rows too well for hidden entries to judge them.
        return model
    length = np.median(np.bincount(model.sets(training.keys)))
    return with_learned_odds(
        model, training, int(np.clip(length / 20, 1, _LONGEST_HIDDEN_RUN))
    )


def _is_serial(rows: Rows) -> bool:
    """Tell whether a feature is correlated with its previous value, or has a cycle."""
    grid = grid_of(rows.keys)
    values, least = clear_values(laid_out(rows, grid)), 1.0
    for column in values.T:
        seen = np.flatnonzero(~np.isnan(column))
        is_pair = np.diff(grid.series[seen]) == 0
        if (freedom := is_pair.sum() - 2) > 0:
            pairs = np.array([column[seen[:-1][is_pair]], column[seen[1:][is_pair]]])
            (first, both), (_, second) = np.cov(pairs)
            t = abs(both) * np.sqrt(freedom / max(first * second - both**2, 1e-12))
            least = min(least, 2 * stdtr(freedom, -t))
    return least * values.shape[1] < FALSE_ALARMS or bool(find_cycles(values, grid.series))


def _maximised(series: Series, copies: Array, smoother: Smoother | None) -> Autoregression:
    """Take the M step, at values whose gaps are filled and have the smoother's covariance.

    Each order is fitted to all ticks that have that much of a past.
    """
    linked = series._replace(weights=series.weights * copies)
    unlinked = series._replace(orders=0 * series.orders, weights=copies)
    moments, of_single_ticks = moments_of(linked), moments_of(unlinked)
    if smoother is not None:
        moments += smoother.covariance_sums(linked)
        of_single_ticks += smoother.covariance_sums(unlinked)
    moments[0], moments[1] = of_single_ticks[0], moments[1] + moments[2]
    seen = np.mean(1 / (1 + series.noise), axis=1)
    return estimate(moments, np.array([seen[series.orders >= k].sum() for k in range(3)]))


def fit_dynamics(
    rows: Rows, copies: Array, learns_noise: bool
) -> tuple[Dynamics, Array, Array]:
    grid = grid_of(rows.keys)
    series, copies = laid_out(rows, grid), grid.spread(copies, 1.0)
    values, factors = series.values, np.ones(series.values.shape[1])
    clear = clear_values(series)
    cycles = find_cycles(clear, grid.series)
    cycle = total_of(cycles, clear, grid.series)
    filled = interpolated(clear - cycle, grid.series)
    model = _maximised(series._replace(values=filled), copies, None)
    is_noisy = np.any((series.noise > 0) & (series.noise < np.inf))
    for step in range(_STEPS_WITH_NOISE if is_noisy else _STEPS):
        smoother = Smoother(model, series._replace(values=values - cycle))
        expected = series._replace(values=smoother.mean)
        model = _maximised(expected, copies, smoother)
        filled, weights = smoother.mean + cycle, volatility_weights(smoother, grid)
        series = series._replace(weights=weights / np.exp(np.log(weights).mean()))
        if step < _CYCLE_STEPS:
            cycle = total_of(cycles, filled, grid.series)
        if learns_noise:
            change = noise_factors(values, series.noise, filled, smoother.variance)
            series, factors = series._replace(noise=series.noise * change), factors * change
    whole = (
        _maximised(expected._replace(values=filled), copies, smoother) if cycles else model
    )
    # A feature counts on time as far as that lowers the variance of a lone gap.
    gains = 1 - whole.precisions(0) / model.precisions(2)
    odds = np.maximum(_MOST_ODDS * gains, _LEAST_ODDS)
    return Dynamics(cycles, model, whole), factors, odds
