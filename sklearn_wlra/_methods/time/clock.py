"""Rows on a grid of even ticks.

Steps are rounded to whole ticks, and the ticks that they skip are empty rows. A new group
or a long step starts a new series, so an outage takes no room.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .kernels import interpolate

_LONGEST_STEP = 50  # ticks
# Empty ticks are bounded by a multiple of the rows, so that the cost stays linear in them.
_EMPTY_TICKS_PER_ROW, _FREE_EMPTY_TICKS = 3, 2000


class Grid(NamedTuple):
    rows: Array  # those that have a place, in the order of time
    ticks: Array  # of each of these
    series: Array  # the number of each tick's series

    def spread(self, values: Array, empty: float) -> Array:
        """Lay out the rows of a table by tick."""
        out = np.full((len(self.series), *values.shape[1:]), empty)
        out[self.ticks] = values[self.rows]
        return out

    def gather(self, values: Array) -> Array:
        """Undo `spread`, where every row has a place."""
        out = np.empty((len(self.rows), *values.shape[1:]), values.dtype)
        out[self.rows] = values[self.ticks]
        return out

    @property
    def orders(self) -> Array:
        """How many of the two ticks before each are in its series."""
        return np.minimum(np.arange(len(self.series)) - extents(self.series)[0], 2)


def _in_order(keys: Array) -> tuple[Array, Array]:
    """Return the rows by group and stamp, and their steps, infinite between groups."""
    stamps, groups = keys["stamp"], keys["group"]
    rows = np.flatnonzero(groups >= 0)
    rows = rows[np.lexsort((stamps[rows], groups[rows]))]
    return rows, np.where(np.diff(groups[rows]) == 0, np.diff(stamps[rows]), np.inf)


def repeated_share(keys: Array) -> float:
    """Return the share of the rows whose stamp occurs twice or more in their group."""
    rows, steps = _in_order(keys)
    is_repeat = np.concatenate([[False], steps == 0, [False]])
    return np.count_nonzero(is_repeat[1:] | is_repeat[:-1]) / max(len(rows), 1)


def tick_length(keys: Array) -> float | None:
    """Return the usual short step, or None if there is no step."""
    steps = _in_order(keys)[1]
    steps = steps[(steps > 0) & (steps < np.inf)]
    if not len(steps):
        return None
    usual = max(np.quantile(steps, 0.25, method="lower"), np.median(steps) / 3)
    alike = steps[np.abs(steps - usual) <= usual / 3]  # months differ in length
    return float(alike.mean() if len(alike) else usual)


def grid_of(keys: Array) -> Grid:
    """Lay out rows whose stamps are in ticks."""
    rows, steps = _in_order(keys)
    steps = np.clip(np.rint(steps), 1, _LONGEST_STEP + 1).astype(np.int64)
    counts = np.bincount(steps, minlength=1)[: _LONGEST_STEP + 1]
    n_empty = np.cumsum(counts * (np.arange(len(counts)) - 1))
    room = _EMPTY_TICKS_PER_ROW * len(rows) + _FREE_EMPTY_TICKS
    is_break = steps >= np.count_nonzero(n_empty <= room)
    ticks = np.concatenate([[0], np.cumsum(np.where(is_break, 1, steps))])[: len(rows)]
    is_start = np.zeros(ticks.max(initial=-1) + 1, bool)
    is_start[ticks[1:][is_break]] = True
    return Grid(rows, ticks, np.cumsum(is_start))


def extents(series: Array) -> tuple[Array, Array]:
    """Return, for each tick, the first and the last tick of its series."""
    sizes = np.bincount(series)
    stops = np.cumsum(sizes)
    return (stops - sizes)[series], stops[series] - 1


def interpolated(values: Array, series: Array) -> Array:
    """Join the entries of each series by straight lines. One with none is 0."""
    out = np.array(values, order="C")
    interpolate(out, series, np.empty(out.shape[1], np.int64))
    return out
