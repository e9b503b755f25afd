"""A range of rows, and the terms that it adds to the objective."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._kernels.packed import packed_size
from .._typing import Array
from .matrices import Pattern
from .terms import Dense, Entries, Separable, Sparse, Term

DENSE_ENTRIES = 2**20  # the most that are spelled out in full at once: 8 MB
DENSE_SHARE = 0.5  # blocks with more of their entries observed are held dense


class Zeros(NamedTuple):
    """Observed zeros at every position that a sparse matrix does not store."""

    everywhere: Separable
    stored: Pattern
    gaps: Pattern  # stored, but missing


class Part(NamedTuple):
    """A term of the objective, and whether it sees the offsets."""

    term: Term
    has_offsets: bool = True

    def view(self, V: Array, rank: int) -> Array:
        """Blank the coordinates that this term does not see."""
        return V if self.has_offsets else V * (np.arange(V.shape[1]) < rank)


@dataclass(eq=False)
class Block:
    """The observed entries of some rows.

    A sample of weight ``s`` is held multiplied by the root of ``s``, as in weighted
    regression. Its scores scale alike, so the fit and the penalty both count ``s`` times.
    The ``intercept``, which multiplies the offsets and would be 1, is then that root.
    """

    entries: Entries
    intercept: Array  # (n_rows,)
    start: int = 0  # the number of its first row
    zeros: Zeros | None = None
    # (2, n_rows, n_columns): the interval in which a gap is known to lie, if it is finite
    limits: Array | None = None
    keys: Array | None = None  # (n_rows, ...): what relates the rows to each other
    _parts: dict[float, list[Part]] = field(default_factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    @property
    def span(self) -> slice:
        """Where these rows stand among all."""
        return slice(self.start, self.start + self.shape[0])

    def __sizeof__(self) -> int:
        """Let Dask see what it would cost to move the block to another worker."""
        values, weights = self.entries.values, self.entries.weights
        return values.nbytes + (4 * values.size if weights is None else weights.nbytes)

    @cached_property
    def counts(self) -> Array:
        """The number of observed entries in each row."""
        if self.zeros is None:
            return self.entries.counts
        everywhere, stored, _ = self.zeros
        has_weight = everywhere.column_weights > 0
        unstored = has_weight.sum() - stored.select(has_weight[stored.indices]).counts
        return self.entries.counts + unstored * (everywhere.row_weights > 0)

    def parts(self, missing_weight: float = 0.0) -> list[Part]:
        """Return the terms whose sum is this block's loss.

        What holds at nearly every position is a separable term, less a sparse one where
        it does not hold. Either way the cost follows the stored entries.
        """
        if missing_weight not in self._parts:
            parts = [Part(self.entries)]
            if self.zeros is not None:
                everywhere, stored, _ = self.zeros
                parts += [Part(everywhere), Part(everywhere.cancelled_on(stored))]
            if missing_weight > 0:
                parts += [Part(term, False) for term in self.gap_terms(missing_weight)]
            self._parts[missing_weight] = parts
        return self._parts[missing_weight]

    def gap_terms(self, weight: float = 1.0) -> list[Term]:
        """Return terms that put a zero of this weight at each missing entry."""
        if self.zeros is not None:
            gaps = self.zeros.gaps
        elif isinstance(self.entries, Dense):
            gaps = self.entries.gaps
        else:
            n, p = self.shape
            pull = Separable(np.full(n, weight), np.ones(p), np.zeros(n), np.zeros(p))
            return [pull, pull.cancelled_on(self.entries.pattern)]
        size = len(gaps.indices)
        return [Sparse(gaps, np.zeros(size), np.full(size, weight))]

    def take(self, rows: Array) -> Block:
        zeros = self.zeros
        if zeros is not None:
            stored, gaps = zeros.stored.take(rows)[0], zeros.gaps.take(rows)[0]
            zeros = Zeros(zeros.everywhere.take(rows), stored, gaps)
        limits = None if self.limits is None else self.limits[:, rows]
        keys = None if self.keys is None else self.keys[rows]
        entries = self.entries.take(rows)
        return Block(entries, self.intercept[rows], self.start, zeros, limits, keys)

    def to_dense(self) -> Block:
        """Spell out every entry, the unstored zeros included."""
        entries = self.entries.to_dense()
        if self.zeros is not None:
            everywhere, stored, _ = self.zeros
            weights = np.outer(everywhere.row_weights, everywhere.column_weights)
            weights[stored.row_numbers(), stored.indices] = 0
            zeros = np.outer(everywhere.row_values, everywhere.column_values)
            values = np.where(weights > 0, zeros, entries.values)
            weights += entries.weights
            entries = Dense(values, weights if entries.is_weighted else weights > 0)
        return replace(self, entries=entries, zeros=None)

    @property
    def divisors(self) -> Array:
        """What takes each row back to one copy: its intercept, or 1 if it has no weight."""
        return np.where(self.intercept > 0, self.intercept, 1)

    def without(self, is_dropped: Array) -> Block:
        """Make gaps of some entries. The mask is shaped like the stored values."""
        entries, is_kept = self.entries, ~is_dropped
        if isinstance(entries, Dense):
            kept = Dense(entries.values * is_kept, entries.weights * is_kept)
            return replace(self, entries=kept)
        return replace(self, entries=entries.select(is_kept))

    def listed(self, values: Array) -> Array:
        """Turn an array shaped like the stored values into a list, row after row."""
        return values[self.entries.observed] if isinstance(self.entries, Dense) else values

    def weights_at(self, at: Pattern | None) -> Array:
        """Return the weights at some positions, or at all. Those of the gaps are zero."""
        if at is None:
            return self.to_dense().entries.to_dense().weights
        entries = self.entries.to_sparse()
        weights = entries.pattern.look_up(entries.entry_weights(), at)
        if self.zeros is None:
            return weights
        everywhere, stored, _ = self.zeros
        is_stored = stored.look_up(np.ones(len(stored.indices), bool), at)
        return np.where(is_stored, weights, -everywhere.cancelled_on(at).entry_weights())

    def spelled_out(self) -> Block:
        """Store the unstored zeros, if there are any."""
        return self if self.zeros is None else self.to_dense()

    def compact(self) -> Block:
        """Choose dense or sparse storage from the share of entries observed."""
        if self.zeros is not None:
            return self
        n_rows, n_columns = self.shape
        if self.counts.sum() > DENSE_SHARE * n_rows * n_columns:
            return replace(self, entries=self.entries.to_dense())
        return replace(self, entries=self.entries.to_sparse())

    def astype(self, dtype: type) -> Block:
        """Change the precision of the stored entries."""
        entries = self.entries
        weights = entries.weights
        if weights is not None and entries.is_weighted:
            weights = weights.astype(dtype, copy=False)
        values: Array = entries.values.astype(dtype, copy=False)
        return replace(self, entries=with_arrays(entries, values, weights))


def with_arrays(entries: Entries, values: Array, weights: Array | None) -> Entries:
    """Return entries at the same positions, with other values and weights."""
    if isinstance(entries, Sparse):
        return Sparse(entries.pattern, values, weights)
    return Dense(values, entries.weights if weights is None else weights)


def rows_per_block(n_columns: int, width: int) -> int:
    """Bound a block's covariances, yet let it outweigh its sums for each column."""
    return max(2 * n_columns, DENSE_ENTRIES // packed_size(width), 16)


def spans(length: int, step: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into pieces of ``step``; there is always at least one."""
    step = max(step, 1)
    return [(at, min(at + step, length)) for at in range(0, max(length, 1), step)]
