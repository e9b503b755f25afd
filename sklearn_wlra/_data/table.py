"""Reading row blocks out of a matrix and its weights.

This is where an entry is found to be observed or missing. Values are checked block by
block as they are read, so a memory map is never copied or masked as a whole.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._blocks.block import DENSE_SHARE, Block, Zeros
from .._blocks.matrices import Pattern
from .._blocks.terms import Dense, Separable, Sparse
from .._typing import Array, CheckedMatrix
from .sparse import slice_rows

_BLOCK_ENTRIES = 2**17  # a block and its temporaries stay in cache
_LARGEST_DENSE_BLOCK = 2**21
# A large table gets larger blocks, so that its threads wait for the GIL less often.
_ENOUGH_BLOCKS, _MOST_GROWTH = 32, 4
_FEWEST_ROWS, _FEWEST_IN_COLUMN = 256, 8  # entries of each column: dense, and sparse
_ROW_COST = 4  # of solving a row, in entries


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays or canonical CSR. Weights are 2-D and may broadcast."""

    values: CheckedMatrix
    weights: CheckedMatrix = None
    sample_weight: Array | None = None
    markers: tuple[float, ...] = ()  # of gaps, besides NaN
    unstored_are_zeros: bool = False
    first_row: int = 0
    transposed: bool = False
    is_masked: bool = False  # the weights only say which entries are observed
    limits: Array | None = None  # these two are as in `Block`, and in memory
    keys: Array | None = None

    @property
    def T(self) -> Table:
        def flip(matrix: CheckedMatrix) -> Any:
            return matrix.T.tocsr() if issparse(matrix) else matrix.T

        weights = None if self.weights is None else flip(self.weights)
        return replace(self, values=flip(self.values), weights=weights, transposed=True)

    @property
    def _stored(self) -> Any:
        """The sparse matrix whose pattern holds the entries, if there is one."""
        if not issparse(self.values):
            return None
        if not self.unstored_are_zeros or self.weights is None:
            return self.values
        if issparse(self.weights):
            return self.weights
        return self.values if 1 in self.weights.shape else None

    def spans(
        self, most_rows: int | None = None, in_memory: bool = False
    ) -> list[tuple[int, int]]:
        """Cut the rows into blocks of like cost, whatever the number of threads.

        Sums over a block have a row for each column, so a block holds enough entries
        for each column to outweigh them.
        """
        (n_rows, n_columns), stored = self.values.shape, self._stored
        if stored is None:
            size = min(max(_BLOCK_ENTRIES, _FEWEST_ROWS * n_columns), _LARGEST_DENSE_BLOCK)
            cost = n_rows * n_columns
            if in_memory:
                size = max(size, min(cost // _ENOUGH_BLOCKS, _MOST_GROWTH * _BLOCK_ENTRIES))
        else:
            size = max(_BLOCK_ENTRIES, _FEWEST_IN_COLUMN * n_columns)
            cost = stored.nnz + _ROW_COST * n_rows
        count = -(-cost // size)
        count = min(count + count % 2 if count > 2 else count, n_rows)
        if stored is None:
            cuts = np.linspace(0, n_rows, count + 1).astype(int)
        else:
            costs = stored.indptr + _ROW_COST * np.arange(n_rows + 1, dtype=np.int64)
            cuts = np.unique(np.searchsorted(costs, np.linspace(0, cost, count + 1)))
        spans: list[tuple[int, int]] = []
        for start, stop in pairwise(cuts.tolist()):
            pieces = -(-(stop - start) // (most_rows or n_rows))
            spans += pairwise(np.linspace(start, stop, pieces + 1).astype(int).tolist())
        return spans

    def read(self, span: tuple[int, int]) -> Block:
        """Return some rows in float64 and in the caller's units."""
        block, rows = self._read_entries(span), slice(*span)
        if self.limits is not None and not self.transposed:
            block.limits = self.limits[:, rows]
        if self.keys is not None and not self.transposed:
            block.keys = self.keys[rows]
        return block

    def _read_entries(self, span: tuple[int, int]) -> Block:
        start, stop = span
        intercept, counted = np.ones(stop - start), None
        if self.sample_weight is not None and self.transposed:
            counted = self.sample_weight[None, :] > 0
        elif self.sample_weight is not None:
            intercept = np.sqrt(self.sample_weight[start:stop])
            counted = intercept[:, None] > 0
        weights = self.weights
        if weights is not None and weights.shape[0] != 1 and not issparse(weights):
            weights = weights[start:stop]

        stored, first = self._stored, self.first_row + start
        if stored is None:
            return Block(self._read_dense(span, weights, counted), intercept, first)
        pattern = slice_rows(stored, start, stop)[0]
        with_zeros = self.unstored_are_zeros and not issparse(weights)
        if with_zeros and len(pattern.indices) > DENSE_SHARE * math.prod(pattern.shape):
            return Block(self._read_dense(span, weights, counted), intercept, first)
        entries, observed = self._read_sparse(span, pattern, weights, counted)
        zeros = None
        if with_zeros:
            is_mask = self.is_masked and weights is not None
            everywhere = _unstored(
                pattern, _filled(weights) > 0 if is_mask else weights, counted
            )
            zeros = Zeros(everywhere, pattern, pattern.select(~observed))
        return Block(entries, intercept, first, zeros)

    def _read_dense(
        self, span: tuple[int, int], weights: CheckedMatrix, counted: Array | None
    ) -> Dense:
        values = self.values[slice(*span)]
        if issparse(values):
            values = values.toarray()
        if issparse(weights):
            weights = weights[slice(*span)].toarray()
        values, weights, observed = self._classify(values, weights, counted)
        if not observed.all():
            values = (values.view(np.int64) * observed).view(float)  # where, with no branch
        if weights is None:
            return Dense(values, observed)
        return Dense(values, np.where(observed, weights, 0.0))

    def _read_sparse(
        self,
        span: tuple[int, int],
        pattern: Pattern,
        weights: CheckedMatrix,
        counted: Array | None,
    ) -> tuple[Sparse, Array]:
        values = Pattern.look_up(*slice_rows(self.values, *span), pattern)
        if issparse(weights):
            weights = Pattern.look_up(*slice_rows(weights, *span), pattern)
        elif weights is not None:
            weights = _at(_filled(weights), pattern)
        if counted is not None:
            counted = _at(counted, pattern)
        values, weights, observed = self._classify(values, weights, counted)
        entries = Sparse(pattern, values, weights)
        return entries if observed.all() else entries.select(observed), observed

    def _classify(
        self, values: Array, weights: Array | None, counted: Array | None
    ) -> tuple[Array, Array | None, Array]:
        """Return values and weights as plain float64, and which entries are observed."""
        mask, raw = np.ma.getmask(values), np.ma.getdata(values, subok=False)
        values = np.ascontiguousarray(raw, float)
        is_finite = np.isfinite(np.vdot(values, values))  # one fast pass, if it is so
        observed = np.ones(values.shape, bool) if is_finite else values == values
        if mask is not np.ma.nomask:
            observed &= ~mask
        for marker in self.markers:
            observed &= raw != marker
        if counted is not None:
            observed &= counted
        if weights is not None:
            weights = _filled(weights)
            _check_weights(weights, observed)
            observed &= weights > 0
        if not is_finite and (np.isinf(values) & observed).any():
            raise ValueError(
                "X contains infinity at an observed entry. Mark such entries as "
                "missing, with NaN or a weight of zero."
            )
        return values, None if self.is_masked else weights, observed


def _check_weights(weights: Array, observed: Array | bool) -> None:
    if weights.size == 0 or 0 <= weights.min() <= weights.max() < np.inf:
        return
    if (weights < 0).any():
        raise ValueError(
            "weights must not be negative. They multiply squared residuals: use "
            "1 / sigma**2, and 0 for a missing entry."
        )
    if np.isinf(weights).any():
        raise ValueError(
            "weights must not be infinite, as a sigma of zero makes them. Use a large "
            "finite weight for an exact value, and 0 for a missing entry."
        )
    if (np.isnan(weights) & observed).any():
        raise ValueError(
            "weights contains NaN at an observed entry of X. Give the entry a weight, "
            "or 0 to mark it as missing."
        )


def _filled(weights: Array) -> Array:
    """Return plain float64 weights, with zero for masked ones."""
    return np.asarray(np.ma.filled(weights, 0), float)


def _at(array: Array, pattern: Pattern) -> Array:
    return np.broadcast_to(array, pattern.shape)[pattern.row_numbers(), pattern.indices]


def _unstored(stored: Pattern, weights: CheckedMatrix, counted: Array | None) -> Separable:
    """Return the term of zeros, from weights that vary along one axis at most."""
    n_rows, n_columns = stored.shape
    # Leaving out full rows and columns spares a cancellation against a large offset.
    rows = (stored.counts < n_columns).astype(float)
    columns = (np.bincount(stored.indices, minlength=n_columns) < n_rows).astype(float)
    for factor in (weights, counted):
        if factor is not None:
            side = columns if factor.shape[1] > 1 else rows
            factor = _filled(factor).ravel()
            _check_weights(factor, side > 0)
            side *= np.nan_to_num(factor)
    return Separable(rows, columns, np.zeros(n_rows), np.zeros(n_columns))
