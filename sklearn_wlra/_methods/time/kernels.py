"""Passes over the ticks of a series, and over a symmetric matrix of variable bandwidth.

The matrix is held by columns, from the diagonal down: entry ``(b, a)`` with ``b >= a`` is
``band[offsets[a] + b - a]``. No column ends above an earlier one, so the factor of the
matrix, and the part of its inverse that is needed, fit in the same place.

Its rows are the unknown entries of a table with ``p`` columns, in the order of their
``places``, ``tick * p + feature``. Those of tick ``t`` start at ``firsts[t]``. The window
of a tick is the ``3 p`` entries of the two ticks before it, and its own.
"""

from ..._kernels.jit import helper, kernel
from ..._kernels.simd import fma, lanes, load_first, splat, store_first, total
from ..._typing import Array


@helper
def _add_multiple(
    out: Array, to: int, factor: float, source: Array, at: int, count: int
) -> None:
    factors = splat(out, factor)
    for i in range(0, count, lanes(out)):
        left = count - i
        before = load_first(out, to + i, left)
        store_first(
            out, to + i, left, fma(factors, load_first(source, at + i, left), before)
        )


@helper
def _dot(first: Array, start: int, second: Array, at: int, count: int) -> float:
    sums = splat(first, 0.0)
    for i in range(0, count, lanes(first)):
        left = count - i
        sums = fma(
            load_first(first, start + i, left), load_first(second, at + i, left), sums
        )
    return total(sums)


@kernel
def add_windows(
    band: Array,
    offsets: Array,
    places: Array,
    firsts: Array,
    orders: Array,
    weights: Array,
    forms: Array,
) -> None:
    """Add to the matrix, for each tick, its weight times the form of its order."""
    p = forms.shape[1] // 3
    for t in range(len(orders)):
        origin, stop, form = (t - 2) * p, firsts[t + 1], forms[orders[t]]
        for a in range(firsts[t - orders[t]], stop):
            row, at = form[places[a] - origin], offsets[a] - a
            for b in range(a, stop):
                band[at + b] += weights[t] * row[places[b] - origin]


@kernel
def sum_windows(
    band: Array,
    offsets: Array,
    places: Array,
    firsts: Array,
    orders: Array,
    weights: Array,
    sums: Array,
) -> None:
    """Add up the weighted windows of the matrix by their order, as upper triangles."""
    p = sums.shape[1] // 3
    for t in range(len(orders)):
        origin, stop, own = (t - 2) * p, firsts[t + 1], sums[orders[t]]
        for a in range(firsts[t - orders[t]], stop):
            row, at = own[places[a] - origin], offsets[a] - a
            for b in range(a, stop):
                row[places[b] - origin] += weights[t] * band[at + b]


@kernel
def factorise(band: Array, offsets: Array) -> None:
    """Replace the matrix by ``L D L'``, with ``D`` on the diagonal."""
    for a in range(len(offsets) - 1):
        start, stop = offsets[a], offsets[a + 1]
        inverse = 1 / band[start]
        for at in range(start + 1, stop):
            factor = band[at] * inverse
            _add_multiple(band, offsets[a + at - start], -factor, band, at, stop - at)
            band[at] = factor


@kernel
def solve_lower(band: Array, offsets: Array, x: Array) -> None:
    """Replace ``x`` by ``(L D)^-1 x``."""
    for a in range(len(x)):
        start = offsets[a]
        _add_multiple(x, a + 1, -x[a], band, start + 1, offsets[a + 1] - start - 1)
        x[a] /= band[start]


@kernel
def solve_upper(band: Array, offsets: Array, x: Array) -> None:
    """Replace ``x`` by ``L'^-1 x``."""
    for a in range(len(x) - 1, -1, -1):
        start = offsets[a]
        x[a] -= _dot(band, start + 1, x, a + 1, offsets[a + 1] - start - 1)


@kernel
def invert(band: Array, offsets: Array, column: Array) -> None:
    """Replace the factor by the inverse within the band, by Takahashi's recursion."""
    for a in range(len(offsets) - 2, -1, -1):
        below, count = offsets[a] + 1, offsets[a + 1] - offsets[a] - 1
        for i in range(count):
            column[i], band[below + i] = band[below + i], 0.0
        for i in range(count):
            at, left = offsets[a + 1 + i], count - i
            _add_multiple(band, below + i + 1, -column[i], band, at + 1, left - 1)
            band[below + i] -= _dot(band, at, column, i, left)
        band[below - 1] = 1 / band[below - 1] - _dot(band, below, column, 0, count)


@kernel
def known_precisions(
    band: Array,
    offsets: Array,
    places: Array,
    firsts: Array,
    orders: Array,
    weights: Array,
    forms: Array,
    known: Array,
    links: Array,
    out: Array,
) -> None:
    """Find the precision of each known entry, with the unknown ones integrated out.

    That is ``Q_ii - Q_iu S Q_ui``, where ``band`` holds their covariance ``S``.
    """
    p = forms.shape[1] // 3
    for i in range(len(known)):
        tick = known[i] // p
        start = stop = firsts[tick - orders[tick]]
        out[i] = 0.0
        for t in range(tick, min(tick + 3, len(orders))):
            if t - orders[t] > tick:
                break
            origin = (t - 2) * p
            row = forms[orders[t], known[i] - origin]
            out[i] += weights[t] * row[known[i] - origin]
            for a in range(stop, firsts[t + 1]):
                links[a - start] = 0.0
            stop = firsts[t + 1]
            for a in range(firsts[t - orders[t]], stop):
                links[a - start] += weights[t] * row[places[a] - origin]
        for a in range(start, stop):
            link, at = links[a - start], offsets[a]
            product = _dot(band, at, links, a - start, stop - a)
            out[i] -= link * (2 * product - link * band[at])


@kernel
def add_decayed_sums(
    values: Array, series: Array, lag: int, decays: Array, carried: Array, out: Array
) -> None:
    """Add ``decay^(|k| - 1) values[t + k lag]`` for each ``k != 0`` in the same series."""
    n_ticks, width = values.shape
    for step in (lag, -lag):
        for i in range(n_ticks):
            t = i if step > 0 else n_ticks - 1 - i
            source, sums = t - step, carried[i % lag]
            if i < lag or series[source] != series[t]:
                for j in range(width):
                    sums[j] = 0.0
                continue
            for j in range(width):
                sums[j] = values[source, j] + decays[j] * sums[j]
                out[t, j] += sums[j]
