"""Matrices that are only ever multiplied, as ``M @ V`` and ``M.T @ U``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._kernels.products import gather, scatter
from .._typing import Array


@dataclass(frozen=True, eq=False)
class Pattern:
    """Positions in compressed rows, with sorted indices."""

    indptr: Array  # int64, from zero
    indices: Array  # int32
    n_columns: int

    @classmethod
    def from_counts(cls, counts: Array, indices: Array, n_columns: int) -> Pattern:
        indptr = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
        return cls(indptr, indices.astype(np.int32, copy=False), n_columns)

    @classmethod
    def from_mask(cls, mask: Array) -> Pattern:
        n_rows, n_columns = mask.shape
        flat = np.flatnonzero(mask)
        starts = np.arange(n_rows + 1, dtype=np.int64) * n_columns
        indptr = np.searchsorted(flat, starts).astype(np.int64, copy=False)
        flat -= np.repeat(starts[:-1], np.diff(indptr))
        return cls(indptr, flat.astype(np.int32), n_columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, self.n_columns

    @property
    def counts(self) -> Array:
        return np.diff(self.indptr)

    def row_numbers(self) -> Array:
        """Return the row of each position."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int64), self.counts)

    def rows(self, start: int, stop: int) -> tuple[Pattern, slice]:
        """Return a range of rows, and where its positions stand in this pattern."""
        indptr = self.indptr[start : stop + 1]
        span = slice(indptr[0], indptr[-1])
        return Pattern(indptr - indptr[0], self.indices[span], self.n_columns), span

    def take(self, rows: Array) -> tuple[Pattern, Array]:
        """Return any rows, and where their positions stand in this pattern."""
        counts = self.counts[rows]
        shift = self.indptr[rows] - (np.cumsum(counts) - counts)
        where = np.arange(counts.sum()) + np.repeat(shift, counts)
        return Pattern.from_counts(counts, self.indices[where], self.n_columns), where

    def select(self, keep: Array) -> Pattern:
        """Return the positions where ``keep`` is true."""
        indptr = np.concatenate([[0], np.cumsum(keep, dtype=np.int64)])[self.indptr]
        return Pattern(indptr, self.indices[keep], self.n_columns)

    def look_up(self, data: Array, wanted: Pattern) -> Array:
        """Return the data at other positions, with zero where none is stored."""
        if np.array_equal(self.indptr, wanted.indptr) and np.array_equal(
            self.indices, wanted.indices
        ):
            return data
        have, want = (p.row_numbers() * p.n_columns + p.indices for p in (self, wanted))
        where = np.searchsorted(have, want)
        found = np.append(have, -1)[where] == want
        out = np.zeros(len(want), data.dtype)
        out[found] = data[where[found]]
        return out

    def transposed(self) -> tuple[Pattern, Array]:
        """Return the transpose, and where its positions stand in this pattern."""
        flipped = self.with_data(np.arange(len(self.indices))).tocsc()
        indptr, indices = flipped.indptr.astype(np.int64), flipped.indices
        pattern = Pattern(indptr, indices.astype(np.int32, copy=False), self.shape[0])
        return pattern, flipped.data

    def with_data(self, data: Array) -> csr_array:
        return csr_array((data, self.indices, self.indptr), shape=self.shape)


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Values on a pattern. Empty ``data`` stands for ones."""

    pattern: Pattern
    data: Array
    flipped: bool = False

    @property
    def T(self) -> SparseMatrix:
        return SparseMatrix(self.pattern, self.data, not self.flipped)

    def __matmul__(self, other: Array) -> Array:
        pattern = self.pattern
        if not self.flipped:
            return gather(pattern.indptr, pattern.indices, self.data, other)
        out = np.zeros((pattern.n_columns, other.shape[1]), self.data.dtype)
        scatter(pattern.indptr, pattern.indices, self.data, other, out)
        return out


@dataclass(frozen=True, eq=False)
class Complement:
    """Ones, but for the few zeros that ``gaps`` marks."""

    gaps: SparseMatrix

    @property
    def T(self) -> Complement:
        return Complement(self.gaps.T)

    def __matmul__(self, other: Array) -> Array:
        missed = self.gaps @ other
        return np.subtract(np.dot(np.ones(len(other)), other), missed, out=missed)


@dataclass(frozen=True, eq=False)
class OuterProduct:
    """``left @ right.T``, never formed."""

    left: Array
    right: Array

    @property
    def T(self) -> OuterProduct:
        return OuterProduct(self.right, self.left)

    def __matmul__(self, other: Array) -> Array:
        return self.left @ (self.right.T @ other)


Matrix = Array | SparseMatrix | Complement | OuterProduct
