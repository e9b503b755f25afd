"""Many small non-negative least-squares problems, from their normal equations.

Each minimises ``x'G x / 2 - b'x`` over ``x >= 0``. At the solution some coordinates are
free and solve their part of ``G x = b``, and the others are zero with ``b - G x <= 0``.

Block principal pivoting guesses the free set, solves, and swaps every coordinate that
breaks a condition. The problems run one to a SIMD lane, with a row of the identity in place
of each bound coordinate. It takes a few rounds, but can cycle or meet a singular set. Those
problems go to the method of Lawson and Hanson, which frees one coordinate at a time and
never a dependent one.
"""

import math

import numpy as np

from ..._kernels.cholesky import factor_lanes, substitute_back
from ..._kernels.jit import helper, kernel, routine
from ..._kernels.packed import packed_size
from ..._kernels.simd import (
    VECTOR_BYTES,
    Vector,
    broadcast,
    fma,
    lanes,
    load,
    load_column,
    positive,
    scratch,
    splat,
    store,
    total,
)
from ..._typing import Array

_MOST_ROUNDS = 10
_SAFE_PIVOT, _DEPENDENT_PIVOT = 1e-7, 1e-14  # shares of the diagonal
_SLACK = 1e-13  # of the terms in a gradient; anything less is rounding


def solve_non_negative(
    grams: Array, rhs: Array, penalty: Array, floor: Array, guess: Array | None = None
) -> Array:
    """Solve for each row of ``rhs``. Packed ``grams`` has a row for each, or one for all.

    ``penalty`` is added to the diagonal. A coordinate whose diagonal is at most its
    ``floor`` stays zero. The coordinates that are positive in ``guess`` start free.
    """
    order, n_lanes, dtype = rhs.shape[1], VECTOR_BYTES // 8, np.dtype(float)
    side = (order + 4) | 1
    x = np.ones(rhs.shape) if guess is None else np.array(guess, float, order="C")
    G, L = scratch("non-negative", (2, side, side, n_lanes), dtype)
    vectors = scratch("free sets", (3, side, n_lanes), dtype)
    system = tuple(
        np.ascontiguousarray(part, float) for part in (grams, rhs, penalty, floor)
    )
    lane = np.empty((order, order)), np.empty((2, order)), np.empty(order, np.int64)
    _solve_non_negative(system, G, L, vectors, np.zeros(packed_size(side)), lane, x)
    return x


@helper
def _pivot(G: Array, L: Array, vectors: Array, order: int, zeros: Array) -> Vector:
    """Solve on the free sets and then swap; return how many swaps each lane made."""
    free, usable, step = vectors[0], vectors[1], lanes(G)
    stride, one = len(G) * step, splat(G, 1)
    last = order * stride
    for i in range(order):
        own = load(free, i * step)
        for j in range(i + 1):
            element = load(G, i * stride + j * step) * own * load(free, j * step)
            store(L, i * stride + j * step, element + (one - own) if i == j else element)
        store(L, last + i * step, load(G, last + i * step) * own)
    margin = factor_lanes(L, order, zeros, zeros, _SAFE_PIVOT)
    substitute_back(L, order)
    swaps = splat(G, 0)
    for i in range(order):
        target, x = load(G, last + i * step), load(L, last + i * step)
        fitted = splat(G, 0)
        for j in range(order):
            fitted = fma(load(G, i * stride + j * step), load(L, last + j * step), fitted)
        own, pull = load(free, i * step), target - fitted
        is_clear = positive(pull * pull - splat(G, _SLACK**2) * target * target)
        enters = (load(usable, i * step) - own) * positive(pull) * is_clear
        leaves = own * positive(splat(G, 0) - x)
        store(free, i * step, own + enters - leaves)
        swaps = swaps + enters + leaves
    # An unsafe solution, which may be NaN, settles nothing.
    return swaps + one - positive(margin) * positive(one + load(L, last) * load(L, last))


