"""Assembly of the reduced curvature.

A row adds a scalar times a symmetric matrix to the block of each pair of its columns.
Both the pairs and the matrices are packed, so a quarter of the elements are touched.
Sparse rows add to their own pairs. For dense rows the sum is one matrix product.
"""

import math

import numpy as np

from ...._kernels.jit import kernel
from ...._kernels.packed import packed_size, positions
from ...._kernels.simd import (
    broadcast,
    fma,
    item,
    lanes,
    load,
    load_first,
    padded,
    scratch,
    splat,
    store,
    store_first,
    whole_vectors,
)
from ...._typing import Array


def add_pairs(
    indptr: Array,
    by_column: tuple[Array, Array],
    indices: Array,
    diagonal: Array,
    Z: Array,
    outers: Array,
    out: Array,
) -> None:
    """Add ``([i = j] diagonal_i - z_i'z_j) outers[row]`` to ``out[pair(i, j)]``.

    ``diagonal`` and ``Z`` have a row for each stored entry. ``by_column`` lists the
    entries and their rows column by column, an order that keeps the blocks being summed
    in cache. Indices must be sorted, and ``out`` must be `padded`.
    """
    scalars = scratch("scalars", (math.isqrt(2 * len(out)) + 16,), out.dtype)  # for one row
    Z, outers = np.ascontiguousarray(Z.T), padded(outers, out.dtype)
    _add_pairs(indptr, by_column, indices, diagonal, Z, outers, scalars, out)


@kernel
def _add_pairs(
    indptr: Array,
    by_column: tuple[Array, Array],
    indices: Array,
    diagonal: Array,
    Z: Array,
    outers: Array,
    scalars: Array,
    out: Array,
) -> None:
    entries, rows = by_column
    depth, n_entries = Z.shape
    width, step = out.shape[1], lanes(out)
    for n in range(n_entries):
        entry, row = entries[n], rows[n]
        first = indptr[row]
        count = entry - first + 1
        for t in range(0, count, step):
            dots = splat(Z, 0)
            for d in range(depth):
                others = load_first(Z, d * n_entries + first + t, count - t)
                dots = fma(broadcast(Z, d * n_entries + entry), others, dots)
            store(scalars, t, splat(Z, 0) - dots)
        scalars[count - 1] += diagonal[entry]
        i = np.intp(indices[entry])
        for j in range(0, width, step):
            matrix, start = load(outers, row * width + j), i * (i + 1) // 2 * width + j
            for t in range(count):
                at = start + item(indices, first + t) * width
                store(out, at, fma(broadcast(scalars, t), matrix, load(out, at)))


def pair_scalars(weights: Array, roots: Array, V: Array) -> Array:
    """Return each row's packed ``[i = j] w_i - z_i'z_j``, for ``z_i = w_i R'a_i``."""
    (n_rows, n_columns), order = weights.shape, roots.shape[1]
    out = np.empty((n_rows, packed_size(n_columns)))
    Z = scratch("whitened", (order, whole_vectors(n_columns, float)), out.dtype)
    design = np.ascontiguousarray(V[:, :order].T, float)
    _pair_scalars(np.ascontiguousarray(weights, float), roots, design, Z, out)
    return out


@kernel
def _pair_scalars(
    weights: Array, roots: Array, design: Array, Z: Array, out: Array
) -> None:
    (order, n_columns), stride, step = design.shape, Z.shape[1], lanes(Z)
    for row in range(len(weights)):
        for j in range(0, n_columns, step):
            w = load_first(weights, row * n_columns + j, n_columns - j)
            for d in range(order):
                z = splat(Z, 0)
                for i in range(order):
                    a = load_first(design, i * n_columns + j, n_columns - j)
                    z = fma(broadcast(roots, (row * order + i) * order + d), a, z)
                store(Z, d * stride + j, z * w)
        at = row * out.shape[1]
        for i in range(n_columns):
            for j in range(0, i + 1, step):
                dots = splat(Z, 0)
                for d in range(order):
                    dots = fma(broadcast(Z, d * stride + i), load(Z, d * stride + j), dots)
                store_first(out, at + j, i + 1 - j, splat(Z, 0) - dots)
            at += i + 1
        for i in range(n_columns):
            out[row, i * (i + 3) // 2] += weights[row, i]


def unpack_pairs(pairs: Array, n_columns: int, order: int) -> Array:
    """Expand packed blocks into the full matrix, indexed by (column, coordinate)."""
    out = np.empty((n_columns * order, n_columns * order))
    _unpack_pairs(pairs, positions(order), out)
    return out


@kernel
def _unpack_pairs(pairs: Array, where: Array, out: Array) -> None:
    order = len(where)
    n_columns = len(out) // order
    for i in range(n_columns):
        for j in range(n_columns):
            high = max(i, j)
            pair = high * (high + 1) // 2 + min(i, j)
            for a in range(order):
                for b in range(order):
                    out[i * order + a, j * order + b] = pairs[pair, where[a, b]]


def add_cross_terms(
    indptr: Array, indices: Array, errors: Array, U: Array, Z: Array, out: Array
) -> None:
    """Add ``errors_j U[row] z_i'`` to the block ``out[i, j]`` of each pair."""
    outer = np.empty((U.shape[1], Z.shape[1]))
    U, Z = np.ascontiguousarray(U), np.ascontiguousarray(Z)
    _add_cross_terms(indptr, indices, errors, U, Z, outer, out)


@kernel
def _add_cross_terms(
    indptr: Array,
    indices: Array,
    errors: Array,
    U: Array,
    Z: Array,
    outer: Array,
    out: Array,
) -> None:
    n_columns, width = len(out), outer.size
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            for a in range(U.shape[1]):
                for b in range(Z.shape[1]):
                    outer[a, b] = U[row, a] * Z[entry, b]
            for j in range(0, width, lanes(out)):
                matrix = load_first(outer, j, width - j)
                for other in range(indptr[row], indptr[row + 1]):
                    at = (indices[entry] * n_columns + indices[other]) * width + j
                    block = load_first(out, at, width - j)
                    block = fma(broadcast(errors, other), matrix, block)
                    store_first(out, at, width - j, block)
