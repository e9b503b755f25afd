"""Columns from features: the caller's with their gaps filled, or the model's own."""

from __future__ import annotations

from dataclasses import replace
from decimal import Decimal

import numpy as np

from ..._typing import Array
from .codes import Code
from .columns import Column, objects
from .retyping import as_in_training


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


def _representable(column: Column, code: Code, values: Array, bounds: Array) -> Array:
    """Round numbers as in `fit`, within the bounds where that can be."""
    dtype = column.cells.dtype
    if code.kind == "boolean":
        return values > 0.5
    if code.kind == "integer":
        whole = np.clip(np.rint(values), np.ceil(bounds[0]), np.floor(bounds[1]))
        if column.limits is not None:  # rounding could cross the limit
            is_censored = np.isfinite(column.limits[:, column.is_gap]).any(axis=0)
            return np.where(is_censored, values, whole)
        if dtype.kind == "O":
            return objects(list(map(int, whole)))
        if dtype.kind == "f":
            return whole
        ends = np.iinfo(dtype)
        highest = np.nextafter(ends.max + 1.0, 0)
        return np.clip(whole, ends.min, highest).astype(dtype)
    if dtype.kind == "f":
        return np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max)
    # Models of format 2 know no types, so there the cells decide.
    decimals = code.decimals if code.dtype else column.decimals()
    if decimals is None:
        return values
    return objects([Decimal(f"{value:.{decimals}f}") for value in values])


def filled_column(
    column: Column,
    code: Code,
    filled: Array,
    bounds: Array,
    rng: np.random.Generator | None,
) -> Column:
    """Return the caller's column, with its ``filled`` features decoded into the gaps."""
    is_gap, is_foreign = column.is_gap, code.is_numeric and column.kind == "text"
    has_gaps = column.n_gaps > 0
    if code.role in ("time", "key", "empty") or is_foreign:
        return column
    if code.role == "identifier" and not has_gaps:
        return column
    column = as_in_training(column, code)
    if not has_gaps:
        return column
    cells, found = column.cells.copy(), filled[is_gap]
    if code.role == "number":
        cells[is_gap] = _representable(column, code, found[:, 0], bounds)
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
