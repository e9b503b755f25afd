"""A whole table as features, and the way back from features to its columns."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from ..._caching import cached_property
from ..._optional import is_dask
from ..._typing import Array, CategoricalFeatures, MatrixLike
from ..containers import to_matrix
from ..observations import Observations, observe, validate_weights
from .codes import Code, learn_code
from .columns import Column, read_columns
from .text import lookalikes


@dataclass(eq=False)
class Encoding:
    """A code for each column. Its fields are stored."""

    codes: list[Code]
    is_categorical: Array
    is_mixed: bool  # if not, each column is its own feature, and the output is floats

    @cached_property
    def groups(self) -> Array:
        """The column of each feature."""
        widths = [code.patterns.shape[1] for code in self.codes]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def features(self) -> list[slice]:
        """The features of each column."""
        starts = np.searchsorted(self.groups, np.arange(len(self.codes) + 1))
        return [slice(*span) for span in pairwise(starts.tolist())]

    @property
    def is_numeric(self) -> Array:
        return np.array([code.is_numeric for code in self.codes])

    def feature_names(self, names: Sequence[str]) -> list[str]:
        pairs = zip(self.codes, names, strict=True)
        return [feature for code, name in pairs for feature in code.feature_names(name)]


@dataclass(frozen=True)
class Encoded(Observations):
    """Features, with the columns that they were made from if the table is mixed."""

    encoding: Encoding
    columns: Sequence[Column] = ()

    @property
    def input_shape(self) -> tuple[int, int]:
        return self.shape[0], len(self.encoding.codes)

    def column_counts(self) -> Array:
        """Count each column's cells, in the rows that have any weight."""
        copies = self.table.sample_weight
        rows = slice(None) if copies is None else copies > 0
        return np.array([np.count_nonzero(~column.is_gap[rows]) for column in self.columns])

    def remarks(self) -> Iterator[str]:
        """Yield warnings about the gaps that no model fills."""
        pairs = list(zip(self.encoding.codes, self.columns, strict=False))
        for role, fate in (
            ("time", "hold dates or durations, which pass through with their gaps."),
            (
                "identifier",
                "look like identifiers, since nearly every value differs. They are not "
                "used as evidence, and their gaps get the commonest value.",
            ),
        ):
            if labels := [
                c.label for code, c in pairs if code.role == role and c.is_gap.any()
            ]:
                yield f"Columns {labels} {fate}"

    def doubtful_levels(self) -> Iterator[str]:
        found = {
            column.label: alike[:10]
            for code, column in zip(self.encoding.codes, self.columns, strict=False)
            if (alike := lookalikes(code.levels))
        }
        if found:
            yield (
                f"Some levels are blank, or differ only in case or outer spaces: {found}. "
                "They are kept as levels of their own. Mend them, or mark them as missing."
            )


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


def learn_encoding(
    columns: Sequence[Column], named: CategoricalFeatures, copies: Array
) -> Encoding:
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
    encoding = Encoding(codes, is_categorical, is_mixed)
    if not len(encoding.groups):
        raise ValueError("X has only identifiers and dates, so there is nothing to learn.")
    return encoding


def encode(
    encoding: Encoding,
    columns: Sequence[Column],
    weights: Array | None,
    sample_weight: ArrayLike | None,
) -> Encoded:
    values = np.hstack(
        [c.encode(column) for c, column in zip(encoding.codes, columns, strict=True)]
    )
    if weights is not None and weights.shape[1] > 1:
        weights = weights[:, encoding.groups]
    return Encoded(observe(values, weights, sample_weight).table, encoding, columns)
