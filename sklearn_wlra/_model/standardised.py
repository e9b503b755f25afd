"""The outermost model, which takes rows from the caller's units to those of the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._blocks.block import Block
from .._blocks.matrices import Pattern
from .._blocks.units import Units, standardise
from .._floats import PREDICTION_LIMIT
from .._storing import stored
from .._typing import Array
from .protocol import Conditional, LeftOut, RowModel, Wrapped, Wrapper, columns_of
from .random import RowRandom


@stored("standardised")
@dataclass(eq=False)
class Standardised(Wrapper):
    units: Units
    unit: float  # spread / scale_
    typical_weights: Array | None  # in the caller's units, after a weighted fit

    def standardise(self, raw: Block) -> Block:
        return standardise(raw, self.units, raw.entries.is_weighted, PREDICTION_LIMIT)

    def condition(self, block: Block) -> Conditional:
        # How often a row counts has no bearing on its distribution.
        once = replace(block, intercept=np.ones(block.shape[0]))
        return _Restored(self, block, self.standardise(once))

    def wrapped(self, wrap: Callable[[RowModel], RowModel]) -> Standardised:
        """Put one more model around those that are inside."""
        return replace(self, inner=wrap(self.inner))


class _Restored(Wrapped):
    model: Standardised

    def mean(self, at: Pattern | None = None) -> Array:
        return self.model.units.restore(self.inner.mean(at), columns_of(at))

    def std(self, at: Pattern | None = None) -> Array:
        return self.inner.std(at) * self.model.units.spread[columns_of(at)]

    def draw(self, random: RowRandom) -> Array:
        return self.model.units.restore(self.inner.draw(random))

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        errors, stds = self.inner.left_out(groups, with_std)
        spread = self.inner.entries.by_column(self.model.units.spread)
        return LeftOut(errors * spread, None if stds is None else stds * spread)

    def log_densities(self, groups: Array | None = None) -> Array:
        log_spread = self.inner.entries.by_column(np.log(self.model.units.spread))
        return self.inner.log_densities(groups) - log_spread
