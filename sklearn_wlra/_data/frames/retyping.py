"""Columns in the types that they had in `fit`, as far as those hold the observed cells."""

from __future__ import annotations

from dataclasses import replace
from decimal import Decimal

import numpy as np

from ..._typing import Array
from .codes import Code
from .columns import Column, objects

_DEFAULT_DTYPES = {"float": "float64", "integer": "int64", "boolean": "bool"}


def as_in_training(column: Column, code: Code) -> Column:
    if column.limits is not None:
        return column
    is_typed = column.kind == "text" or column.cells.dtype.kind != "O"
    if not code.dtype and column.kind == code.kind and is_typed:
        return column  # models of format 2 know only the kind
    if code.kind in _DEFAULT_DTYPES:
        return _as_numbers(column, code)
    if code.kind == "category":
        return _as_categories(column, code)
    return _as_text(column, code)


def _retyped(column: Column, code: Code, cells: Array) -> Column:
    return Column(
        column.label,
        code.kind,
        cells,
        column.is_gap,
        code.declared,
        code.is_ordered,
        type_name=code.type_name,
    )


def _as_text(column: Column, code: Code) -> Column:
    if column.kind == "text" and column.source is not None and not column.is_blank:
        return column
    return _retyped(column, code, _labels(column, code))


def _as_categories(column: Column, code: Code) -> Column:
    known = set(code.declared)
    shared = [level for level in column.declared if level in known]
    has_all = (
        shared == code.declared if code.is_ordered else len(shared) == len(code.declared)
    )
    if column.kind == "category" and has_all and column.is_ordered >= code.is_ordered:
        return column
    return _retyped(column, code, _labels(column, code))


def _labels(column: Column, code: Code) -> Array:
    """Return objects, with numbers as text where the levels are text."""
    cells = column.cells.astype(object)
    if all(isinstance(level, str) for level in code.levels):
        cells[~column.is_gap] = objects(list(map(_label, cells[~column.is_gap])))
    return cells


def _label(cell: object) -> object:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return str(cell) if isinstance(cell, int | float) else cell


def _as_numbers(column: Column, code: Code) -> Column:
    own, is_blank = column.cells.dtype, column.is_blank
    had_objects = code.dtype in ("", "object")
    wanted = np.dtype(_DEFAULT_DTYPES[code.kind] if had_objects else code.dtype)
    if code.decimals is not None:
        return _as_decimals(column, code)
    if not is_blank and (
        (own.kind == "O" and had_objects and column.kind != "category")
        or (own.kind == wanted.kind == "f" and own.itemsize >= 4)
        or own == wanted
    ):
        return column
    values = np.where(column.is_gap, np.zeros((), own), column.cells)
    if own.kind == "O":
        if any(isinstance(cell, str) for cell in values):  # a new level beside numbers
            return Column(column.label, "text", column.cells, column.is_gap)
        values = np.array(values.tolist(), None if column.kind == "integer" else float)
    if (cells := _cast(values, wanted)) is not None:
        return _retyped(column, code, cells)
    cells = _cast(values, np.dtype(float))
    return Column(
        column.label,
        "float",
        values.astype(object) if cells is None else cells,
        column.is_gap,
    )


def _cast(values: Array, dtype: np.dtype) -> Array | None:
    """Return the values in another type, unless that changes one."""
    if values.dtype.kind == "O":
        return None
    with np.errstate(all="ignore"):
        cast = values.astype(dtype)
        is_same = (cast == values) & (cast.astype(values.dtype) == values)
    return cast if is_same.all() else None


def _as_decimals(column: Column, code: Code) -> Column:
    cells = column.cells.astype(object)
    if column.decimals() is None:
        cells[~column.is_gap] = objects([Decimal(str(c)) for c in cells[~column.is_gap]])
    retyped = _retyped(column, code, cells)
    fits = (retyped.decimals() or 0) <= (code.decimals or 0)
    return retyped if fits else replace(retyped, type_name="")
