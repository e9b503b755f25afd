"""The models that one table is drawn from. They last for one call of `transform`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.block import Block
from ..._blocks.matrices import Pattern
from ..._blocks.terms import Dense
from ..._caching import cached_property
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import Conditional, RowModel, Wrapped, Wrapper, picked
from ..._model.random import RowRandom
from ..._model.truncation import positive_draws
from ..._typing import Array
from ..covariance.rows import Gaussian, Rows

# Beyond it, the drawn regression is noisier than a guess. Such a row is far out, or breaks
# a relation that every training row kept.
_MOST_LEVERAGE = 4.0


def relative(block: Block, features: Array, typical_weights: Array) -> Block:
    """Return some features, with weights that are 1 from the typical one upward."""
    entries = block.to_dense().entries.to_dense()
    weights = entries.weights[:, features]
    if entries.is_weighted:
        weights = np.minimum(weights / typical_weights[features], 1)
    return replace(block, entries=Dense(entries.values[:, features], weights), zeros=None)


@dataclass(eq=False)
class Full(Wrapper):
    """A Gaussian for the gaps of some features. The inner model answers for the rest."""

    features: Array
    gaussian: Gaussian
    n_rows: float  # that it was learned from

    def condition(self, block: Block) -> Conditional:
        return _Gaps(self, block)


class _Gaps(Conditional):
    model: Full

    @cached_property
    def rows(self) -> Rows:
        typical = probabilistic_base(self.model).typical_weights
        return Rows(self.model.gaussian, relative(self.block, self.model.features, typical))

    @cached_property
    def inner(self) -> Conditional:
        return self.model.inner.condition(self.block)

    @cached_property
    def is_own(self) -> Array:
        """Whether the Gaussian answers for each entry."""
        model, expected = self.model, self.rows.expected
        distances = np.einsum("ij,ij->i", expected, expected @ model.gaussian.precision)
        is_own = np.zeros(self.block.shape, bool)
        is_own[:, model.features] = (distances < _MOST_LEVERAGE * model.n_rows)[:, None]
        return is_own

    def _joined(self, own: Array, method: str, *arguments: RowRandom) -> Array:
        if self.is_own.all():
            return own
        spread = np.zeros(self.block.shape)
        spread[:, self.model.features] = own
        return np.where(self.is_own, spread, getattr(self.inner, method)(*arguments))

    def mean(self, at: Pattern | None = None) -> Array:
        return picked(
            self._joined(self.rows.gaussian.mean + self.rows.expected, "mean"), at
        )

    def std(self, at: Pattern | None = None) -> Array:
        variances = self.rows.cavity(everywhere=False).variance
        variances = np.where(variances > 0, variances, self.rows.gaussian.noise)
        return picked(self._joined(np.sqrt(variances), "std"), at)

    def draw(self, random: RowRandom) -> Array:
        normals = random.stream(0).normal(len(self.model.features))
        values = self.rows.gaussian.mean + self.rows.deviations
        for at, features, _, solved in self.rows.batches(roots=True):
            shocks = np.einsum("nij,nj->ni", solved.roots, normals[at, features])
            values[at, features] += shocks - solved.x
        return self._joined(values, "draw", random.stream(1))


@dataclass(eq=False)
class Positive(Wrapper):
    """Keeps draws above their floors, without raising their means as truncation would."""

    floors: Array  # (n_features,), or -inf

    def condition(self, block: Block) -> Conditional:
        return _AboveFloors(self, block)


class _AboveFloors(Wrapped):
    model: Positive

    def draw(self, random: RowRandom) -> Array:
        values, floors = self.inner.draw(random), self.model.floors
        at = np.isfinite(floors) & (self.block.weights_at(None) == 0)
        floors = np.broadcast_to(floors, at.shape)[at]
        heights = values[at] - floors, self.inner.mean()[at] - floors
        values[at] = floors + positive_draws(*heights, self.inner.std()[at])
        return values


@dataclass(eq=False)
class Shifted(Wrapper):
    """Moves fixed local models by the difference that the drawn parameters make.

    They were also shrunk toward the low-rank base, and that is taken back.
    """

    drawn: RowModel
    centre: RowModel
    share: float  # that the fixed models have in the inner one
    shrinkage: float  # of the inner one: 0 at the centre, and 1 at the base

    def condition(self, block: Block) -> Conditional:
        return _Moved(self, block)


class _Moved(Wrapped):
    model: Shifted

    @cached_property
    def shifts(self) -> Array:
        model, block = self.model, self.block
        drawn, centre, base = (
            own.condition(block).mean() for own in (model.drawn, model.centre, model.base)
        )
        return model.share * (drawn - centre) + model.shrinkage * (centre - base)

    def mean(self, at: Pattern | None = None) -> Array:
        return self.inner.mean(at) + picked(self.shifts, at)

    def draw(self, random: RowRandom) -> Array:
        return self.inner.draw(random) + self.shifts
