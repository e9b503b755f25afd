"""The fitted model of rows in time.

Calm and stormy spells alternate in real series, so each tick's innovation has a weight:
the inverse of the mean squared innovation around it. The weights and the cycles depend on
the fills, so a first pass finds them, and a second one fills with them held fixed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array
from ..related.model import Moments, Related
from ..related.rows import Rows
from .autoregression import Autoregression
from .clock import Grid, grid_of, interpolated
from .cycles import Cycle, means_of_others, total_of
from .smoothing import Series, Smoother, squared_innovations

_VOLATILITY_DECAY = 0.5  # for each tick
_VOLATILITY_PRIOR = 10.0  # entries' worth of pull toward a weight of 1
_LEAST_WEIGHT = 1e-4
# Across blank rows the fill rests on the coefficients alone. Those of a short or trending
# series are poorly known, and a share of the straight line guards against that.
_STRAIGHT_SHARE = 0.3
_FEWEST_CYCLES = 2  # in a series, for them to predict each other


@stored("time")
@dataclass(eq=False)
class Time(Related):
    def sets(self, keys: Array) -> Array:
        grid, sets = grid_of(keys), np.full(len(keys), -1)
        sets[grid.rows] = grid.series[grid.ticks]
        return sets

    def unseen(self, joint: Moments, single: Moments, shares: Array) -> Moments:
        return single


@stored("dynamics")
@dataclass(eq=False)
class Dynamics:
    cycles: list[Cycle]
    rest: Autoregression  # of what the cycles leave
    whole: Autoregression  # for series that are too short to show them

    def posterior(self, rows: Rows) -> SeriesPosterior:
        grid = grid_of(rows.keys)
        length = np.median(np.bincount(grid.series)[grid.series])
        if all(length >= _FEWEST_CYCLES * cycle.period for cycle in self.cycles):
            return SeriesPosterior(self.rest, self.cycles, grid, rows)
        return SeriesPosterior(self.whole, [], grid, rows)


def laid_out(rows: Rows, grid: Grid) -> Series:
    values, noise = grid.spread(rows.values, 0.0), grid.spread(rows.noise, np.inf)
    return Series(values, noise, grid.orders, np.ones(len(values)))


def clear_values(series: Series) -> Array:
    """Put NaN in the gaps, and where the noise exceeds the feature's whole variance."""
    return np.where(series.noise < 1, series.values, np.nan)


def volatility_weights(smoother: Smoother, grid: Grid) -> Array:
    series = smoother.series
    squares = squared_innovations(smoother.model, smoother.mean, series.orders)
    # An entry counts as far as its measurement, and not its neighbours, decides its value.
    counts = np.sum(1 / (1 + series.noise * smoother.model.precisions(2)), axis=1)
    sums = np.column_stack([counts, squares]) * (series.orders > 0)[:, None]
    decays = np.full(2, _VOLATILITY_DECAY)
    means, totals = means_of_others(sums, grid.series, 1, decays)
    sums += means * totals + _VOLATILITY_PRIOR
    # The inverse of the variance's posterior mean, under an inverse chi-squared prior.
    weights = np.maximum((sums[:, 0] - 2) / sums[:, 1], _LEAST_WEIGHT)
    return np.where(series.orders > 0, weights, 1)


class SeriesPosterior:
    def __init__(
        self, model: Autoregression, cycles: list[Cycle], grid: Grid, rows: Rows
    ) -> None:
        series, self.grid = laid_out(rows, grid), grid
        rough = total_of(cycles, clear_values(series), grid.series)
        first = Smoother(model, series._replace(values=series.values - rough))
        self.cycle = total_of(cycles, first.mean + rough, grid.series)
        weights = volatility_weights(first, grid)
        self.smoother = Smoother(
            model, series._replace(values=series.values - self.cycle, weights=weights)
        )

    @property
    def mean(self) -> Array:
        mean, noise = self.smoother.mean, self.smoother.series.noise
        is_blank = np.isinf(noise.min(axis=1, keepdims=True))
        if is_blank.any():
            lines = interpolated(np.where(is_blank, np.nan, mean), self.grid.series)
            mean = mean + _STRAIGHT_SHARE * (lines - mean)
        return self.grid.gather(mean + self.cycle)

    @property
    def variance(self) -> Array:
        return self.grid.gather(self.smoother.variance)

    def deviation(self, random: RowRandom) -> Array:
        # An empty tick has no row, so it gets numbers that are seeded by all of them.
        normals = np.random.default_rng(random.keys.sum()).standard_normal(self.cycle.shape)
        normals[self.grid.ticks] = random.take(self.grid.rows).normal(normals.shape[1])
        return self.grid.gather(self.smoother.deviation(normals))

    def left_out(self) -> tuple[Array, Array]:
        mean, variance = Smoother(self.smoother.model, self.smoother.series, 4).left_out()
        return self.grid.gather(mean + self.cycle), self.grid.gather(variance)