@routine
def _solve_chosen(
    G: Array, lane: int, chosen: Array, count: int, L: Array, y: Array
) -> bool:
    """Solve on the first ``count`` chosen coordinates, unless they are dependent."""
    order = len(L)
    for a in range(count):
        for b in range(a + 1):
            rest = G[chosen[a], chosen[b], lane]
            for t in range(b):
                rest -= L[a, t] * L[b, t]
            if a == b and not rest > _DEPENDENT_PIVOT * G[chosen[a], chosen[a], lane]:
                return False
            L[a, b] = math.sqrt(rest) if a == b else rest / L[b, b]
        rest = G[order, chosen[a], lane]
        for t in range(a):
            rest -= L[a, t] * y[t]
        y[a] = rest / L[a, a]
    for a in range(count - 1, -1, -1):
        for t in range(a + 1, count):
            y[a] -= L[t, a] * y[t]
        y[a] /= L[a, a]
    return True


@helper
def _steepest(G: Array, lane: int, x: Array, barred: Array) -> int:
    """Return the bound coordinate that lowers the objective fastest, or -1."""
    order, best, steepest = len(x), -1, 0.0
    for i in range(order):
        pull, size = G[order, i, lane], abs(G[order, i, lane])
        for j in range(order):
            pull, size = pull - G[i, j, lane] * x[j], size + abs(G[i, j, lane] * x[j])
        is_open = x[i] == 0 and not barred[i] and pull > _SLACK * size
        if is_open and pull**2 > steepest * G[i, i, lane]:
            best, steepest = i, pull**2 / G[i, i, lane]
    return best


@routine
def _lawson_hanson(
    G: Array, usable: Array, lane: int, work: tuple[Array, ...], x: Array
) -> None:
    L, rows, chosen = work
    y, barred, order, count = rows[0], rows[1], len(x), 0
    for i in range(order):
        x[i], barred[i] = 0.0, 1 - usable[i, lane]
    for _ in range(10 * order):
        new = _steepest(G, lane, x, barred)
        if new < 0:
            return
        chosen[count] = new
        if not (_solve_chosen(G, lane, chosen, count + 1, L, y) and y[count] > 0):
            barred[new] = 1
            continue
        count += 1
        while True:  # move toward the solution, and bind whatever reaches zero first
            length, blocking = 1.0, -1
            for a in range(count):
                if y[a] <= 0 and x[chosen[a]] <= length * (x[chosen[a]] - y[a]):
                    length, blocking = x[chosen[a]] / (x[chosen[a]] - y[a]), a
            kept = 0
            for a in range(count):
                i = chosen[a]
                x[i] = 0.0 if a == blocking else max(0.0, x[i] + length * (y[a] - x[i]))
                chosen[kept], kept = i, kept + (x[i] > 0)
            count = kept
            if blocking < 0 or not _solve_chosen(G, lane, chosen, count, L, y):
                break
        for i in range(order):
            barred[i] = 1 - usable[i, lane]


@kernel
def _solve_non_negative(
    system: tuple[Array, ...],
    G: Array,
    L: Array,
    vectors: Array,
    zeros: Array,
    work: tuple[Array, ...],
    x: Array,
) -> None:
    grams, rhs, penalty, floor = system
    (n_rows, order), side, step = rhs.shape, len(G), lanes(G)
    is_shared = len(grams) == 1
    free, usable, unsettled = vectors[0], vectors[1], vectors[2]
    for start in range(0, n_rows, step):
        count = min(step, n_rows - start)
        for i in range(order):
            for j in range(i + 1 if start == 0 or not is_shared else 0):
                at = i * (i + 1) // 2 + j
                if is_shared:
                    element = broadcast(grams, at)
                else:
                    element = load_column(grams, start * grams.shape[1] + at, count)
                if i == j:
                    store(usable, i * step, positive(element - broadcast(floor, i)))
                    element = element + broadcast(penalty, i)
                store(G, (i * side + j) * step, element)
                store(G, (j * side + i) * step, element)
            store(G, (order * side + i) * step, load_column(rhs, start * order + i, count))
            guess = positive(load_column(x, start * order + i, count))
            store(free, i * step, load(usable, i * step) * guess)
        for _ in range(_MOST_ROUNDS):
            store(unsettled, 0, _pivot(G, L, vectors, order, zeros))
            if total(load(unsettled, 0)) == 0:
                break
        for lane in range(count):
            if unsettled[0, lane] == 0:
                for j in range(order):
                    x[start + lane, j] = L[order, j, lane] + 0.0  # no negative zero
            else:
                _lawson_hanson(G, usable, lane, work, x[start + lane])
