"""Weighted sums of squares, ``sum w (x - u'v)^2``, over the entries of a row block.

`Dense` and `Sparse` store their entries. `Separable` has an entry everywhere, with
weights and values of rank one, so it costs nothing for each entry. All three answer the
same questions, and every pass is written in terms of those alone.

``U`` has a row for each row of the block and ``V`` one for each column. The last column
of ``V`` is the column's offset, and that of ``U`` is the row's intercept (see `Block`).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._kernels.gram import normal_equations, normal_equations_without
from .._kernels.packed import pack, packed_size, second_moments
from .._kernels.products import entry_products, squared_distance
from .._typing import Array
from .matrices import Complement, Matrix, OuterProduct, Pattern, SparseMatrix

_DISTINCT_SHARE = 0.7  # with more distinct patterns, sharing costs more than it saves
_SMALL = 2**15  # entries; a block this small keeps its other forms, to save time
_LOW_ORDER = 13  # up to here, small or weighted blocks' Gram matrices are one product
_GAP_SHARE = 0.35  # up to here, subtracting the gaps beats a dense product


class NormalEquations(NamedTuple):
    """One system for each row, without its penalty."""

    grams: Array  # (n_rows, packed order)
    rhs: Array  # (n_rows, order)


class Stored(ABC):
    """Entries held in arrays of one shape: ``values``, ``weights`` and what follows."""

    values: Array
    weights: Array | None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def products(self, U: Array, V: Array) -> Array:
        """Return ``u'v`` for each entry."""

    @abstractmethod
    def by_row(self, vector: Array) -> Array:
        """Spread one number for each row over the entries."""

    @abstractmethod
    def by_column(self, vector: Array) -> Array:
        """Spread one number for each column over the entries."""

    @abstractmethod
    def column_totals(self, entries: Array) -> Array:
        """Add up each column."""

    @abstractmethod
    def reduce_rows(self, reduction: np.ufunc, entries: Array) -> Array:
        """Reduce each row, for values that are not negative."""

    @abstractmethod
    def places(self, rows: Array) -> Array:
        """Return the index of some rows' entries."""

    @abstractmethod
    def _matrix(self, entries: Array) -> Matrix: ...

    def weigh(self, entries: Array) -> Array:
        """Multiply by the weights, in place."""
        if self.weights is not None:
            entries *= self.weights
        return entries

    def residuals(self, U: Array, V: Array) -> Array:
        products = self.products(U, V)
        return np.subtract(self.values, products, out=products)

    def weighted_products(self, U: Array, V: Array) -> Matrix:
        return self._matrix(self.weigh(self.products(U, V)))

    def weighted_residuals(self, U: Array, V: Array) -> Matrix:
        return self._matrix(self.weigh(self.residuals(U, V)))

    def weighted_values(self) -> Matrix:
        unweighted = self.weights is None or self.weights.dtype == bool
        return self._matrix(self.values if unweighted else self.values * self.weights)

    def squared_error(self, U: Array, V: Array) -> float:
        return float(self._weighted_squares(U, V).sum())

    def column_errors(self, U: Array, V: Array) -> Array:
        return self.column_totals(self._weighted_squares(U, V))

    def _weighted_squares(self, U: Array, V: Array) -> Array:
        residuals = self.residuals(U, V)
        return self.weigh(np.square(residuals, out=residuals))


