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
def add_to_windows(
    rows: Array, ticks: Array, weights: Array, order: int, table: Array
) -> None:
    """Add each row, times its tick's weight, to that tick's window of the table."""
    p = table.shape[1]
    for i in range(len(ticks)):
        t = ticks[i]
        for lag in range(order + 1):
            source, target = rows[i, (2 - lag) * p :], table[t - lag]
            for j in range(p):
                target[j] += weights[t] * source[j]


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
def phase_means(
    values: Array,
    series: Array,
    decays: Array,
    sums: Array,
    counts: Array,
    totals: Array,
    out: Array,
) -> None:
    """Average ``values[t + k period]`` over ``k != 0``, with the weights ``decay^|k|``.

    It skips NaN and other series. ``sums`` and ``counts`` have a row for each phase, and
    the weights add up to ``totals``.
    """
    (n_ticks, width), period = values.shape, len(sums)
    for step in (period, -period):
        for i in range(n_ticks):
            t = i if step > 0 else n_ticks - 1 - i
            own_sums, own_counts = sums[i % period], counts[i % period]
            if i < period or series[t - step] != series[t]:
                for j in range(width):
                    own_sums[j] = own_counts[j] = 0.0
            for j in range(width):
                if step > 0:
                    out[t, j], totals[t, j] = own_sums[j], own_counts[j]
                else:
                    totals[t, j] += own_counts[j]
                    out[t, j] = (out[t, j] + own_sums[j]) / (totals[t, j] + 1e-300)
                value = values[t, j]
                is_seen = value == value
                own_sums[j] = decays[j] * (own_sums[j] + (value if is_seen else 0.0))
                own_counts[j] = decays[j] * (own_counts[j] + is_seen)


@kernel
def interpolate(values: Array, series: Array, latest: Array) -> None:
    """Replace NaN by straight lines within each series, and by level ones at its ends."""
    n_ticks, width = values.shape
    first = 0
    for t in range(n_ticks):
        if t == 0 or series[t] != series[t - 1]:
            first = t
            for j in range(width):
                latest[j] = -1
        for j in range(width):
            value, before = values[t, j], latest[j]
            if value != value:
                values[t, j] = 0.0 if before < 0 else values[before, j]
                continue
            slope = 0.0 if before < 0 else (value - values[before, j]) / (t - before)
            for gap in range(max(before + 1, first), t):
                values[gap, j] = value - slope * (t - gap)
            latest[j] = t


@kernel
def subtract_means(
    values: Array, starts: Array, stops: Array, sums: Array, out: Array
) -> None:
    """Subtract the mean of ``values[start:stop]`` from each row. Windows only advance."""
    start = stop = 0
    for t in range(len(out)):
        for row in range(stop, stops[t]):
            for j in range(len(sums)):
                sums[j] += values[row, j]
        for row in range(start, starts[t]):
            for j in range(len(sums)):
                sums[j] -= values[row, j]
        start, stop = starts[t], stops[t]
        for j in range(len(sums)):
            out[t, j] -= sums[j] / (stop - start)
