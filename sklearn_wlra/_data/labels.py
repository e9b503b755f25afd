"""The labels of frames, and arguments that must agree with them."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._optional import is_arrow, is_instance
from .._typing import MatrixLike

Labels = Sequence[Hashable] | None


def axis_labels(data: MatrixLike) -> tuple[Labels, Labels]:
    """Return the labels of the rows and of the columns, where there are any."""
    if is_instance(data, "pandas", "DataFrame"):
        return data.index, data.columns
    if is_instance(data, "pandas", "Series"):
        return data.index, None
    if is_instance(data, "xarray", "DataArray") and data.ndim in (1, 2):
        rows, columns, *_ = *map(data.indexes.get, data.dims), None
        return rows, columns
    if is_instance(data, "polars", "DataFrame"):
        return None, data.columns
    return None, data.column_names if is_arrow(data) else None


def plain_labels(labels: Labels) -> list[Hashable] | None:
    """Return labels that a pickle can hold without their library. Dates become text."""
    return None if labels is None else list(map(_plain_label, labels))


def _plain_label(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
        return label.item()
    if label is None or type(label) in (bool, int, float):
        return label
    return (
        str(label).removesuffix(" 00:00:00") if not isinstance(label, str) else str(label)
    )


def with_readable_names(X: MatrixLike, n_columns: int) -> MatrixLike:
    """Return something in which scikit-learn finds the names and the width of ``X``."""
    if is_instance(X, "pyarrow", "RecordBatch"):
        return sys.modules["pyarrow"].Table.from_batches([X])
    return X if hasattr(X, "columns") else np.broadcast_to(0.0, (1, n_columns))


def _comparable(labels: Sequence[Hashable]) -> list[Hashable]:
    """Make all missing labels alike: NaN does not equal itself."""

    def key(label: Hashable) -> Hashable:
        if isinstance(label, tuple):
            return tuple(map(key, label))
        is_present = label == label
        return label if isinstance(is_present, bool | np.bool_) and is_present else None

    return [key(label) for label in labels]


def _misplaced(ours: Labels, theirs: Labels) -> list[Hashable]:
    """Return the labels that both have, but in different places."""
    if ours is None or theirs is None or len(ours) != len(theirs):
        return []
    if hasattr(ours, "equals") and ours.equals(theirs):
        return []
    ours, theirs = _comparable(ours), _comparable(theirs)
    known = set(ours)
    return [b for a, b in zip(ours, theirs, strict=True) if a != b and b in known]


def require_same_labels(X: MatrixLike, weights: MatrixLike) -> None:
    """Refuse weights whose labels say that they belong to other entries."""
    remedy = "weights.loc[X.index, X.columns]"
    if is_instance(weights, "xarray", "DataArray"):
        remedy = "weights.reindex_like(X).transpose(*X.dims)"
        if is_instance(X, "xarray", "DataArray") and X.dims == weights.dims[::-1]:
            raise ValueError(
                f"The dimensions of weights, {weights.dims}, are in another order than "
                f"those of X. Align them with {remedy}."
            )
    axes = zip(("index", "columns"), axis_labels(X), axis_labels(weights), strict=True)
    for axis, ours, theirs in axes:
        if moved := _misplaced(ours, theirs):
            raise ValueError(
                f"The {axis} labels of weights are in another order than those of X, "
                f"first at {moved[0]!r}. Align them with {remedy}, or pass a NumPy "
                "array to match by position."
            )


def warn_of_other_order(X: MatrixLike, sample_weight: ArrayLike | None) -> None:
    """Only warn, since scikit-learn matches ``sample_weight`` by position."""
    if moved := _misplaced(axis_labels(X)[0], axis_labels(sample_weight)[0]):
        warnings.warn(
            "The labels of sample_weight are in another order than the index of X, first "
            f"at {moved[0]!r}. They are matched by position. To match them by label, "
            "pass sample_weight.loc[X.index].",
            stacklevel=2,
        )


def in_column_order(
    name: str, given: MatrixLike, columns: Labels, default: float
) -> ArrayLike:
    """Order a mapping or a Series by the columns that it names. Others pass as they are."""
    labels = list(given) if isinstance(given, Mapping) else axis_labels(given)[0]
    if labels is None:
        return given
    if not isinstance(given, Mapping):
        is_numbered = list(labels) == list(range(len(labels)))
        if columns is None or (is_numbered and set(labels) != set(columns)):
            return given
        given = dict(zip(labels, np.asarray(given), strict=True))
    columns = plain_labels(columns) or []
    given = {_plain_label(label): value for label, value in given.items()}
    if unknown := [label for label in given if label not in columns]:
        raise ValueError(f"{name} names {unknown}, which are not columns of X.")
    return [given.get(column, default) for column in columns]
