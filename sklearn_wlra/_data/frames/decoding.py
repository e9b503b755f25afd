"""Columns from features: the caller's with their gaps filled, or the model's own."""

from __future__ import annotations

from dataclasses import replace
from decimal import Decimal

import numpy as np

from ..._typing import Array
from .codes import Code
from .columns import Column, objects


def _levels_of(code: Code, features: Array, rng: np.random.Generator | None) -> Array:
    """Return the level of each row, whose features are one of the code's patterns."""
    levels, patterns = objects(code.levels), code.patterns
    if code.role == "identifier":
        return levels[np.zeros(len(features), int)]
    if patterns.shape[1] == 1 and code.role != "nominal":
        return levels[np.searchsorted(patterns[:, 0], features[:, 0])]
    places = (2 * features @ patterns.T - np.square(patterns).sum(axis=1)).argmax(axis=1)
    if code.n_rare and rng is not None:
        is_rare, odds = places == code.n_common, np.array(code.counts[code.n_common :])
        places[is_rare] += rng.choice(code.n_rare, is_rare.sum(), p=odds / odds.sum())
    return levels[places]


def _as_in_training(column: Column, code: Code) -> Column:
    """Give up a type that cannot hold the fills, as that of a lone NaN often is."""
    if code.is_numeric:
        fits = column.kind != "category" or code.role == "numbered"
    else:
        fits = column.kind in ("text", "category", code.kind)
    if column.kind == code.kind or (fits and not column.is_gap.all()):
        return column
    cells = column.cells.astype(object) if code.levels else column.numbers()
    kind = code.kind if code.is_numeric or column.is_gap.all() else "text"
    return Column(column.label, kind, cells, column.is_gap, code.declared, code.is_ordered)


def _representable(column: Column, values: Array, lower: float, upper: float) -> Array:
    """Round numbers to what the column can hold, within the bounds where that can be."""
    dtype = column.cells.dtype
    if column.kind == "boolean":
        return values > 0.5
    if column.kind == "integer":
        values = np.clip(np.rint(values), np.ceil(lower), np.floor(upper))
        limits = np.iinfo(dtype if dtype.kind in "iu" else np.int64)
        return np.clip(values, limits.min, np.nextafter(limits.max + 1.0, 0)).astype(
            limits.dtype
        )
    if dtype.kind == "O" and any(
        isinstance(c, Decimal) for c in column.cells[~column.is_gap][:1]
    ):
        places = min(cell.as_tuple().exponent for cell in column.cells[~column.is_gap])
        return objects([Decimal(f"{value:.{max(-places, 0)}f}") for value in values])
    return values


def filled_column(
    column: Column,
    code: Code,
    filled: Array,
    bounds: Array,
    rng: np.random.Generator | None,
) -> Column:
    """Return the caller's column, with its ``filled`` features decoded into the gaps."""
    is_gap = column.is_gap
    if code.role in ("time", "empty") or not is_gap.any():
        return column
    column, found = _as_in_training(column, code), filled[is_gap]
    cells = column.cells.copy()
    if code.role == "number":
        cells[is_gap] = _representable(column, found[:, 0], *bounds)
    else:
        cells[is_gap] = _levels_of(code, found, rng)
    return replace(column, cells=cells, is_gap=np.zeros(len(cells), bool), is_changed=True)


def modelled_column(column: Column, code: Code, features: Array) -> Column:
    """Return the model's value for each cell. Identifiers and dates keep their own."""
    no_gaps = np.zeros(len(features), bool)
    if code.role == "number":
        return Column(column.label, "float", features[:, 0], no_gaps)
    if not code.has_patterns:
        return column
    cells = _levels_of(code, features, None)
    return Column(column.label, code.kind, cells, no_gaps, code.declared, code.is_ordered)
