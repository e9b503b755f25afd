"""Arrays, frames and lists as 2-D arrays of real numbers, copied only if need be."""

from __future__ import annotations

import datetime
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array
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


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test against a class of an optional library, without importing it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_dask(value: Any) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_memory_map(value: Any) -> bool:
    """Tell a view of a file from a copy that merely kept the class."""
    if isinstance(value, np.ma.MaskedArray):
        value = value.data
    return isinstance(value, np.memmap) and value.filename is not None


def to_matrix(data: Any, name: str) -> Any:
    """Return an array, a masked array or canonical CSR; a Dask array stays as it is."""
    if sparse.issparse(data):
        _require_real(data.dtype, name)
        return to_csr(data, name)
    if is_dask(data):
        _require_real(data.dtype, name)
        return data
    if is_instance(data, "pandas", "DataFrame"):
        return _from_pandas(data, name)
    if is_instance(data, "polars", "DataFrame"):
        return _from_polars(data, name)
    array = _as_array(data, name)
    if array.dtype.kind == "O":
        if np.ma.isMaskedArray(array):
            array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
        if array.ndim != 2:
            return _from_objects(array, name)
        columns = [
            _from_objects(column, f"Column {j} of {name}")
            for j, column in enumerate(array.T)
        ]
        return _from_columns(columns, len(array))
    _require_real(array.dtype, name)
    return array


def _as_array(data: Any, name: str) -> Array:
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


def _not_numeric(what: str, found: Any) -> ValueError:
    return ValueError(
        f"{what} is not numeric: it holds {found}. Drop text and dates or encode them "
        "as numbers, for instance with a ColumnTransformer."
    )


def _require_real(dtype: Any, what: str) -> None:
    if dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {what} is complex. Put the real and imaginary "
            "parts in columns of their own."
        )
    if dtype.kind not in "biuf":
        raise _not_numeric(what, dtype)


def _from_objects(values: Array, what: str) -> Array:
    kinds = set(map(type, values.ravel()))
    for kind in kinds:
        if issubclass(kind, _TEXT_AND_DATES):
            raise _not_numeric(what, f"{kind.__name__} values")
        if issubclass(kind, complex | np.complexfloating):
            _require_real(np.dtype(complex), what)
    if any(kind.__name__ == "NAType" for kind in kinds):
        values = np.where(sys.modules["pandas"].isna(values), np.nan, values)
    try:
        return values.astype(float)
    except TypeError as error:
        raise TypeError(f"{what} is not numeric: {error}") from error


def _from_columns(columns: list[Array], n_rows: int) -> Array:
    return np.array(columns).T if columns else np.empty((n_rows, 0))


def _from_pandas(frame: Any, name: str) -> Array:
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes):
        return frame.to_numpy()
    columns = []
    for label, column in frame.items():
        what, dtype = f"Column {label!r} of {name}", column.dtype
        if dtype.kind == "O":
            columns.append(_from_objects(column.to_numpy(object), what))
            continue
        _require_real(dtype, what)
        single = getattr(dtype, "numpy_dtype", dtype) == np.float32
        columns.append(column.to_numpy("f4" if single else "f8", na_value=np.nan))
    return _from_columns(columns, len(frame))


def _from_polars(frame: Any, name: str) -> Array:
    polars = sys.modules["polars"]
    for label, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            raise _not_numeric(f"Column {label!r} of {name}", dtype)
    single = all(dtype == polars.Float32 for dtype in frame.dtypes)
    return frame.cast(polars.Float32 if single else polars.Float64).to_numpy()


def require_same_labels(X: Any, weights: Any) -> None:
    """Refuse frames whose shared labels stand in different places."""
    for axis in ("columns", "index"):
        labels = [getattr(frame, axis, None) for frame in (X, weights)]
        if not all(isinstance(each, Collection) for each in labels):
            continue
        ours, theirs = (np.asarray(each) for each in labels)
        if len(ours) != len(theirs) or np.array_equal(ours, theirs):
            continue
        known = set(ours)
        moved = [b for a, b in zip(ours, theirs, strict=True) if a != b and b in known]
        if moved:
            raise ValueError(
                f"The {axis} labels of weights are in another order than those of X, "
                f"first at {moved[0]!r}. Align them with weights.loc[X.index, "
                "X.columns], or pass weights.to_numpy() to match by position."
            )
