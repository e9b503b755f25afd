"""The imputer's steps for a table whose columns are not all plain numbers."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._data.frames.columns import Column, holds_only_numbers
from .._data.frames.decoding import modelled_columns
from .._data.frames.encoding import (
    Encoded,
    Encoding,
    encode,
    learn_encoding,
    weighted_columns,
)
from .._data.labels import warn_of_other_order
from .._data.observations import marker_of, observe, validate_sample_weight
from .._methods.levels.model import Levels
from .._model.query import Query
from .._typing import Array, CategoricalFeatures, MatrixLike


def _names_columns(named: CategoricalFeatures) -> bool:
    """Check ``categorical_features`` as far as that can be done without the data."""
    if named is None or (isinstance(named, str) and named == "auto"):
        return False
    if np.ndim(named) != 1:
        raise ValueError(
            'categorical_features must be "auto", None, or a list of names, positions or '
            f"booleans. Got {named!r} instead."
        )
    return any(item is not False and item is not np.False_ for item in named)  # type: ignore[union-attr]


def observe_training(
    X: MatrixLike,
    weights: MatrixLike,
    sample_weight: ArrayLike | None,
    named: CategoricalFeatures,
    missing_values: object,
) -> Encoded | None:
    """Learn the encoding of ``X``, unless it is plain numbers."""
    if not _names_columns(named) and holds_only_numbers(X):
        return None
    columns, dense_weights = weighted_columns(X, weights, marker_of(missing_values))
    if not (n_rows := len(columns[0].cells)):
        raise ValueError("X has 0 sample(s) while a minimum of 1 is required.")
    copies = validate_sample_weight(1 if sample_weight is None else sample_weight, n_rows)
    encoding = learn_encoding(columns, named, copies)
    if encoding.is_mixed:
        warn_of_other_order(X, sample_weight)
        return encode(encoding, columns, dense_weights, sample_weight)
    if not encoding.is_categorical.any():
        return None
    return Encoded(
        observe(X, weights, sample_weight, missing_values=missing_values).table, encoding
    )


def levels_of(encoding: Encoding | None) -> list[Levels]:
    pairs = zip(encoding.codes, encoding.features, strict=True) if encoding else ()
    return [
        Levels(
            features,
            code.patterns,
            code.shares,
            np.arange(len(code.patterns)) >= code.n_common,
        )
        for code, features in pairs
        if code.has_patterns
    ]


def reconstructed_columns(query: Query, data: Encoded) -> list[Column]:
    return list(modelled_columns(data, query.likeliest(levels_of(data.encoding))))


def by_column(encoding: Encoding, values: Array) -> Array:
    """Turn a result for each feature into one for each column, NaN if no number."""
    out = np.full((len(values), len(encoding.codes)), np.nan)
    for j, (code, features) in enumerate(
        zip(encoding.codes, encoding.features, strict=True)
    ):
        if code.role == "number":
            out[:, j] = values[:, features.start]
    return out


def worst_by_column(data: Encoded, probabilities: Array) -> Array:
    """Return each column's greatest probability, which is 0 if it is no evidence."""
    parts = (
        np.fmax.reduce(probabilities[:, own], 1, initial=0)
        for own in data.encoding.features
    )
    return np.where(
        np.column_stack([c.is_gap for c in data.columns]),
        np.nan,
        np.column_stack(list(parts)),
    )