@dataclass(eq=False)
class Dense(Stored):
    """Full arrays, zero where an entry is missing. Boolean weights are just a mask."""

    values: Array
    weights: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def is_weighted(self) -> bool:
        return self.weights.dtype != bool

    @property
    def _has_numeric_weights(self) -> bool:
        return self.values.size <= _SMALL or self.is_weighted

    @property
    def numeric_weights(self) -> Array:
        """The weights as numbers, even if they are a mask."""
        if self._has_numeric_weights:
            return self._kept_numeric_weights
        return self.weights.astype(self.values.dtype)

    @cached_property
    def _kept_numeric_weights(self) -> Array:
        return self.weights if self.is_weighted else self.weights.astype(self.values.dtype)

    @property
    def observed(self) -> Array:
        return self.weights != 0 if self.is_weighted else self.weights

    @property
    def counts(self) -> Array:
        observed = self.observed
        if observed.all():
            return np.full(len(observed), observed.shape[1], np.int32)
        return observed.view(np.uint8).sum(axis=1, dtype=np.int32)

    @cached_property
    def gaps(self) -> Pattern:
        return Pattern.from_mask(~self.observed)

    @cached_property
    def T(self) -> Dense:
        return Dense(self.values.T, self.weights.T)

    @cached_property
    def distinct(self) -> tuple[Dense, Array] | None:
        """One row for each pattern of gaps and each row's number, if many repeat."""
        if self.is_weighted:
            return None
        bits = np.ascontiguousarray(np.packbits(self.weights, axis=1))
        keys = bits.view(f"V{bits.shape[1]}").ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) > _DISTINCT_SHARE * len(keys):
            return None
        mask = self.weights[first]
        return Dense(np.broadcast_to(0.0, mask.shape), mask), which

    def rows(self, start: int, stop: int) -> Dense:
        part = Dense(self.values[start:stop], self.weights[start:stop])
        if not self.is_weighted:
            # A slice, where finding them is a scan.
            part.gaps = self.gaps.rows(start, stop)[0]
        return part

    def take(self, rows: Array) -> Dense:
        return Dense(self.values[rows], self.weights[rows])

    def to_dense(self) -> Dense:
        return self

    def to_sparse(self) -> Sparse:
        return self._kept_sparse if self.values.size <= _SMALL else self._sparse()

    @cached_property
    def _kept_sparse(self) -> Sparse:
        return self._sparse()

    def _sparse(self) -> Sparse:
        observed = self.observed
        weights = self.weights[observed] if self.is_weighted else None
        return Sparse(Pattern.from_mask(observed), self.values[observed], weights)

    def products(self, U: Array, V: Array) -> Array:
        dtype = self.values.dtype
        return U.astype(dtype, copy=False) @ V.astype(dtype, copy=False).T

    def by_row(self, vector: Array) -> Array:
        return vector[:, None]

    def by_column(self, vector: Array) -> Array:
        return vector

    @property
    def columns(self) -> slice:
        """The index that `by_column` applies."""
        return slice(None)

    def masked(self, values: Array) -> Array:
        """Put zeros at the gaps, as stored values have them."""
        return values * self.observed

    def column_totals(self, entries: Array) -> Array:
        return np.dot(np.ones(len(entries), self.values.dtype), entries)

    def reduce_rows(self, reduction: np.ufunc, entries: Array) -> Array:
        return reduction.reduce(entries, axis=1, dtype=float)

    def places(self, rows: Array) -> Array:
        return rows

    def _matrix(self, entries: Array) -> Matrix:
        return entries

    def weigh(self, entries: Array) -> Array:
        entries *= self.numeric_weights if self._has_numeric_weights else self.weights
        return entries

    def squared_error(self, U: Array, V: Array) -> float:
        if self.is_weighted or not self.values.flags.c_contiguous:
            return super().squared_error(U, V)
        gaps = self.gaps.indptr, self.gaps.indices
        return squared_distance(*gaps, self.values, self.products(U, V))

    def weight_matrix(self) -> Matrix:
        if self._has_numeric_weights or (
            len(self.gaps.indices) > _GAP_SHARE * self.values.size
        ):
            return self.numeric_weights.astype(float, copy=False)
        return Complement(SparseMatrix(self.gaps, np.empty(0)))

    def normal_equations(self, V: Array, intercept: Array) -> NormalEquations:
        n_rows, n_columns = self.shape
        if self._has_numeric_weights and V.shape[1] <= min(_LOW_ORDER, n_rows):
            return self._equations_by_products(V, intercept)
        if self.is_weighted:
            indptr = np.arange(n_rows + 1, dtype=np.int64) * n_columns
            entries = (np.empty(0, np.int32), self.values.ravel(), self.weights.ravel())
            return NormalEquations(*normal_equations(indptr, *entries, V, intercept))
        gaps = self.gaps.indptr, self.gaps.indices
        return NormalEquations(*normal_equations_without(*gaps, self.values, V, intercept))

    def _equations_by_products(self, V: Array, intercept: Array) -> NormalEquations:
        order = V.shape[1] - 1
        outer, size = second_moments(V).astype(V.dtype, copy=False), packed_size(order)
        rhs, has_offsets = self.weighted_values() @ V[:, :-1], np.count_nonzero(V[:, -1])
        sums = self.numeric_weights @ outer[:, : -1 if has_offsets else size]
        if has_offsets:
            rhs -= intercept[:, None] * sums[:, size:]
        return NormalEquations(sums[:, :size], rhs)


