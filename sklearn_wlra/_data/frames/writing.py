"""Columns as an array of objects, or as a frame with the types that they came with."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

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


def _own_type(column: Column, library: str) -> Any:
    """Return the column's type, or the name of one, if it is of that library."""
    if column.library == library:
        return column.source.dtype
    owner, _, name = column.type_name.partition(":")
    return name if owner == library else None


def _pandas_column(column: Column, pandas: Any) -> Any:
    if column.library == "pandas" and not column.is_changed:
        return column.source.copy()
    dtype = _own_type(column, "pandas")
    if column.kind == "category":
        return _pandas_categories(column, dtype, pandas)
    values: Any
    if column.cells.dtype.kind != "O" and not column.is_gap.any():
        values = column.cells
    elif column.kind == "float" and dtype is None:
        values = column.numbers()
    else:
        values = _values(column)
    if dtype is not None:
        # A decimal type may be too narrow for a fill, and not every type has a name.
        with suppress(TypeError, ValueError, NotImplementedError):
            return _unwrapped(pandas.array(values, dtype), pandas)
    if isinstance(values, np.ndarray):
        return values.copy()
    return _unwrapped(pandas.Series(values).array, pandas)


def _unwrapped(array: Any, pandas: Any) -> Any:
    return np.asarray(array) if type(array) is pandas.arrays.NumpyExtensionArray else array


def _pandas_categories(column: Column, dtype: Any, pandas: Any) -> Any:
    categories = _categories(column)
    place = {level: i for i, level in enumerate(categories)}
    codes = np.array([place.get(cell, -1) for cell in _values(column)], int)
    if isinstance(dtype, pandas.CategoricalDtype) and len(place) == len(column.declared):
        return pandas.Categorical.from_codes(codes, dtype=dtype)
    if not isinstance(dtype, pandas.ArrowDtype):
        return pandas.Categorical.from_codes(codes, categories, column.is_ordered)
    arrow, type = import_module("pyarrow"), dtype.pyarrow_dtype
    levels = arrow.DictionaryArray.from_arrays(
        arrow.array(codes, type.index_type, mask=codes < 0),
        arrow.array(categories, type.value_type),
        ordered=column.is_ordered,
    )
    return pandas.arrays.ArrowExtensionArray(levels)


def _polars_column(column: Column, polars: Any) -> Any:
    if column.library == "polars" and not column.is_changed:
        return column.source
    dtype = _own_type(column, "polars")
    if isinstance(dtype, str):
        decimal = re.fullmatch(r"Decimal\(precision=(\d+), scale=(\d+)\)", dtype)
        dtype = (
            polars.Decimal(*map(int, decimal.groups()))
            if decimal
            else getattr(polars, dtype, None)
        )
    if column.kind == "category":
        categories = _categories(column)
        if all(isinstance(level, str) for level in categories):
            if column.is_ordered:
                dtype = polars.Enum(categories)
            dtype = dtype or polars.Categorical
    elif column.cells.dtype.kind != "O" and not column.is_gap.any():
        return polars.Series(column.cells, dtype=None if dtype == polars.Null else dtype)
    series = polars.Series(_values(column), dtype=dtype, strict=False)
    if series.null_count() > column.is_gap.sum():  # the type is too narrow for a fill
        return polars.Series(_values(column), strict=False)
    return series


def to_frame(
    columns: Sequence[Column], names: Sequence[Hashable], library: str, X: MatrixLike
) -> Frame:
    """Return a frame of pandas or polars, with the index of ``X`` if both have one."""
    module = import_module(library)
    if library == "polars":
        series = (_polars_column(column, module) for column in columns)
        pairs = zip(series, map(str, names), strict=True)
        return module.DataFrame(
            [s if s.name == name else s.alias(name) for s, name in pairs]
        )
    index = axis_labels(X)[0]
    if index is None:
        index = module.RangeIndex(len(columns[0].cells))
    arrays = [_pandas_column(column, module) for column in columns]
    labels = names if isinstance(names, module.Index) else module.Index(names)
    if hasattr(module.DataFrame, "_from_arrays"):  # many times quicker for one record
        return module.DataFrame._from_arrays(arrays, labels, index, verify_integrity=False)
    typed = (module.Series(array, index, array.dtype) for array in arrays)
    return module.DataFrame(dict(enumerate(typed))).set_axis(labels, axis=1)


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
