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
from ..containers import is_memory_map, to_matrix
from ..observations import validate_sample_weight, validate_weights
from .codes import Code, learn_code
from .columns import Column, as_array, read_columns


def holds_only_numbers(X: MatrixLike) -> bool:
    """Tell from the types alone that no column can hold levels or dates."""
    if is_instance(X, "pandas", "DataFrame"):
        return all(dtype.kind in "iufc" for dtype in set(X.dtypes))
    if is_instance(X, "polars", "DataFrame"):
        return all(dtype.is_numeric() for dtype in X.dtypes)
    if is_arrow(X):
        types = sys.modules["pyarrow"].types
        return all(types.is_floating(t) or types.is_integer(t) for t in X.schema.types)
    if not isinstance(X, np.ndarray | list | tuple) or is_memory_map(X):
        return True
    array = as_array(X, "X")
    return array.ndim != 2 or not array.size or array.dtype.kind not in "bOUS"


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
    X: MatrixLike, weights: MatrixLike, marker: float | None
) -> tuple[list[Column], Array | None]:
    """Read the columns and their dense weights. A weight of zero makes a gap."""
    if issparse(X) or is_dask(X):
        raise ValueError(
            "categorical_features and text columns need a frame or a dense array in "
            "memory, but X is sparse or a Dask array."
        )
    is_array = not hasattr(X, "columns") and not isinstance(X, np.ndarray | list | tuple)
    columns = read_columns(to_matrix(X, "X") if is_array else X, marker)
    if weights is None or not columns:
        return columns, None
    shape = len(columns[0].cells), len(columns)
    weights = validate_weights(weights, X, np.broadcast_to(0.0, shape))
    weights = weights.toarray() if issparse(weights) else np.ma.filled(weights, 0)
    is_zero = np.broadcast_to(weights == 0, shape).T
    return [
        column if column.kind == "time" else replace(column, is_gap=column.is_gap | zero)
        for column, zero in zip(columns, is_zero, strict=True)
    ], weights


def learn_codes(
    columns: Sequence[Column], named: CategoricalFeatures, sample_weight: ArrayLike | None
) -> tuple[list[Code], Array, bool]:
    """Return the codes, which columns are categorical, and whether the table is mixed."""
    if not (n_rows := len(columns[0].cells)):
        raise ValueError("X has 0 sample(s) while a minimum of 1 is required.")
    copies = validate_sample_weight(1 if sample_weight is None else sample_weight, n_rows)
    if isinstance(named, str):
        is_named = np.zeros(len(columns), bool)
        is_categorical = np.isin([c.kind for c in columns], ["boolean", "category", "text"])
    else:
        is_named = _named_columns(named, columns)
        is_categorical = is_named & [column.kind != "time" for column in columns]
    codes = [
        learn_code(column, copies, *flags)
        for column, *flags in zip(columns, is_categorical, is_named, strict=True)
    ]
    is_mixed = bool(is_named.any()) or not all(code.is_numeric for code in codes)
    if not any(code.patterns.shape[1] for code in codes):
        raise ValueError("X has only identifiers and dates, so there is nothing to learn.")
    return codes, is_categorical, is_mixed
