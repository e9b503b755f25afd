"""The range of the values in each column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .._floats import TINY
from .._storing import stored
from .._typing import Array
from .block import Block
from .summary import Statistics, over_zeros
from .terms import Dense
from .units import Units

_FAR = 8.0  # standard deviations
_BEYOND_RANGE = 2.0  # times as far from the mean as the training values went
_CHANCE = 1e-5  # of a far value, for a feature whose spread is known from few entries


@dataclass(frozen=True)
class Ranges:
    """Arrays of shape (n_columns,). An empty column runs from ``inf`` to ``-inf``."""

    lowest: Array
    highest: Array
    is_whole: Array  # whether it holds nothing but whole numbers

    @property
    def is_binary(self) -> Array:
        return self.is_whole & (self.lowest >= 0) & (self.highest <= 1)

    def __add__(self, other: Ranges) -> Ranges:
        return Ranges(
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            self.is_whole & other.is_whole,
        )


def column_ranges(block: Block) -> Ranges:
    entries, n_columns = block.entries, block.shape[1]
    if isinstance(entries, Dense):
        values = np.where(entries.observed, entries.values, np.nan)
        lowest = np.fmin.reduce(values, axis=0, initial=np.inf)
        highest = np.fmax.reduce(values, axis=0, initial=-np.inf)
    else:
        lowest, highest = np.full(n_columns, np.inf), np.full(n_columns, -np.inf)
        np.minimum.at(lowest, entries.pattern.indices, entries.values)
        np.maximum.at(highest, entries.pattern.indices, entries.values)
    if block.zeros is not None:
        has_zero = over_zeros(block.zeros, np.ones(block.shape[0])) > 0
        np.minimum(lowest, 0, out=lowest, where=has_zero)
        np.maximum(highest, 0, out=highest, where=has_zero)
    is_whole = (np.rint(lowest) == lowest) & (np.rint(highest) == highest)
    if is_whole.any():
        is_fraction = np.rint(entries.values) != entries.values
        is_whole &= entries.column_totals(is_fraction.astype(float)) == 0
    return Ranges(lowest, highest, is_whole)


@stored("ordinary_range")
@dataclass(frozen=True)
class OrdinaryRange:
    """The standardised values, within ``reach`` of ``middle``, that are no surprise."""

    middle: Array
    reach: Array

    @classmethod
    def between(cls, limits: Array, units: Units) -> OrdinaryRange:
        """``limits`` is (2, n_columns), in the caller's units."""
        is_bounded = np.isfinite(limits).all(axis=0)
        low, high = np.where(is_bounded, limits, units.shift) / 2
        reach = np.maximum((high - low) / units.spread, TINY)
        return cls(
            (low + high - units.shift) / units.spread, np.where(is_bounded, reach, np.inf)
        )

    @classmethod
    def of(cls, statistics: Statistics, ranges: Ranges, units: Units) -> OrdinaryRange:
        varies = statistics.std > 0  # a constant has no loadings, so it can spoil nothing
        far = np.maximum(_FAR, stdtrit(np.maximum(statistics.mass - 1, 1), 1 - _CHANCE))
        extremes = np.where(varies, [ranges.lowest, ranges.highest], 0)
        reach = np.maximum(
            far * statistics.std, _BEYOND_RANGE * np.abs(extremes - statistics.mean)
        )
        limits = statistics.mean + np.where(varies, reach, np.inf) * [[-1], [1]]
        return cls.between(limits, units)

    def up_to(self, highest: Array) -> OrdinaryRange:
        end = self.middle + self.reach
        growth = np.subtract(highest, end, np.zeros(len(end)), where=highest > end) / 2
        return OrdinaryRange(self.middle + growth, self.reach + growth)
