"""Random numbers that belong to a row, whichever block or worker it is in.

Each row has a 64-bit key, and its numbers are hashes of that key and a counter, as in the
generator SplitMix64. Nothing has a state, so each use takes a `stream` of its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._blocks.block import Block
from .._hashing import as_uniform, hashed, mixed
from .._typing import Array


@dataclass(frozen=True)
class RowRandom:
    keys: Array  # (n_rows,) of uint64

    @classmethod
    def of(cls, seed: int, raw: Block) -> RowRandom:
        """Key each row by the seed, its values and its position in the call."""
        entries = raw.to_dense().entries.to_dense()
        bits = np.ascontiguousarray(entries.values + 0.0).view(np.uint64)  # no negative 0
        cells = mixed(bits + hashed(np.arange(raw.shape[1]))) * entries.observed
        positions = hashed(np.arange(raw.start, raw.span.stop)) + np.uint64(seed)
        return cls(mixed(cells.sum(axis=1) + mixed(positions)))

    def take(self, rows: Array) -> RowRandom:
        return RowRandom(self.keys[rows])

    def stream(self, number: int) -> RowRandom:
        """Return numbers that are independent of these, and of any other stream's."""
        return RowRandom(mixed(mixed(self.keys) ^ hashed(np.array([number]))))

    def uniform(self, *shape: int) -> Array:
        """Return (n_rows, *shape) numbers strictly between 0 and 1."""
        bits = mixed(self.keys[:, None] + hashed(np.arange(math.prod(shape))))
        return np.maximum(as_uniform(bits), 2.0**-54).reshape(len(self.keys), *shape)

    def normal(self, *shape: int) -> Array:
        return ndtri(self.uniform(*shape))

    def choice(self, odds: Array) -> Array:
        """Draw a position along the last axis, of shape (n,) or (n_rows, n)."""
        totals = np.cumsum(odds, axis=-1)
        return (totals < self.uniform(1) * totals[..., -1:]).sum(axis=1, dtype=np.int64)
