"""Columns as an array of objects, or as a frame with the types that they came with."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from ..._optional import is_instance
from ..._typing import Array, Frame, MatrixLike
from ..labels import axis_labels
from .columns import Column, number_columns


def _values(column: Column) -> list[object]:
    return np.where(column.is_gap, np.array(None), column.cells.astype(object)).tolist()


def _categories(column: Column) -> list[Hashable]:
    """Return the declared levels, and then any others that are there."""
    known = set(column.declared)
    others = set(column.cells[~column.is_gap].tolist()) - known
    return [*column.declared, *sorted(others, key=str)]


def to_objects(columns: Sequence[Column], n_rows: int) -> Array:
    out = np.empty((n_rows, len(columns)), object)
    for j, column in enumerate(columns):
        out[:, j] = column.cells
        if column.cells.dtype.kind != "O":
            out[column.is_gap, j] = np.nan
    return out


def _pandas_column(column: Column, pandas: Any) -> Any:
    is_own = is_instance(column.source, "pandas", "Series")
    dtype = column.source.dtype if is_own else None
    if is_own and not column.is_changed:
        return column.source.reset_index(drop=True)
    if column.kind == "category":
        categories = _categories(column)
        if not is_own or len(categories) > len(column.declared):
            dtype = pandas.CategoricalDtype(categories, column.is_ordered)
    elif column.cells.dtype.kind != "O" and not column.is_gap.any():
        return pandas.Series(column.cells, dtype=dtype)
    elif column.kind == "float" and not is_own:
        return pandas.Series(column.numbers())
    return pandas.Series(_values(column), dtype=dtype)


def _polars_column(column: Column, polars: Any) -> Any:
    is_own = is_instance(column.source, "polars", "Series")
    dtype = column.source.dtype if is_own else None
    if is_own and not column.is_changed:
        return column.source
    if column.kind == "category":
        categories = _categories(column)
        if all(isinstance(level, str) for level in categories):
            if column.is_ordered:
                dtype = polars.Enum(categories)
            dtype = dtype or polars.Categorical
    elif column.cells.dtype.kind != "O" and not column.is_gap.any():
        return polars.Series(column.cells, dtype=dtype)
    return polars.Series(_values(column), dtype=dtype, strict=False)


def to_frame(
    columns: Sequence[Column], names: Sequence[Hashable], library: str, X: MatrixLike
) -> Frame:
    """Return a frame of pandas or polars, with the index of ``X`` if both have one."""
    module = import_module(library)
    if library == "polars":
        pairs = zip(columns, names, strict=True)
        return module.DataFrame([_polars_column(c, module).alias(str(n)) for c, n in pairs])
    frame = module.DataFrame({j: _pandas_column(c, module) for j, c in enumerate(columns)})
    frame.columns, index = names, axis_labels(X)[0]
    return frame if index is None else frame.set_axis(index)


def as_table(
    result: Array | list[Column], X: MatrixLike, library: str | None
) -> MatrixLike:
    """Return a result shaped like ``X`` as an array, or as a frame with its labels."""
    if library is None:
        return (
            to_objects(result, len(result[0].cells)) if isinstance(result, list) else result
        )
    columns = result if isinstance(result, list) else number_columns(result)
    names = axis_labels(X)[1]
    return to_frame(
        columns,
        [f"x{j}" for j in range(len(columns))] if names is None else names,
        library,
        X,
    )
