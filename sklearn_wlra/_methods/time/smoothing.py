"""The posterior of a series' unknown entries, given an autoregression.

The negative log-density is ``sum_t weight_t |F v_t - s|^2 / 2`` over the windows ``v_t``.
An entry is unknown if it is a gap, or if it was measured with extra noise, whose precision
then joins the diagonal. In the order of time their precision matrix is banded, so one
``L D L'`` gives their means and draws, and Takahashi's recursion their covariances.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._blocks.block import spans
from ..._caching import cached_property
from ..._typing import Array
from . import kernels
from .autoregression import Autoregression

_CHUNK = 1024  # ticks


class Series(NamedTuple):
    values: Array  # (n_ticks, p), with any finite value in the gaps
    noise: Array  # the extra variance of each entry: mostly 0, and infinite in the gaps
    orders: Array  # (n_ticks,): how many ticks before each belong to its window
    weights: Array  # (n_ticks,), of the innovations


def _windows(values: Array, orders: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield an order, some of its ticks, and their windows, few enough to stay in cache."""
    for order in range(3):
        ticks = np.flatnonzero(orders == order)
        for span in spans(len(ticks), _CHUNK) if len(ticks) else []:
            own = ticks[slice(*span)]
            windows = values.take(own[:, None] + np.arange(-2, 1), axis=0, mode="clip")
            yield order, own, windows.reshape(len(own), -1)


def squared_innovations(model: Autoregression, values: Array, orders: Array) -> Array:
    """Return the squared length of each tick's whitened error, before it is weighted."""
    squares = np.empty(len(values))
    for order, ticks, windows in _windows(values, orders):
        errors = windows @ model.filters[order].T - model.shifts[order]
        squares[ticks] = np.einsum("tj,tj->t", errors, errors)
    return squares


def _gradient(model: Autoregression, values: Array, series: Series) -> Array:
    gradient = np.zeros(values.shape)
    for order, ticks, windows in _windows(values, series.orders):
        errors = windows @ model.filters[order].T - model.shifts[order]
        slopes = errors @ model.filters[order]
        kernels.add_to_windows(slopes, ticks, series.weights, order, gradient)
    return gradient


def moments_of(series: Series) -> Array:
    """Return the weighted sum of ``v v'`` for each order, ``v`` being a window and 1."""
    moments = np.zeros((3, *2 * [3 * series.values.shape[1] + 1]))
    for order, ticks, windows in _windows(series.values, series.orders):
        rows = np.column_stack([windows, np.ones(len(ticks))])
        rows *= np.sqrt(series.weights[ticks, None])
        moments[order] += rows.T @ rows
    return moments


class Smoother:
    """``reach`` is how many ticks apart two entries may be, to have their covariance."""

    def __init__(self, model: Autoregression, series: Series, reach: int = 2) -> None:
        self.model, self.series = model, series
        n_ticks, p = series.values.shape
        self.places = np.flatnonzero(series.noise > 0)
        ticks = self.places // p
        self.firsts = np.concatenate([[0], np.cumsum(np.bincount(ticks, None, n_ticks))])
        lasts = np.append(np.flatnonzero(series.orders[1:] == 0), n_ticks - 1)
        lasts = lasts[np.cumsum(series.orders == 0) - 1]
        stops = self.firsts[np.minimum(np.arange(n_ticks) + reach, lasts) + 1]
        self.lengths = stops[ticks] - np.arange(len(ticks))
        self.offsets = np.concatenate([[0], np.cumsum(self.lengths)])

    def _layout(self, series: Series) -> tuple[Array, Array, Array, Array, Array]:
        return self.offsets, self.places, self.firsts, series.orders, series.weights

    @cached_property
    def _factor(self) -> Array:
        band = np.zeros(self.offsets[-1])
        band[self.offsets[:-1]] = 1 / self.series.noise.take(self.places)
        kernels.add_windows(band, *self._layout(self.series), self.model.forms)
        kernels.factorise(band, self.offsets)
        return band

    @cached_property
    def _covariance(self) -> Array:
        band = self._factor.copy()
        kernels.invert(band, self.offsets, np.empty(self.lengths.max(initial=0)))
        return band

    def _placed(self, unknowns: Array) -> Array:
        out = np.zeros(self.series.values.shape)
        out.put(self.places, unknowns)
        return out

    @cached_property
    def mean(self) -> Array:
        step = _gradient(self.model, self.series.values, self.series).ravel()[self.places]
        kernels.solve_lower(self._factor, self.offsets, step)
        kernels.solve_upper(self._factor, self.offsets, step)
        return self.series.values - self._placed(step)

    @cached_property
    def variance(self) -> Array:
        return self._placed(self._covariance[self.offsets[:-1]])

    def deviation(self, normals: Array) -> Array:
        """Turn a table of independent standard normals into a draw, less the mean."""
        draw = normals.take(self.places) / np.sqrt(self._factor[self.offsets[:-1]])
        kernels.solve_upper(self._factor, self.offsets, draw)
        return self._placed(draw)

    def covariance_sums(self, series: Series) -> Array:
        """Return what uncertainty adds to `moments_of`, at these orders and weights."""
        size = self.model.filters.shape[2]
        upper = np.zeros((3, size, size))
        kernels.sum_windows(self._covariance, *self._layout(series), upper)
        return np.pad(
            upper + np.triu(upper, 1).transpose(0, 2, 1), [(0, 0), (0, 1), (0, 1)]
        )

    def left_out(self) -> tuple[Array, Array]:
        """Return each entry's mean and variance given all others. It needs a reach of 4."""
        series = self.series
        known = np.flatnonzero(series.noise == 0)
        precisions = np.empty(len(known))
        kernels.known_precisions(
            self._covariance,
            *self._layout(series),
            self.model.forms,
            known,
            np.empty(5 * series.values.shape[1]),
            precisions,
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = 1 / (1 / self.variance - 1 / series.noise)
        variance.put(known, 1 / precisions)
        return self.mean - variance * _gradient(self.model, self.mean, series), variance
