"""Any container as a matrix of real numbers, copied only if need be."""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np
from scipy import sparse

from .._optional import is_dask, is_instance
from .._typing import Array, MatrixLike
from .frames.columns import as_array, is_frame, joined, marked, read_columns, require_real
from .markers import NO_MARKERS, Markers
from .sparse import to_csr


def is_memory_map(value: object) -> bool:
    """Tell whether an array is a view of a file, whatever its class."""
    while isinstance(value, np.ndarray | memoryview):
        value = value.base if isinstance(value, np.ndarray) else value.obj
    return isinstance(value, mmap.mmap)


def to_matrix(data: MatrixLike, name: str, markers: Markers = NO_MARKERS) -> Any:
    """Return an array, a masked array or canonical CSR; a Dask array stays as it is.

    Where columns of several types are joined, ``markers`` are looked for in each column's
    own type first, and become NaN.
    """
    if is_instance(data, "xarray", "DataArray"):
        data = data.data
    if is_instance(data, "pandas", "DataFrame"):
        dtypes = set(data.dtypes)
        is_plain = all(isinstance(t, np.dtype) and t.kind in "iuf" for t in dtypes)
        if is_plain and (len(dtypes) == 1 or not markers.numbers):
            return data.to_numpy()
    if is_frame(data):
        return _joined(data, name, markers)
    if not (sparse.issparse(data) or is_dask(data)):
        data = as_array(data, name)
        if data.dtype.kind == "O":
            table = data if data.ndim == 2 else data.reshape(-1, 1)
            return _joined(table, name, markers).reshape(data.shape)
    require_real(data.dtype, name)
    return to_csr(data, name) if sparse.issparse(data) else data


def _joined(table: MatrixLike, name: str, markers: Markers) -> Array:
    columns = [marked(column, markers) for column in read_columns(table)]
    return joined(columns, name) if columns else np.empty((len(table), 0))
