"""Arrays, frames and lists as 2-D arrays of real numbers, copied only if need be."""

from __future__ import annotations

import datetime
import mmap
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._optional import is_arrow, is_dask, is_instance
from .._typing import Array, Frame, MatrixLike
from .sparse import to_csr

_TEXT_AND_DATES = (
    str,
    bytes,
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
)


def is_memory_map(value: object) -> bool:
    """Tell whether an array is a view of a file, whatever its class."""
    while isinstance(value, np.ndarray | memoryview):
        value = value.base if isinstance(value, np.ndarray) else value.obj
    return isinstance(value, mmap.mmap)


def to_matrix(data: MatrixLike, name: str, marker: float | None = None) -> Any:
    """Return an array, a masked array or canonical CSR; a Dask array stays as it is.

    Where columns of several types are joined, ``marker`` is looked for in each column's
    own type first, and becomes NaN.
    """
    if is_instance(data, "xarray", "DataArray"):
        data = data.data
    if sparse.issparse(data):
        _require_real(data.dtype, name)
        return to_csr(data, name)
    if is_dask(data):
        _require_real(data.dtype, name)
        return data
    _refuse_other_containers(data, name)
    if is_instance(data, "pandas", "DataFrame"):
        if len(set(data.dtypes)) == 1 and _is_plain_number(data.dtypes.iloc[0]):
            return data.to_numpy()
        return _joined(_pandas_columns(data, name, marker), len(data), marker)
    if is_instance(data, "polars", "DataFrame"):
        return _joined(_polars_columns(data, name), len(data), marker)
    if is_arrow(data):
        return _joined(_arrow_columns(data, name), len(data), marker)
    array = as_array(data, name)
    if array.dtype.kind == "O":
        if np.ma.isMaskedArray(array):
            array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
        if array.ndim != 2:
            return from_objects(array, name, marker)
        columns = (
            from_objects(column, f"Column {j} of {name}", marker)
            for j, column in enumerate(array.T)
        )
        return _joined(columns, len(array), marker)
    _require_real(array.dtype, name)
    return array


def _refuse_other_containers(data: MatrixLike, name: str) -> None:
    for module, kind, remedy in (
        ("polars", "LazyFrame", "collect()"),
        ("dask.dataframe", "DataFrame", "to_dask_array(lengths=True) or compute()"),
        ("xarray", "Dataset", "to_dataarray()"),
    ):
        if is_instance(data, module, kind):
            raise TypeError(f"{name} is a {module} {kind}: call {remedy} on it first.")


def as_array(data: MatrixLike, name: str) -> Array:
    if isinstance(data, np.ma.MaskedArray | np.memmap):
        return data
    try:
        if not isinstance(data, list | tuple):
            return np.asarray(data)
        if any(np.ma.isMaskedArray(row) for row in data):
            return np.ma.array(data)
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular table: {error} Give every row the same "
            "length, with None or NaN for a missing entry."
        ) from error
    # NumPy turns every number to text if one entry is; objects show which one it was.
    return np.array(data, object) if array.dtype.kind in "US" else array


def _not_numeric(what: str, found: object) -> ValueError:
    return ValueError(
        f"{what} is not numeric: it holds {found}. Drop text and dates or encode them "
        "as numbers, for instance with a ColumnTransformer. WeightedLowRankImputer takes "
        "them in X, in the columns that it is fitted to as categorical_features or dates."
    )


def _require_real(dtype: np.dtype, what: str) -> None:
    if dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {what} is complex. Put the real and imaginary "
            "parts in columns of their own."
        )
    if dtype.kind not in "biuf":
        raise _not_numeric(what, dtype)


def from_objects(values: Array, what: str, marker: float | None) -> Array:
    kinds = set(map(type, values.ravel()))
    for kind in kinds:
        if issubclass(kind, _TEXT_AND_DATES):
            raise _not_numeric(what, f"{kind.__name__} values")
        if issubclass(kind, complex | np.complexfloating):
            _require_real(np.dtype(complex), what)
    if any(kind.__name__ == "NAType" for kind in kinds):
        values = np.where(sys.modules["pandas"].isna(values), np.nan, values)
    try:
        numbers = values.astype(float)
    except TypeError as error:
        raise TypeError(f"{what} is not numeric: {error}") from error
    if marker is not None and np.float32 in kinds:
        numbers = unmarked(numbers, marker, np.float32)
    return numbers


def unmarked(values: Array, marker: float, dtype: DTypeLike) -> Array:
    """Put NaN where the values equal the marker as ``dtype`` rounds it."""
    with np.errstate(over="ignore"):
        return np.where(values == np.array(marker, dtype), np.nan, values)


def _joined(columns: Iterable[Array], n_rows: int, marker: float | None) -> Array:
    columns = [
        unmarked(column, marker, column.dtype)
        if marker is not None and column.dtype.kind == "f"
        else column
        for column in columns
    ]
    return np.array(columns).T if columns else np.empty((n_rows, 0))


def _is_plain_number(dtype: np.dtype) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def _pandas_columns(frame: Frame, name: str, marker: float | None) -> Iterator[Array]:
    is_plain = all(map(_is_plain_number, frame.dtypes))
    for label, column in frame.items():
        what, dtype = f"Column {label!r} of {name}", column.dtype
        if is_plain:
            yield column.to_numpy()
        elif dtype.kind == "O":
            yield from_objects(column.to_numpy(object), what, marker)
        else:
            _require_real(dtype, what)
            single = getattr(dtype, "numpy_dtype", dtype) == np.float32
            yield column.to_numpy("f4" if single else "f8", na_value=np.nan)


def _polars_columns(frame: Frame, name: str) -> Iterator[Array]:
    polars = sys.modules["polars"]
    for column in frame:
        dtype = column.dtype
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            raise _not_numeric(f"Column {column.name!r} of {name}", dtype)
        yield column.cast(dtype if dtype == polars.Float32 else polars.Float64).to_numpy()


def _arrow_columns(table: MatrixLike, name: str) -> Iterator[Array]:
    types = sys.modules["pyarrow"].types
    numeric = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    for label, column in zip(table.column_names, table.columns, strict=True):
        if not any(test(column.type) for test in (*numeric, types.is_null)):
            raise _not_numeric(f"Column {label!r} of {name}", column.type)
        single = types.is_float32(column.type)
        yield np.asarray(column.cast("float32" if single else "float64", safe=False))
