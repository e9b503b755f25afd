"""The likelihood that turns error bars into effective weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..._blocks.block import DENSE_ENTRIES, Block, with_arrays
from ..._model.protocol import Conditional, LeftOut, Wrapped, Wrapper
from ..._storing import stored
from ..._typing import Array


def reweighted(block: Block, floors: Array, typical: Array) -> Block:
    if not block.entries.is_weighted:
        return block
    block = block.spelled_out()
    entries, weights = block.entries, block.entries.weights
    assert weights is not None
    excess = entries.by_column(floors) * (weights / entries.by_column(typical))
    weights = weights * (entries.by_column(1 + floors) / (1 + excess))
    return replace(block, entries=with_arrays(entries, entries.values, weights))


@stored("scatter")
@dataclass(eq=False)
class Scatter(Wrapper):
    floors: Array  # (n_features,)
    typical_weights: Array

    def effective(self, block: Block) -> Block:
        return reweighted(block, self.floors, self.typical_weights)

    def condition(self, block: Block) -> Conditional:
        return _Reweighted(self, block, self.effective(block))

    def most_rows(self, has_zeros: bool) -> int:
        most_rows = super().most_rows(has_zeros)
        spelled_out = max(1, DENSE_ENTRIES // len(self.floors))
        return min(most_rows, spelled_out) if has_zeros else most_rows


class _Reweighted(Wrapped):
    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        return self.inner.left_out(groups, with_std)

    def log_densities(self, groups: Array | None = None) -> Array:
        return self.inner.log_densities(groups)
