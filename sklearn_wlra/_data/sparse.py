"""Sparse containers as sorted CSR whose indices a kernel can trust."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from .._blocks.matrices import Pattern
from .._typing import Array, CheckedMatrix, MatrixLike


def to_csr(matrix: CheckedMatrix, name: str) -> Any:
    """Check and convert. Stored zeros stay stored, and the input is left as it is."""
    if matrix.ndim != 2:
        raise ValueError(f"Sparse {name} must be 2-D. Reshape your data.")
    if max(matrix.shape) >= 2**31:
        raise ValueError(f"Sparse {name} must have fewer than 2**31 rows and columns.")
    # SciPy's own conversions trust the indices too, so the checks come first.
    if matrix.format in ("csr", "csc", "bsr"):
        _check_compressed(matrix, name)
    if matrix.format not in ("csr", "csc"):
        matrix = _from_diagonals(matrix) if matrix.format == "dia" else matrix.tocoo()
        for index, size in zip((matrix.row, matrix.col), matrix.shape, strict=True):
            _check_range(index, size, name, len(matrix.data))
    n_stored = matrix.nnz
    matrix = matrix.tocsr()
    # A new container, so that no cached flag is believed and none is set.
    arrays = (matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz], matrix.indptr)
    result = sparse.csr_array(arrays, shape=matrix.shape)
    if not result.has_sorted_indices:
        result = result.sorted_indices()
    if result.nnz != n_stored or not result.has_canonical_format:
        raise ValueError(
            f"Sparse {name} has duplicate entries: some position is stored twice. Keep "
            "one value for each, or call sum_duplicates() if their sum is meant."
        )
    return result


def _from_diagonals(matrix: CheckedMatrix) -> Any:
    """Convert DIA to COO. SciPy's own conversion drops the stored zeros."""
    n_rows, n_columns = matrix.shape
    data = matrix.data[:, :n_columns]
    rows = np.arange(data.shape[1], dtype=np.int64) - matrix.offsets[:, None]
    inside = (rows >= 0) & (rows < n_rows)
    at = rows[inside], np.nonzero(inside)[1]
    return sparse.coo_array((data[inside], at), shape=matrix.shape)


def warn_of_padding(given: MatrixLike, converted: CheckedMatrix) -> None:
    if (
        sparse.issparse(given)
        and given.format in ("dia", "bsr")
        and not converted.data.all()
    ):
        warnings.warn(
            f"X is in {given.format.upper()} format, which cannot tell padding from data: "
            "its stored zeros are all read as observed. Build X as COO or CSR, with the "
            "observed entries alone.",
            stacklevel=2,
        )


def _corrupt(name: str, problem: str) -> ValueError:
    return ValueError(f"Sparse {name} has invalid indices: {problem}. Rebuild it.")


def _check_range(indices: Array, size: int, name: str, length: int) -> None:
    if len(indices) != length:
        raise _corrupt(name, "they and the data differ in length")
    if length and (indices.min() < 0 or indices.max() >= size):
        raise _corrupt(name, f"some index is out of the range 0 to {size - 1}")


def _check_compressed(matrix: CheckedMatrix, name: str) -> None:
    shape = np.floor_divide(matrix.shape, getattr(matrix, "blocksize", 1))
    major, minor = shape[::-1] if matrix.format == "csc" else shape
    indptr = matrix.indptr
    if len(indptr) != major + 1 or indptr[0] != 0 or (np.diff(indptr) < 0).any():
        raise _corrupt(name, "indptr must rise from 0, with one step for each row")
    if indptr[-1] > len(matrix.data):
        raise _corrupt(name, "indptr points past the end of the data")
    _check_range(matrix.indices[: indptr[-1]], minor, name, indptr[-1])


def slice_rows(matrix: CheckedMatrix, start: int, stop: int) -> tuple[Pattern, Array]:
    """Return the pattern of some rows, in arrays of our own, and a view of the data."""
    indptr = matrix.indptr[start : stop + 1].astype(np.int64)
    span = slice(indptr[0], indptr[-1])
    indices = np.array(matrix.indices[span], np.int32)
    return Pattern(indptr - indptr[0], indices, matrix.shape[1]), matrix.data[span]
