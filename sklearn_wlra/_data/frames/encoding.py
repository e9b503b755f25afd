"""Reading the columns of a whole table, and choosing their codes."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from ..._optional import is_arrow, is_dask, is_instance
from ..._typing import Array, CategoricalFeatures, MatrixLike
from ..containers import is_memory_map
from ..markers import Markers
from ..observations import validate_sample_weight, validate_weights
from .codes import Code, learn_code
from .columns import Column, as_array, marked, read_columns


def number_kinds(X: MatrixLike) -> set[str] | None:
    """Return NumPy's letters for the columns' types, or None unless all are numbers."""
    if is_instance(X, "pandas", "DataFrame"):
        kinds = {dtype.kind for dtype in set(X.dtypes)}
    elif is_instance(X, "polars", "DataFrame"):
        kinds = {
            "i" if t.is_integer() else "f" if t.is_numeric() else "O" for t in X.dtypes
        }
    elif is_arrow(X):
        types = sys.modules["pyarrow"].types
        kinds = {
            "i" if types.is_integer(t) else "f" if types.is_floating(t) else "O"
            for t in X.schema.types
        }
    elif isinstance(X, np.ndarray | list | tuple) and not is_memory_map(X):
        array = as_array(X, "X")
        is_table = array.ndim == 2 and array.size and array.dtype.kind not in "mMV"
        kinds = {array.dtype.kind} if is_table else set()
    else:
        kinds = set()
    return kinds if kinds <= set("iufc") else None


def names_columns(named: CategoricalFeatures) -> bool:
    """Check ``categorical_features`` as far as that can be done without the data."""
    if named is None or (isinstance(named, str) and named == "auto"):
        return False
    if np.ndim(named) != 1:
        raise ValueError(
            'categorical_features must be "auto", None, or a list of names, positions or '
            f"booleans. Got {named!r} instead."
        )
    return any(item is not False and item is not np.False_ for item in named)  # type: ignore[union-attr]


def _named_columns(named: CategoricalFeatures, columns: Sequence[Column]) -> Array:
    """Return the mask that names, positions or a mask stand for."""
    mask = np.zeros(len(columns), bool)
    given: list[Any] = [] if named is None else list(named)  # type: ignore[arg-type]
    if given and all(isinstance(item, bool | np.bool_) for item in given):
        if len(given) != len(columns):
            raise ValueError(
                f"categorical_features is a mask of {len(given)} columns, but X has "
                f"{len(columns)}."
            )
        mask[:] = given
    elif all(isinstance(item, numbers.Integral) for item in given):
        if outside := [item for item in given if not 0 <= item < len(columns)]:
            raise ValueError(
                f"categorical_features holds the positions {outside}, but X has "
                f"{len(columns)} columns, numbered from 0."
            )
        mask[np.array(given, int)] = True
    else:
        labels = [column.label for column in columns]
        if unknown := [i for i in given if not isinstance(i, str) or i not in labels]:
            raise ValueError(
                f"categorical_features names {unknown}, which are not columns of X. Give "
                "names of a frame's columns, positions, or a mask."
            )
        mask[:] = [label in given for label in labels]
    return mask


def weighted_columns(
    X: MatrixLike, weights: MatrixLike, markers: Markers, key_columns: Sequence[int]
) -> tuple[list[Column], Array | None]:
    """Read the columns and their dense weights. Markers and zero weights make gaps."""
    data = X.data if is_instance(X, "xarray", "DataArray") else X
    if issparse(data) or is_dask(data):
        raise ValueError(
            "categorical_features, time, groups and text columns need a frame or a dense "
            "array in memory, but X is sparse or a Dask array."
        )
    columns = [
        column if j in key_columns else marked(column, markers)
        for j, column in enumerate(read_columns(data))
    ]
    if weights is None or not columns:
        return columns, None
    shape = len(columns[0].cells), len(columns)
    weights = validate_weights(weights, X, np.broadcast_to(0.0, shape))
    weights = weights.toarray() if issparse(weights) else np.ma.filled(weights, 0)
    for j, is_zero in enumerate(np.broadcast_to(weights == 0, shape).T):
        if columns[j].kind != "time" and j not in key_columns:
            columns[j] = replace(columns[j], is_gap=columns[j].is_gap | is_zero)
    return columns, weights


def learn_codes(
    columns: Sequence[Column],
    named: CategoricalFeatures,
    sample_weight: ArrayLike | None,
    markers: Markers,
    key_columns: Sequence[int],
) -> list[Code]:
    if not (n_rows := len(columns[0].cells)):
        raise ValueError("X has 0 sample(s) while a minimum of 1 is required.")
    copies = validate_sample_weight(1 if sample_weight is None else sample_weight, n_rows)
    is_named = [None] * len(columns)
    if not isinstance(named, str):
        is_named = _named_columns(named, columns).tolist()
    codes = [
        Code("key", column.kind)
        if j in key_columns
        else learn_code(column, copies, is_named[j], bool(markers.texts))
        for j, column in enumerate(columns)
    ]
    if not any(code.patterns.shape[1] for code in codes):
        labels = [column.label for column in columns[:5]]
        raise ValueError(
            "X has only identifiers and dates, so there is nothing to learn. If it was "
            f"read from a file, check the separator: its columns begin with {labels}."
        )
    return codes
