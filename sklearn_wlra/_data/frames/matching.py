"""Cells as `fit` understood their column, whatever type their reader gave them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..._typing import Array
from .codes import Code
from .columns import NUMBER_TYPES, Column, objects
from .text import measurement_in, number_in, spelling


def interpreted(column: Column, code: Code, was_empty: bool) -> Column:
    """Return numbers and their limits, or levels and their places among the code's."""
    if code.is_numeric and column.cells.dtype.kind != "O":
        return column
    if was_empty:
        try:
            numbers = _as_numbers(column)
            numbers.numbers()
        except (TypeError, ValueError):
            return replace(column, kind="text")  # nothing says that it should be numbers
        return numbers
    if code.role == "number":
        is_flag = code.kind == "boolean"
        return _as_numbers(_as_levels(column, [False, True]) if is_flag else column)
    if not code.has_patterns:
        return column
    column = _as_levels(column, code.levels)
    return _as_numbers(column, allows_limits=False) if code.is_numeric else column


def _as_numbers(column: Column, allows_limits: bool = True) -> Column:
    """Read any text as numbers, and "<5" or ">250" as a gap with a limit."""
    if column.kind not in ("text", "category"):
        return column
    cells = column.cells[~column.is_gap].tolist()
    if cells and not any(isinstance(cell, str) for cell in cells):
        return column if column.kind == "category" else replace(column, kind="float")
    readings = {cell: measurement_in(cell) for cell in dict.fromkeys(cells)}
    for cell, reading in readings.items():
        if reading is None or (not allows_limits and np.isfinite(reading[1:]).any()):
            raise ValueError(
                f"Column {column.label!r} of X is not numeric: it holds {cell!r}, but held "
                "numbers in fit. Convert it to numbers, or list what means unknown in "
                "missing_values."
            )
    found = np.tile([np.nan, -np.inf, np.inf], (len(column.cells), 1))
    found[~column.is_gap] = np.reshape([readings[cell] for cell in cells], (-1, 3))
    values, limits = found[:, 0], found[:, 1:].T
    return Column(
        column.label,
        "float",
        values,
        np.isnan(values),
        limits=limits if np.isfinite(limits).any() else None,
    )


def _as_levels(column: Column, levels: Sequence[Hashable]) -> Column:
    """Match exactly, or else by spelling or value, where only one level fits."""
    present = ~column.is_gap
    cells = column.cells[present].tolist()
    place = {level: i for i, level in enumerate(levels)}
    try:
        new = [cell for cell in dict.fromkeys(cells) if cell not in place]
    except TypeError as error:
        raise TypeError(
            f"Column {column.label!r} of X held levels in fit, but holds an {error}. Give "
            "each cell one value."
        ) from error
    if new:
        place |= _near_matches(new, levels)
    places = np.full(len(column.cells), -1)
    places[present] = [place.get(cell, -1) for cell in cells]
    # Some readers give "" for an empty field.
    if blanks := {
        c for c in new if c not in place and isinstance(c, str) and not c.strip()
    }:
        is_gap = column.is_gap.copy()
        is_gap[present] = [cell in blanks for cell in cells]
        return _as_levels(replace(column, is_gap=is_gap), levels)
    # Text stays as it was written, but 1 for "1" or "True" for True is the reader's doing.
    retyped = {
        cell: levels[place[cell]]
        for cell in new
        if cell in place and isinstance(cell, str) != isinstance(levels[place[cell]], str)
    }
    if not retyped:
        column.places = places
        return column
    restored = objects([None] * len(places))
    restored[present] = objects([retyped.get(cell, cell) for cell in cells])
    return Column(column.label, "text", restored, column.is_gap, places=places)


def _near_matches(cells: Sequence[Hashable], levels: Sequence[Hashable]) -> dict:
    fitting: dict[Hashable, list[int]] = {}
    for i, level in enumerate(levels):
        for key in _keys(level):
            fitting.setdefault(key, []).append(i)
    matches = {}
    for cell in cells:
        found = next((fitting[key] for key in _keys(cell) if key in fitting), [])
        if len(found) == 1:
            matches[cell] = found[0]
    return matches


def _keys(cell: Hashable) -> list[Hashable]:
    number = number_in(cell)
    is_number = isinstance(cell, NUMBER_TYPES) and not isinstance(cell, bool | np.bool_)
    return [*([] if is_number else [spelling(cell)]), *([] if number is None else [number])]


def limits_of(columns: Sequence[Column], feature_columns: Array) -> Array | None:
    """Return the lower and upper limits, (2, n_rows, n_features), if any cell has one."""
    if all(column.limits is None for column in columns):
        return None
    limits = np.empty((2, len(columns[0].cells), len(feature_columns)))
    limits[0], limits[1] = -np.inf, np.inf
    for feature, j in enumerate(feature_columns):
        if columns[j].limits is not None:
            limits[:, :, feature] = columns[j].limits
    return limits
