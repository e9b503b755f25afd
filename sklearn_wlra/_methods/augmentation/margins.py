"""Quantile mapping, which gives a feature's draws the distribution of its values.

Logarithms are seldom normal. Most have a short upper tail, and a normal one in its place
gives draws that are far too large. So entries are hidden and drawn, and the quantiles of
those draws are mapped to the entries' own. Ranks are kept, and with them the dependence.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..._blocks.block import Block
from ..._floats import share
from ..._model.protocol import Conditional, RowModel, Wrapped, Wrapper
from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array

_FOLDS = 8
_KNOTS = 13  # evenly spaced in normal scores
_TAIL_KNOTS = 3  # whose slope goes on beyond the last
_FEWEST_ENTRIES = 20
_NUDGE = 1e-9  # so that rounding cannot take a pile of zeros below its bound


@stored("quantile_map")
@dataclass(eq=False)
class QuantileMap:
    feature: int
    drawn: Array  # rising
    seen: Array

    def __call__(self, values: Array) -> Array:
        ends, inside = [0, -1], [_TAIL_KNOTS, -1 - _TAIL_KNOTS]
        rise, run = (knots[ends] - knots[inside] for knots in (self.seen, self.drawn))
        # A pile at an end is a bound.
        slopes = share(abs(rise), abs(run)) * (self.seen[ends] != self.seen[[1, -2]])
        beyond = values - np.clip(values, self.drawn[0], self.drawn[-1])
        within = np.interp(values, self.drawn, self.seen)
        return within + beyond * np.where(beyond < 0, *slopes) + _NUDGE


@dataclass(eq=False)
class Mapped(Wrapper):
    maps: list[QuantileMap]

    def condition(self, block: Block) -> Conditional:
        return _MappedDraws(self, block)


class _MappedDraws(Wrapped):
    model: Mapped

    def draw(self, random: RowRandom) -> Array:
        values = self.inner.draw(random)
        for own in self.model.maps:
            values[:, own.feature] = own(values[:, own.feature])
        return values


def fit_maps(
    model: RowModel, block: Block, is_used: Array, repeats: int
) -> list[QuantileMap]:
    """Hide some entries of a dense block in turn. It holds each row ``repeats`` times."""
    values, draws = block.entries.values, np.zeros(block.shape)
    folds = np.add.outer(*map(np.arange, block.shape)) % _FOLDS
    for fold in range(_FOLDS):
        is_hidden = is_used & (folds == fold)
        if is_hidden.any():
            rows = np.flatnonzero(is_hidden.any(axis=1) | model.joins_rows)
            rest = block.without(is_hidden).take(rows)
            own = model.condition(rest).draw(RowRandom.of(fold, rest))
            draws[is_hidden] = own[is_hidden[rows]]
    maps, counts = [], is_used.sum(axis=0) / repeats
    for j in np.flatnonzero(counts >= _FEWEST_ENTRIES).tolist():
        shares = ndtr(ndtri(1 / counts[j]) * np.linspace(1, -1, _KNOTS))
        knots = (np.quantile(own[is_used[:, j], j], shares) for own in (draws, values))
        maps.append(QuantileMap(j, *knots))
    return maps
