"""A few conjugate gradient steps on each row's least-squares problem, from a warm start.

A step costs O(entries x rank) where the exact solve costs O(entries x rank^2 + rank^3).
The residual of each entry is carried along, so the objective comes for nothing.
"""

from typing import Any

import numpy as np

from .._typing import Array
from .jit import helper, kernel
from .simd import (
    VECTOR_BYTES,
    fma,
    item,
    lanes,
    load,
    load_first,
    splat,
    store,
    store_first,
    total,
    workspace,
)


def padded(matrix: Array, dtype: Any) -> Array:
    """Copy to aligned rows of whole vectors."""
    n_rows, width = matrix.shape
    n_lanes = VECTOR_BYTES // np.dtype(dtype).itemsize
    stride = -(-width // n_lanes) * n_lanes
    out = workspace(n_rows * stride, np.dtype(dtype)).reshape(n_rows, stride)
    out[:, :width] = matrix
    return out


def refine(
    rows: tuple[Array, ...],
    table: Array,
    U: Array,
    constants: Array,
    steps: int,
    stretch: float,
) -> float:
    """Improve ``U`` in place, and return the objective of its rows.

    ``rows`` holds indptr, indices, values and weights, and the arrays are `padded`. The
    rows of ``constants`` give each coordinate's penalty, 1 if it is free, and its mean
    square in ``table``, which preconditions. The change is multiplied by ``stretch``.
    """
    dtype, stride = table.dtype, table.shape[1]
    vectors = tuple(padded(np.zeros((3, stride)), dtype))
    scalars = tuple(np.zeros((4, np.diff(rows[0]).max(initial=0) + stride + 4), dtype))
    return _refine(rows, table, U, tuple(constants), vectors, scalars, steps, stretch)


@helper
def _multiply(
    table: Array, indices: Array, first: int, count: int, vector: Array, out: Array
) -> None:
    """Set ``out = table[indices] @ vector``, four entries at a time."""
    stride, last = table.shape[1], first + count - 1
    for t in range(0, count, 4):
        a0, a1, a2, a3 = _four_rows(indices, first + t, last, stride)
        s0 = s1 = s2 = s3 = splat(table, 0)
        for j in range(0, stride, lanes(table)):
            v = load(vector, j)
            s0, s1 = fma(load(table, a0 + j), v, s0), fma(load(table, a1 + j), v, s1)
            s2, s3 = fma(load(table, a2 + j), v, s2), fma(load(table, a3 + j), v, s3)
        out[t], out[t + 1] = total(s0), total(s1)
        out[t + 2], out[t + 3] = total(s2), total(s3)


@helper
def _four_rows(indices: Array, entry: int, last: int, stride: int) -> Any:
    return (
        item(indices, entry) * stride,
        item(indices, min(entry + 1, last)) * stride,
        item(indices, min(entry + 2, last)) * stride,
        item(indices, min(entry + 3, last)) * stride,
    )


@helper
def _add_transposed(
    table: Array, indices: Array, first: int, count: int, scalars: Array, out: Array
) -> None:
    """Add ``scalars @ table[indices]`` to ``out``; three zeros must follow the scalars."""
    stride, last = table.shape[1], first + count - 1
    for t in range(0, count, 4):
        a0, a1, a2, a3 = _four_rows(indices, first + t, last, stride)
        c0, c1 = splat(table, item(scalars, t)), splat(table, item(scalars, t + 1))
        c2, c3 = splat(table, item(scalars, t + 2)), splat(table, item(scalars, t + 3))
        for j in range(0, stride, lanes(table)):
            s = fma(load(table, a1 + j), c1, load(table, a0 + j) * c0)
            s = fma(load(table, a3 + j), c3, fma(load(table, a2 + j), c2, s))
            store(out, j, load(out, j) + s)


@kernel
def _refine(
    rows: tuple[Array, ...],
    table: Array,
    U: Array,
    constants: tuple[Array, ...],
    vectors: tuple[Array, ...],
    scalars: tuple[Array, ...],
    steps: int,
    stretch: float,
) -> float:
    indptr, indices, values, weights = rows
    penalty, is_free, spread = constants
    descent, search, scaling = vectors
    w, residual, product, weighted = scalars
    stride, n_lanes = table.shape[1], lanes(table)
    zero, one = splat(table, 0), splat(table, 1)
    objective = 0.0
    for row in range(len(U)):
        u, first = U[row], indptr[row]
        count = indptr[row + 1] - first
        for j in range(0, stride, n_lanes):
            store(descent, j, zero - load(penalty, j) * load(u, j))
            store(search, j, zero)
        _multiply(table, indices, first, count, u, product)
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
        mass = splat(table, total(mass))
        for j in range(0, stride, n_lanes):
            diagonal = fma(mass, load(spread, j), load(penalty, j) + splat(table, 1e-30))
            store(scaling, j, load(is_free, j) / diagonal)

        previous = 1.0
        for _ in range(steps):
            _add_transposed(table, indices, first, count, weighted, descent)
            dot = zero
            for j in range(0, stride, n_lanes):
                dot = fma(load(descent, j) * load(scaling, j), load(descent, j), dot)
            size = total(dot)
            memory, dot = splat(table, size / previous), zero
            for j in range(0, stride, n_lanes):
                p = fma(memory, load(search, j), load(descent, j) * load(scaling, j))
                store(search, j, p)
                dot = fma(p * p, load(penalty, j), dot)
            _multiply(table, indices, first, count, search, product)
            for t in range(0, count, n_lanes):
                q = load_first(product, t, count - t)
                dot = fma(q * q, load(w, t), dot)
            curvature = total(dot)
            if not (curvature > 1e-30 and size > 1e-30):
                break
            length, previous = splat(table, size / curvature), size
            stretched = length * splat(table, stretch)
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
