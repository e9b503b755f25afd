"""The normal equations of every row of a sparse pattern.

A row's factors are gathered, a cache-sized segment at a time, beside their targets.
The Gram matrix of that panel is formed in register tiles, and its last row is the
right-hand side.
"""

import numpy as np

from .._typing import Array
from .jit import helper, kernel
from .packed import packed_size
from .simd import (
    VECTOR_BYTES,
    broadcast,
    fma,
    item,
    lanes,
    load,
    load_first,
    scratch,
    splat,
    store,
    store_first,
    unit,
)

_TILE = 8  # rows of a tile: enough independent sums to hide the latency of an FMA
_PANEL_BYTES = 16384  # two panels fit in the first cache


def normal_equations(
    indptr: Array,
    indices: Array,
    values: Array,
    weights: Array,
    V: Array,
    intercept: Array,
) -> tuple[Array, Array]:
    """Return the packed ``sum w a a'`` and ``sum w a (x - intercept m)`` of each row.

    Row i of ``V`` is ``(a_i, m_i)``. Empty ``weights`` are ones, empty ``values``
    are zeros, and empty ``indices`` mean that the rows are complete.
    """
    rhs = np.empty((len(intercept), V.shape[1] - 1), V.dtype)
    return _run(
        (indptr, indices, values, weights), V, intercept, rhs, np.empty((0, 0), V.dtype)
    )


def normal_equations_without(
    indptr: Array, indices: Array, values: Array, V: Array, intercept: Array
) -> tuple[Array, Array]:
    """Return the same for dense ``values`` of weight 1, with zeros at the pattern's gaps.

    It starts from a complete row and takes out the gaps, which are fewer.
    """
    none = np.empty(0, V.dtype)
    rhs, complete = values @ V[:, :-1], np.dot(V.T, V)  # `dot` lets go of the GIL
    return _run((indptr, indices, none, none), V, intercept, rhs, complete)


def _run(
    rows: tuple[Array, ...], V: Array, intercept: Array, rhs: Array, complete: Array
) -> tuple[Array, Array]:
    dtype, size = V.dtype, V.shape[1]
    multiple = max(_TILE, VECTOR_BYTES // dtype.itemsize)
    stride = -(-size // multiple) * multiple
    segment = max(32, _PANEL_BYTES // (stride * dtype.itemsize))
    panels = scratch(("panels", size), (2 * segment + stride, stride), dtype)
    panel, square = panels[:segment], panels[2 * segment :].ravel()
    weighted = (panels[segment : 2 * segment] if len(rows[3]) else panel).ravel()
    grams = np.empty((len(intercept), packed_size(size - 1)), dtype)
    V, intercept = np.ascontiguousarray(V), np.ascontiguousarray(intercept, dtype)
    _normal_equations(rows, V, intercept, complete, (panel, weighted, square), grams, rhs)
    return grams, rhs


@helper
def _fill_panel(
    rows: tuple[Array, ...],
    row: int,
    start: int,
    count: int,
    V: Array,
    intercept: float,
    panels: tuple[Array, ...],
) -> None:
    """Gather ``(a_i, x_i - intercept m_i)``, and beside it the same times the weight."""
    indptr, indices, values, weights = rows
    panel, weighted, _ = panels
    stride, size, step = panel.shape[1], V.shape[1], lanes(V)
    last = (size - 1) // step * step  # where the vector that holds the target begins
    is_target = unit(V, size - 1 - last)
    factor = splat(V, 1) - is_target - splat(V, intercept) * is_target
    for t in range(count):
        entry = start + t
        at = size * (item(indices, entry) if len(indices) else entry - indptr[row])
        tail = load_first(V, at + last, size - last) * factor
        if len(values):
            tail = fma(broadcast(values, entry), is_target, tail)
        store(panel, t * stride + last, tail)
        if len(weights):
            w = broadcast(weights, entry)
            store(weighted, t * stride + last, tail * w)
            for j in range(0, last, step):
                a = load(V, at + j)
                store(panel, t * stride + j, a)
                store(weighted, t * stride + j, a * w)
        else:
            for j in range(0, last, step):
                store(panel, t * stride + j, load(V, at + j))


@helper
def _add_tile(
    panels: tuple[Array, ...], count: int, top: int, left: int, resume: bool
) -> None:
    """Add the first ``count`` rows of the panel to one tile of the square."""
    panel, weighted, square = panels
    stride = panel.shape[1]
    at = top * stride + left
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(panel, 0)
    if resume:
        s0, s1 = load(square, at), load(square, at + stride)
        s2, s3 = load(square, at + 2 * stride), load(square, at + 3 * stride)
        s4, s5 = load(square, at + 4 * stride), load(square, at + 5 * stride)
        s6, s7 = load(square, at + 6 * stride), load(square, at + 7 * stride)
    for t in range(count):
        v = load(weighted, t * stride + left)
        i = t * stride + top
        s0 = fma(broadcast(panel, i), v, s0)
        s1 = fma(broadcast(panel, i + 1), v, s1)
        s2 = fma(broadcast(panel, i + 2), v, s2)
        s3 = fma(broadcast(panel, i + 3), v, s3)
        s4 = fma(broadcast(panel, i + 4), v, s4)
        s5 = fma(broadcast(panel, i + 5), v, s5)
        s6 = fma(broadcast(panel, i + 6), v, s6)
        s7 = fma(broadcast(panel, i + 7), v, s7)
    store(square, at, s0)
    store(square, at + stride, s1)
    store(square, at + 2 * stride, s2)
    store(square, at + 3 * stride, s3)
    store(square, at + 4 * stride, s4)
    store(square, at + 5 * stride, s5)
    store(square, at + 6 * stride, s6)
    store(square, at + 7 * stride, s7)


@kernel
def _normal_equations(
    rows: tuple[Array, ...],
    V: Array,
    intercept: Array,
    complete: Array,
    panels: tuple[Array, ...],
    grams: Array,
    rhs: Array,
) -> None:
    indptr, (panel, _, square) = rows[0], panels
    segment, stride = panel.shape
    size, step = V.shape[1], lanes(V)
    order = size - 1
    for row in range(len(intercept)):
        first, last = indptr[row], indptr[row + 1]
        # An empty row still takes one turn, which clears the square.
        for start in range(first, max(last, first + 1), segment):
            count = min(segment, last - start)
            _fill_panel(rows, row, start, count, V, intercept[row], panels)
            for top in range(0, size, _TILE):
                for left in range(0, min(top + _TILE, order), step):
                    _add_tile(panels, count, top, left, start > first)
        at = row * grams.shape[1]
        for i in range(order):
            for j in range(0, i + 1, step):
                sums = load(square, i * stride + j)
                if len(complete):
                    sums = load_first(complete, i * size + j, i + 1 - j) - sums
                store_first(grams, at + j, i + 1 - j, sums)
            at += i + 1
        for j in range(0, order, step):
            last_row = load(square, order * stride + j)
            if len(complete):
                offsets = load_first(complete, order * size + j, order - j)
                known = fma(broadcast(intercept, row), offsets, last_row)
                last_row = load_first(rhs, row * order + j, order - j) - known
            store_first(rhs, row * order + j, order - j, last_row)
