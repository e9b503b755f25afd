"""A few conjugate gradient steps on each row's least-squares problem, from a warm start.

A step costs O(entries x rank) where the exact solve costs O(entries x rank^2 + rank^3).
The residual of each entry is carried along, so the objective comes for nothing.
"""

import numpy as np

from ...._kernels.jit import helper, kernel
from ...._kernels.simd import (
    broadcast,
    fma,
    item,
    lanes,
    load,
    load_first,
    padded,
    prefetch,
    splat,
    store,
    store_first,
    total,
    totals,
)
from ...._typing import Array

_SEGMENT = 32  # entries whose factors stay in the first cache


def refine(
    rows: tuple[Array, ...],
    V: Array,
    U: Array,
    constants: Array,
    steps: int,
    stretch: float,
) -> float:
    """Improve ``U`` in place, and return the objective of its rows.

    ``rows`` holds indptr, indices, values and weights, and the arrays are `padded`. The
    rows of ``constants`` give each coordinate's penalty, 1 if it is free, and its mean
    square in ``V``, which preconditions. The change is multiplied by ``stretch``.
    """
    dtype, stride = V.dtype, V.shape[1]
    vectors = tuple(padded(np.zeros((3, stride)), dtype))
    longest = np.diff(rows[0]).max(initial=0) + 2 * stride
    scalars = tuple(padded(np.zeros((4, longest)), dtype))
    offsets = np.zeros(longest, np.intp)  # stale ones pad a row to a multiple of four
    return _refine(rows, V, U, tuple(constants), vectors, scalars, offsets, steps, stretch)


@helper
def _multiply(V: Array, offsets: Array, count: int, vector: Array, out: Array) -> None:
    """Multiply the rows of V at ``offsets`` by a vector, four at a time."""
    for t in range(0, count, 4):
        a0, a1 = item(offsets, t), item(offsets, t + 1)
        a2, a3 = item(offsets, t + 2), item(offsets, t + 3)
        s0 = s1 = s2 = s3 = splat(V, 0)
        for j in range(0, V.shape[1], lanes(V)):
            v = load(vector, j)
            s0, s1 = fma(load(V, a0 + j), v, s0), fma(load(V, a1 + j), v, s1)
            s2, s3 = fma(load(V, a2 + j), v, s2), fma(load(V, a3 + j), v, s3)
        store(out, t, totals(s0, s1, s2, s3))


@helper
def _add_transposed(
    V: Array, offsets: Array, count: int, scalars: Array, out: Array
) -> None:
    """Add a combination of those rows to ``out``; three zeros must follow the scalars."""
    for start in range(0, count, _SEGMENT):
        for j in range(0, V.shape[1], lanes(V)):
            s0, s1 = load(out, j), splat(V, 0)
            s2 = s3 = s1
            for t in range(start, min(start + _SEGMENT, count), 4):
                s0 = fma(load(V, item(offsets, t) + j), broadcast(scalars, t), s0)
                s1 = fma(load(V, item(offsets, t + 1) + j), broadcast(scalars, t + 1), s1)
                s2 = fma(load(V, item(offsets, t + 2) + j), broadcast(scalars, t + 2), s2)
                s3 = fma(load(V, item(offsets, t + 3) + j), broadcast(scalars, t + 3), s3)
            store(out, j, (s0 + s1) + (s2 + s3))


@helper
def _locate(V: Array, indices: Array, first: int, count: int, offsets: Array) -> None:
    """Note where a row's factors start, and fetch the next row's while this is solved."""
    stride = V.shape[1]
    for t in range(count):
        offsets[np.uintp(t)] = item(indices, first + t) * stride
    for entry in range(first + count, min(first + count + min(count, 256), len(indices))):
        for j in range(0, min(stride, 4 * lanes(V)), lanes(V)):
            prefetch(V, item(indices, entry) * stride + j)


@kernel
def _refine(
    rows: tuple[Array, ...],
    V: Array,
    U: Array,
    constants: tuple[Array, ...],
    vectors: tuple[Array, ...],
    scalars: tuple[Array, ...],
    offsets: Array,
    steps: int,
    stretch: float,
) -> float:
    indptr, indices, values, weights = rows
    penalty, is_free, mean_square = constants
    descent, search, scaling = vectors
    w, residual, product, weighted = scalars
    stride, n_lanes = V.shape[1], lanes(V)
    zero, one = splat(V, 0), splat(V, 1)
    objective = 0.0
    for row in range(len(U)):
        u, first = U[row], indptr[row]
        count = indptr[row + 1] - first
        for j in range(0, stride, n_lanes):
            store(descent, j, zero - load(penalty, j) * load(u, j))
            store(search, j, zero)
        _locate(V, indices, first, count, offsets)
        _multiply(V, offsets, count, u, product)
        mass = zero
        for t in range(0, count + 3, n_lanes):
            left = count - t
            if len(weights):
                store(w, t, load_first(weights, first + t, left))
            else:
                store(w, t, zero)
                store_first(w, t, left, one)
            r = load_first(values, first + t, left) - load_first(product, t, left)
            store(residual, t, r)
            store(weighted, t, r * load(w, t))
            mass = mass + load(w, t)
        mass = splat(V, total(mass))
        for j in range(0, stride, n_lanes):
            diagonal = fma(mass, load(mean_square, j), load(penalty, j) + splat(V, 1e-30))
            store(scaling, j, load(is_free, j) / diagonal)

        previous = 1.0
        for _ in range(steps):
            _add_transposed(V, offsets, count, weighted, descent)
            dot = zero
            for j in range(0, stride, n_lanes):
                dot = fma(load(descent, j) * load(scaling, j), load(descent, j), dot)
            size = total(dot)
            memory, dot = splat(V, size / previous), zero
            for j in range(0, stride, n_lanes):
                p = fma(memory, load(search, j), load(descent, j) * load(scaling, j))
                store(search, j, p)
                dot = fma(p * p, load(penalty, j), dot)
            _multiply(V, offsets, count, search, product)
            for t in range(0, count, n_lanes):
                q = load_first(product, t, count - t)
                dot = fma(q * q, load(w, t), dot)
            curvature = total(dot)
            if not (curvature > 1e-30 and size > 1e-30):
                break
            length, previous = splat(V, size / curvature), size
            stretched = length * splat(V, stretch)
            for j in range(0, stride, n_lanes):
                p = load(search, j)
                store(u, j, fma(stretched, p, load(u, j)))
                store(descent, j, load(descent, j) - length * p * load(penalty, j))
            for t in range(0, count, n_lanes):
                q = load_first(product, t, count - t)
                store(residual, t, load(residual, t) - stretched * q)
                store(weighted, t, zero - length * q * load(w, t))

        dot = zero
        for j in range(0, stride, n_lanes):
            dot = fma(load(u, j) * load(u, j), load(penalty, j), dot)
        for t in range(0, count, n_lanes):
            dot = fma(load(residual, t) * load(residual, t), load(w, t), dot)
        objective += total(dot)
    return objective / 2