@dataclass(eq=False)
class Sparse(Stored):
    """Entries on a pattern. No weights are weights of one."""

    pattern: Pattern
    values: Array
    weights: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    @property
    def counts(self) -> Array:
        return self.pattern.counts

    @cached_property
    def T(self) -> Sparse:
        return self._subset(*self.pattern.transposed())

    @cached_property
    def distinct(self) -> tuple[Sparse, Array] | None:
        """One row for each pattern of gaps and each row's number, if many repeat."""
        if self.is_weighted:
            return None
        # Rows are matched by a checksum of their columns, and then compared.
        codes = np.random.default_rng(0).random(self.shape[1])
        keys = self.reduce_rows(np.add, self.by_column(codes))
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) > _DISTINCT_SHARE * len(keys):
            return None
        pattern = self.pattern.take(first)[0]
        if not np.array_equal(pattern.take(which)[0].indices, self.pattern.indices):
            return None
        zeros = np.zeros(len(pattern.indices), self.values.dtype)
        return Sparse(pattern, zeros, None), which

    def transposition(self) -> tuple[Pattern, Array]:
        """Return the pattern's transpose, and where its positions stand here."""
        return (
            self._kept_transposition
            if self.values.size <= _SMALL
            else self.pattern.transposed()
        )

    @cached_property
    def _kept_transposition(self) -> tuple[Pattern, Array]:
        return self.pattern.transposed()

    def _subset(self, pattern: Pattern, where: Array | slice) -> Sparse:
        weights = None if self.weights is None else self.weights[where]
        return Sparse(pattern, self.values[where], weights)

    def rows(self, start: int, stop: int) -> Sparse:
        return self._subset(*self.pattern.rows(start, stop))

    def take(self, rows: Array) -> Sparse:
        return self._subset(*self.pattern.take(rows))

    def select(self, keep: Array) -> Sparse:
        return self._subset(self.pattern.select(keep), keep)

    def entry_weights(self) -> Array:
        return np.ones_like(self.values) if self.weights is None else self.weights

    def to_dense(self) -> Dense:
        at = self.pattern.row_numbers(), self.pattern.indices
        values = np.zeros(self.shape, self.values.dtype)
        weights = np.zeros(self.shape, values.dtype if self.is_weighted else bool)
        values[at] = self.values
        weights[at] = True if self.weights is None else self.weights
        return Dense(values, weights)

    def to_sparse(self) -> Sparse:
        return self

    def products(self, U: Array, V: Array) -> Array:
        U = U.astype(self.values.dtype, copy=False)
        return entry_products(self.pattern.indptr, self.pattern.indices, U, V)

    def by_row(self, vector: Array) -> Array:
        return np.repeat(vector, self.counts)

    def by_column(self, vector: Array) -> Array:
        return vector.take(self.pattern.indices)

    @property
    def columns(self) -> Array:
        return self.pattern.indices

    def masked(self, values: Array) -> Array:
        return values

    def column_totals(self, entries: Array) -> Array:
        totals = np.bincount(self.pattern.indices, entries, self.shape[1])
        return totals.astype(float, copy=False)  # integers when there are no entries

    def reduce_rows(self, reduction: np.ufunc, entries: Array) -> Array:
        reduced = reduction.reduceat(np.append(entries, 0.0), self.pattern.indptr[:-1])
        return reduced * (self.counts > 0)

    def places(self, rows: Array) -> Array:
        return self.pattern.take(rows)[1]

    def _matrix(self, entries: Array) -> Matrix:
        return SparseMatrix(self.pattern, entries)

    def kernel_weights(self) -> Array:
        """Return the weights as kernels take them: empty for weights of one."""
        return self.values[:0] if self.weights is None else self.weights

    def weight_matrix(self) -> Matrix:
        return self._matrix(self.kernel_weights())

    def normal_equations(self, V: Array, intercept: Array) -> NormalEquations:
        indptr, indices = self.pattern.indptr, self.pattern.indices
        weights = self.kernel_weights()
        return NormalEquations(
            *normal_equations(indptr, indices, self.values, weights, V, intercept)
        )


