"""Any container as a matrix of real numbers, copied only if need be."""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np
from scipy import sparse

from .._optional import is_dask, is_instance
from .._typing import MatrixLike
from .frames.columns import as_array, is_frame, joined, read_columns, require_real
from .sparse import to_csr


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
    if is_instance(data, "pandas", "DataFrame"):
        dtypes = set(data.dtypes)
        is_plain = all(isinstance(t, np.dtype) and t.kind in "iuf" for t in dtypes)
        if is_plain and (len(dtypes) == 1 or marker is None):
            return data.to_numpy()
    if is_frame(data):
        columns = read_columns(data, marker)
        return joined(columns, name) if columns else np.empty((len(data), 0))
    if not (sparse.issparse(data) or is_dask(data)):
        data = as_array(data, name)
        if data.dtype.kind == "O":
            table = data if data.ndim == 2 else data.reshape(-1, 1)
            numbers = (
                joined(read_columns(table, marker), name) if data.size else np.empty(0)
            )
            return numbers.reshape(data.shape)
    require_real(data.dtype, name)
    return to_csr(data, name) if sparse.issparse(data) else data
