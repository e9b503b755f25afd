"""The model whose inner one sees the logarithms of some features."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.block import Block, with_arrays
from ..._blocks.matrices import Pattern
from ..._blocks.terms import Entries
from ..._floats import LARGEST, TINY, bounded_exp, safe_log
from ..._model.protocol import (
    Conditional,
    Doubt,
    LeftOut,
    RowModel,
    Wrapped,
    columns_of,
    picked,
)
from ..._model.random import RowRandom
from ..._model.standardised import Standardised
from ..._storing import stored
from ..._typing import Array

_HALF_FADED = 1.6  # the variance of a logarithm that is uncertain by a factor of 3.5
_MOST_VARIANCE = 50.0  # keeps a standard deviation in range
_MESSAGE = (
    "Features {features} have negative entries, but had none in fit and are modelled in "
    "logarithms. Those entries count as very small ones. If they mark gaps, name them in "
    "missing_values."
)


@stored("logarithms")
@dataclass(frozen=True)
class Logarithms:
    """The change of variables. Its arrays have shape (n_features,)."""

    is_log: Array
    offset: Array
    least: Array  # the logarithm that stands in for one that does not exist
    most: Array  # of a prediction
    centre: Array  # the mean logarithm
    # A weight is multiplied by x^2 where error bars grow with the values (1), and by a
    # constant where they only say how reliable a value is (0).
    weight_power: Array

    def of(self, values: Array, features: Array | slice = slice(None)) -> Array:
        shifted = values + self.offset[features]
        logs = np.where(
            shifted > 0, np.log(np.maximum(shifted, TINY)), self.least[features]
        )
        return np.where(self.is_log[features], logs, values)

    def forward(self, raw: Block) -> Block:
        entries = raw.entries
        values, weights = self.of(entries.values, entries.columns), entries.weights
        if weights is not None and entries.is_weighted:
            power, centre = map(entries.by_column, (self.weight_power, self.centre))
            logs = (power * values + (1 - power) * centre) * entries.by_column(self.is_log)
            scaled = np.clip(weights * bounded_exp(2 * logs), TINY, LARGEST)
            weights = scaled * (weights > 0)
        limits = raw.limits
        if limits is not None:
            # An upper limit of zero is kept finite, so that something lies below it.
            lower = np.where(
                self.is_log, safe_log(np.maximum(limits[0] + self.offset, 0)), limits[0]
            )
            limits = np.array([lower, self.of(limits[1])])
        logged = with_arrays(entries, entries.masked(values), weights)
        return replace(raw, entries=logged, limits=limits)

    def back(self, logs: Array, features: Array | slice, is_capped: Array | bool) -> Array:
        most = np.where(is_capped, self.most[features], np.inf)
        values = bounded_exp(np.minimum(logs, most)) - self.offset[features]
        return np.where(self.is_log[features], values, logs)

    def moments(
        self,
        means: Array,
        stds: Array,
        features: Array | slice,
        is_capped: Array | bool = True,
    ) -> tuple[Array, Array]:
        """Return the fills and their deviations, from those of the logarithms."""
        is_log = self.is_log[features]
        variances = np.square(np.minimum(stds, _MOST_VARIANCE**0.5)) * is_log
        fade = 1 / (1 + (variances / _HALF_FADED) ** 4)
        fills = self.back(means + fade * variances / 2, features, is_capped)
        spreads = (fills + self.offset[features]) * np.sqrt(np.expm1(variances))
        return fills, np.where(is_log, spreads, stds)


@stored("log_scale")
@dataclass(eq=False)
class LogScale(Standardised):
    """Its own units are those in which ``score`` counts. The inner model has others."""

    inner: Standardised
    logarithms: Logarithms

    def condition(self, block: Block) -> Conditional:
        return _Exponentiated(self, block, self.logarithms.forward(block))

    def wrapped(self, wrap: Callable[[RowModel], RowModel]) -> Standardised:
        return replace(self, inner=self.inner.wrapped(wrap))


class _Exponentiated(Wrapped):
    model: LogScale

    def _is_capped(self, at: Pattern | None) -> Array | bool:
        """A value that is known to lie above a limit may be larger than any seen."""
        limits = self.block.limits
        return limits is None or picked(np.isinf(limits[0]) | np.isfinite(limits[1]), at)

    def _moments(self, at: Pattern | None) -> tuple[Array, Array]:
        stds, means = self.inner.std(at), self.inner.mean(at)
        return self.model.logarithms.moments(
            means, stds, columns_of(at), self._is_capped(at)
        )

    def mean(self, at: Pattern | None = None) -> Array:
        return self._moments(at)[0]

    def std(self, at: Pattern | None = None) -> Array:
        return self._moments(at)[1]

    def draw(self, random: RowRandom) -> Array:
        return self.model.logarithms.back(
            self.inner.draw(random), slice(None), self._is_capped(None)
        )

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        errors, stds = self.inner.left_out(groups, with_std=True)
        assert stds is not None
        logs = self.inner.entries
        fills, stds = self.model.logarithms.moments(
            logs.values - errors, stds, logs.columns
        )
        return LeftOut(self.entries.values - fills, stds if with_std else None)

    def log_densities(self, groups: Array | None = None) -> Array:
        logs: Entries = self.inner.entries
        log_jacobians = -logs.values * logs.by_column(self.model.logarithms.is_log)
        return self.inner.log_densities(groups) + log_jacobians

    def doubts(self) -> Iterator[Doubt]:
        entries = self.block.entries
        is_negative = (entries.values < 0) & entries.by_column(self.model.logarithms.is_log)
        if is_negative.any():
            yield Doubt(_MESSAGE, np.flatnonzero(entries.column_totals(1.0 * is_negative)))
        yield from super().doubts()
