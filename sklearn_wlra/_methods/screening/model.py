"""Finding the wild entries of a block."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.block import Block
from ..._blocks.ranges import OrdinaryRange
from ..._blocks.terms import Entries, Sparse
from ..._caching import cached_property
from ..._model.probabilistic import ProbabilisticModel
from ..._model.protocol import Conditional, Doubt, Filtered, Wrapper
from ..._storing import stored
from ..._typing import Array

_AGREEMENT = 4.0  # the row follows an entry that it predicts within this factor
_MOST_ROUNDS = 20  # each sets aside one entry of a row
_MESSAGE = (
    "Features {features} have wild entries: they lie far outside the training values, and "
    "the rest of their rows does not follow. They are not used to predict other entries. "
    "Check their units."
)


@stored("screened")
@dataclass(eq=False)
class Screened(Wrapper):
    ordinary: OrdinaryRange
    typical_weights: Array

    def condition(self, block: Block) -> Conditional:
        if (self._excess(block.entries) > 1).any():
            listed = replace(block, entries=block.entries.to_sparse())
            if (is_wild := self._wild_entries(listed)).any():
                return _WithoutWild(self, listed, is_wild)
        return Filtered(self, block, None)

    @cached_property
    def _is_explained(self) -> Array:
        """Whether each feature has more signal than noise, as far as the base knows."""
        base = self.base
        if not isinstance(base, ProbabilisticModel):
            return np.ones(len(self.typical_weights), bool)
        return base.signal_variances > base.noise(0)

    def _excess(self, entries: Entries) -> Array:
        """Return how far out each entry is, with 1 at the limit. Error bars excuse some."""
        excess = np.abs(entries.values - entries.by_column(self.ordinary.middle))
        excess /= entries.by_column(self.ordinary.reach)
        if entries.weights is None or not entries.is_weighted:
            return entries.weigh(excess)
        relative = entries.weights / entries.by_column(self.typical_weights)
        return excess * np.sqrt(np.minimum(relative, 1))

    def _wild_entries(self, block: Block) -> Array:
        """Set aside the worst entry of each row in turn. The block is sparse."""
        entries = block.entries.to_sparse()
        excess, is_wild = self._excess(entries), np.zeros(len(entries.values), bool)
        rows, features = entries.pattern.row_numbers(), entries.pattern.indices
        n_far = np.bincount(rows[excess > 1], minlength=block.shape[0])
        is_trend = 2 * n_far > block.counts
        # An entry that is alone in its row stands only if the model explains its feature.
        is_trend[rows[(n_far[rows] == 1) & ~self._is_explained[features]]] = False
        suspects = np.flatnonzero((n_far > 0) & ~is_trend)
        for _ in range(_MOST_ROUNDS):
            if not len(suspects):
                break
            where = entries.places(suspects)
            rest = block.take(suspects).without(is_wild[where])
            where = where[~is_wild[where]]
            wild = where[(excess[where] > 1) & ~self._is_followed(rest)]
            wild = wild[np.argsort(-excess[wild], kind="stable")]
            suspects, worst = np.unique(rows[wild], return_index=True)
            is_wild[wild[worst]] = True
        return is_wild

    def _is_followed(self, block: Block) -> Array:
        """Tell, for each entry, whether the rest of its row predicts its deviation."""
        conditional = self.base.condition(block)
        entries: Sparse = conditional.entries
        deviations = entries.values - entries.by_column(self.ordinary.middle)
        predicted = (deviations - conditional.left_out().errors) * np.sign(deviations)
        size = np.abs(deviations)
        return (predicted > size / _AGREEMENT) & (predicted < size * _AGREEMENT)


class _WithoutWild(Filtered):
    def doubts(self) -> Iterator[Doubt]:
        yield Doubt(_MESSAGE, np.unique(self.entries.pattern.indices[self.is_dropped]))
        yield from super().doubts()