@dataclass(frozen=True, eq=False)
class Separable:
    """Every entry, with weights and values that are outer products of two vectors."""

    row_weights: Array
    column_weights: Array
    row_values: Array
    column_values: Array

    @property
    def T(self) -> Separable:
        return Separable(
            self.column_weights, self.row_weights, self.column_values, self.row_values
        )

    def take(self, rows: Array | slice) -> Separable:
        weights, values = self.row_weights[rows], self.row_values[rows]
        return Separable(weights, self.column_weights, values, self.column_values)

    def rows(self, start: int, stop: int) -> Separable:
        return self.take(slice(start, stop))

    def cancelled_on(self, pattern: Pattern) -> Sparse:
        """Return the term that takes this one out again at some positions."""
        rows, columns = pattern.row_numbers(), pattern.indices
        values = self.row_values[rows] * self.column_values[columns]
        weights = self.row_weights[rows] * self.column_weights[columns]
        return Sparse(pattern, values, -weights)

    def _residual_factors(self, U: Array, V: Array) -> tuple[Array, Array]:
        left = np.column_stack([self.row_values, -U])
        return left, np.column_stack([self.column_values, V])

    def weighted_products(self, U: Array, V: Array) -> Matrix:
        left = self.row_weights[:, None] * U
        return OuterProduct(left, self.column_weights[:, None] * V)

    def weighted_residuals(self, U: Array, V: Array) -> Matrix:
        return self.weighted_products(*self._residual_factors(U, V))

    def weighted_values(self) -> Matrix:
        left, right = self.row_values[:, None], self.column_values[:, None]
        return self.weighted_products(left, right)

    def weight_matrix(self) -> Matrix:
        return OuterProduct(self.row_weights[:, None], self.column_weights[:, None])

    def squared_error(self, U: Array, V: Array) -> float:
        return float(self.column_errors(U, V).sum())

    def column_errors(self, U: Array, V: Array) -> Array:
        left, right = self._residual_factors(U, V)
        gram = (left.T * self.row_weights) @ left
        return self.column_weights * ((right @ gram) * right).sum(axis=1)

    def normal_equations(self, V: Array, intercept: Array) -> NormalEquations:
        weighted = V[:, :-1].T * self.column_weights
        gram = weighted @ V
        rhs = np.outer(self.row_values, weighted @ self.column_values)
        rhs -= np.outer(intercept, gram[:, -1])
        weights = self.row_weights[:, None]
        return NormalEquations(weights * pack(gram[:, :-1]), weights * rhs)


Entries = Dense | Sparse
Term = Dense | Sparse | Separable
