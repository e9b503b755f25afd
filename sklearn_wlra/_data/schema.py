"""What `fit` learns about the caller's columns, and the way to features and back.

The caller's table has *columns*, and the model has *features*. In a table of numbers they
are the same, and the results are arrays of floats. A *mixed* table has text, dates or
named categories: a column becomes any number of features, and the results keep the
columns' own types.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from .._caching import cached_property
from .._memory import require_dense_result
from .._optional import is_dask
from .._storing import plain_form, stored
from .._typing import Array, CategoricalFeatures, MatrixLike, Positions, Unstored
from .containers import is_memory_map, to_matrix
from .frames.codes import Code
from .frames.columns import Column, joined, number_columns, objects, read_columns
from .frames.decoding import filled_column, modelled_column
from .frames.encoding import learn_codes, names_columns, number_kinds, weighted_columns
from .frames.matching import interpreted, limits_of
from .frames.notes import (
    EXACT_INTEGERS,
    doubtful_levels,
    lost_in_floats,
    unknown_levels,
    unmodelled_gaps,
)
from .frames.writing import to_frame, to_objects
from .labels import warn_of_other_order
from .markers import listed_markers, markers_of, restored_marker
from .observations import Observations, observe, positions

_NUMBER = Code("number", "float")


class LevelSet(NamedTuple):
    """The values that the features of one categorical column can take together."""

    features: slice
    patterns: Array  # (n_patterns, n_features)
    shares: Array  # of the training rows
    is_pool: Array  # whether a pattern stands for many rare levels


@dataclass(frozen=True)
class Encoded(Observations):
    """Features, with the columns that they were made from unless all are plain."""

    schema: Schema
    columns: Sequence[Column] = ()

    @property
    def input_shape(self) -> tuple[int, int]:
        return self.shape[0], len(self.columns) or self.shape[1]

    @property
    def gaps(self) -> Array:
        return np.column_stack([column.is_gap for column in self.columns])


@stored("schema")
@dataclass(eq=False)
class Schema:
    """The meaning of each column, and which columns the output has."""

    codes: list[Code]  # one for each column, or none if all are plain numbers
    is_categorical: Array
    is_mixed: bool
    kept: Array  # whether each column is in the output
    indicated: Array  # the positions of the columns whose gaps get an indicator
    is_empty: Array | None = None  # whether each column had no entry in `fit`
    gives_floats: bool = False  # though mixed: it is numbers alone, but some are keys

    @cached_property
    def feature_columns(self) -> Array:
        """The column of each feature."""
        widths = [code.patterns.shape[1] for code in self.codes] or 1
        return np.repeat(np.arange(len(self.kept)), widths)

    @property
    def groups(self) -> Array | None:
        """The same, or None where each column is its own feature."""
        return self.feature_columns if self.is_mixed else None

    @cached_property
    def _features(self) -> list[slice]:
        """The features of each code."""
        starts = np.searchsorted(self.feature_columns, np.arange(len(self.codes) + 1))
        return [slice(*span) for span in pairwise(starts.tolist())]

    @cached_property
    def key_columns(self) -> list[int]:
        return [j for j, code in enumerate(self.codes) if code.role == "key"]

    @cached_property
    def is_numeric(self) -> Array:
        """Whether each column holds numbers, and so can have bounds."""
        is_numeric = np.ones(len(self.kept), bool)
        is_numeric[: len(self.codes)] = [code.is_numeric for code in self.codes]
        return is_numeric

    @property
    def is_number(self) -> Array:
        """Tell the features that are numbers from those that encode levels."""
        is_number = np.ones(len(self.feature_columns), bool)
        for levels in self.levels:
            is_number[levels.features] = False
        return is_number

    @cached_property
    def levels(self) -> list[LevelSet]:
        """The levels among which a fill must choose."""
        return [
            LevelSet(
                features,
                code.patterns,
                code.shares,
                np.arange(len(code.patterns)) >= code.n_common,
            )
            for code, features in zip(self.codes, self._features, strict=True)
            if code.has_patterns
        ]

    @property
    def reconstructed_levels(self) -> list[LevelSet]:
        """Those of a reconstruction. Among numbers alone, it is a conditional mean."""
        return self.levels if self.is_mixed else []

    def feature_names(self, column_names: Array | None) -> Array:
        if column_names is None:
            column_names = np.array([f"x{j}" for j in range(len(self.kept))], object)
        if not self.codes:
            return np.array(column_names, object)
        pairs = zip(self.codes, column_names, strict=True)
        return np.array(
            [f for code, name in pairs for f in code.feature_names(name)], object
        )

    def feature_labels(self, column_labels: Array, feature_names: Array) -> Array:
        """Return what a message should call the features."""
        return feature_names if self.is_mixed else column_labels

    def output_names(self, column_names: Array) -> Array:
        indicators = [f"missingindicator_{name}" for name in column_names[self.indicated]]
        return np.array([*column_names[self.kept], *indicators], object)

    # Reading

    @staticmethod
    def learn(
        X: MatrixLike,
        weights: MatrixLike,
        sample_weight: ArrayLike | None,
        *,
        categorical_features: CategoricalFeatures,
        missing_values: object,
        unstored: Unstored,
        key_columns: Sequence[int] = (),
    ) -> Encoded:
        """Read training data. Their ``schema`` keeps every column, until `selecting`.

        The columns at the positions ``key_columns`` get no features, and are never changed.
        """
        is_named = names_columns(categorical_features)
        if not (is_named or key_columns):
            plain = _plain(X, weights, sample_weight, missing_values, unstored)
            if plain is not None:
                return Encoded(plain.table, _keeping_all([], plain.shape[1], False))
        markers = markers_of(missing_values)
        columns, weights = weighted_columns(X, weights, markers, key_columns)
        codes = learn_codes(
            columns, categorical_features, sample_weight, markers, key_columns
        )
        is_numeric = not is_named and all(
            code.is_numeric or (code.role == "key" and code.kind in ("float", "integer"))
            for code in codes
        )
        schema = _keeping_all(codes, len(codes), bool(key_columns) or not is_numeric)
        if is_numeric and key_columns:
            schema.codes = [_NUMBER if code.role == "number" else code for code in codes]
            schema.gives_floats = True
        warn_of_other_order(X, sample_weight)
        return schema._encode(columns, weights, sample_weight, unstored)

    def selecting(
        self,
        data: Encoded,
        feature_counts: Array,
        n_samples: float,
        *,
        keep_empty_features: bool,
        add_indicator: bool,
    ) -> Schema:
        """Choose the output's columns, from the training rows that have any weight."""
        counts, copies = feature_counts, data.table.sample_weight
        if self.is_mixed:
            counts = (~data.gaps[slice(None) if copies is None else copies > 0]).sum(axis=0)
        is_key = np.isin(np.arange(len(counts)), self.key_columns)
        return replace(
            self,
            kept=(counts > 0) | is_key | keep_empty_features,
            indicated=np.flatnonzero((counts < n_samples) & ~is_key & add_indicator),
            is_empty=(counts == 0) & ~is_key,
        )

    def read(
        self,
        X: MatrixLike,
        weights: MatrixLike,
        sample_weight: ArrayLike | None = None,
        *,
        missing_values: object,
        unstored: Unstored,
    ) -> Encoded:
        """Read new rows. Columns go by position, so check a frame's names first."""
        if not self.is_mixed:
            plain = _plain(X, weights, sample_weight, missing_values, unstored)
            if plain is not None:
                return Encoded(plain.table, self)
        markers = markers_of(missing_values)
        columns, weights = weighted_columns(X, weights, markers, self.key_columns)
        if len(columns) != len(self.kept):
            raise ValueError(
                f"X has {len(columns)} features, but WeightedLowRankImputer is expecting "
                f"{len(self.kept)} features as input."
            )
        warn_of_other_order(X, sample_weight)
        return self._encode(columns, weights, sample_weight, unstored)

    def _encode(
        self,
        columns: Sequence[Column],
        weights: Array | None,
        sample_weight: ArrayLike | None,
        unstored: Unstored,
    ) -> Encoded:
        codes = self.codes or [_NUMBER] * len(columns)
        is_empty = ~self.kept if self.is_empty is None else self.is_empty
        columns = [
            column
            if self.is_mixed and code.role == "empty"
            else interpreted(column, code, empty)
            for column, code, empty in zip(columns, codes, is_empty, strict=True)
        ]
        if self.is_mixed:
            values = np.hstack(list(map(Code.encode, codes, columns)))
            unstored = "missing"
        else:
            values = joined([_without_text(column) for column in columns])
        if weights is not None and weights.shape[1] > 1:
            weights = weights[:, self.feature_columns]
        table = observe(values, weights, sample_weight, unstored=unstored).table
        if (limits := limits_of(columns, self.feature_columns)) is not None:
            table = replace(table, limits=limits)
        return Encoded(table, self, columns)

    # Warnings

    def training_notes(self, data: Encoded, column_labels: Array) -> Iterator[str]:
        """Yield the warnings of `fit`."""
        yield from doubtful_levels(list(zip(self.codes, data.columns, strict=False)))
        yield from self._notes_on_output(data)
        if len(empty := column_labels[~self.kept]):
            more = f" and {len(empty) - 10} more" if len(empty) > 10 else ""
            yield (
                "Skipping empty features without any observed values: "
                f"{empty[:10].tolist()}{more}. They are dropped from the output; pass "
                "keep_empty_features=True to keep them."
            )

    def notes(self, data: Encoded) -> Iterator[str]:
        """Yield the warnings of `transform`."""
        yield from unknown_levels(list(zip(self.codes, data.columns, strict=False)))
        yield from self._notes_on_output(data)

    def _notes_on_output(self, data: Encoded) -> Iterator[str]:
        codes = self.codes or [_NUMBER] * len(data.columns)
        pairs = list(compress(zip(codes, data.columns, strict=False), self.kept))
        yield from unmodelled_gaps(pairs)
        if self.gives_floats or not self.is_mixed:
            yield from lost_in_floats(pairs)

    # Writing

    @property
    def filled_features(self) -> tuple[Array, Array]:
        """The mask of the features that `write_fills` needs, and those with indicators."""
        if self.is_mixed:
            return np.ones(len(self.feature_columns), bool), np.arange(0)
        return self.kept, self.indicated

    def write_fills(
        self,
        data: Encoded,
        filled: Array,
        bounds: Array,
        rng: np.random.Generator | None,
        X: MatrixLike,
        library: str | None,
        output_names: Callable[[], Array],
    ) -> MatrixLike:
        """Return the output of `transform`, from the `filled_features` side by side.

        ``bounds`` are the caller's, (2, n_columns), and ``rng`` is given for draws.
        ``library`` is that of ``set_output``, which wraps an array of floats by itself.
        """
        if not self.is_mixed:
            return filled
        parts = zip(data.columns, self.codes, self._features, bounds.T, strict=True)
        columns = [
            filled_column(column, code, filled[:, features], own_bounds, rng)
            for column, code, features, own_bounds in compress(parts, self.kept)
        ]
        if len(self.indicated):
            columns += number_columns(data.gaps[:, self.indicated].astype(float))
        if library:
            return to_frame(columns, list(output_names()), library, X)
        cells = to_objects(columns, len(filled))
        return to_matrix(cells, "X") if self.gives_floats else cells

    def write_reconstruction(
        self, data: Encoded, values: Array, stds: Array | None, at: Positions | None
    ) -> list[Array | list[Column]]:
        """Return values and any deviations by column, whole for `as_table` or at ``at``.

        Where `groups` is None, the model can compute the entries of ``at`` alone instead.
        """
        found: list = [values] if stds is None else [values, self._of_numbers(stds)]
        if self.is_mixed:
            parts = zip(data.columns, self.codes, self._features, strict=True)
            columns = [modelled_column(c, code, values[:, own]) for c, code, own in parts]
            if self.gives_floats:
                found[0] = joined(columns)
            else:
                found[0] = columns if at is None else to_objects(columns, len(values))
        if at is None:
            return found
        where = positions(at, data.input_shape)
        return [part[where] for part in found]

    def _of_numbers(self, values: Array) -> Array:
        """Turn a result for each feature into one for each column, NaN if no number."""
        if not self.is_mixed:
            return values
        out = np.full((len(values), len(self.codes)), np.nan)
        for j, (code, features) in enumerate(zip(self.codes, self._features, strict=True)):
            if code.role == "number":
                out[:, j] = values[:, features.start]
        return out

    def write_probabilities(self, data: Encoded, probabilities: Array) -> Array:
        """Return each column's greatest probability, which is 0 if it is no evidence."""
        if not self.is_mixed:
            return probabilities
        worst = [
            np.fmax.reduce(probabilities[:, own], 1, initial=0) for own in self._features
        ]
        return np.where(data.gaps, np.nan, np.column_stack(worst))

    def with_gaps(self, X: MatrixLike, missing_values: object) -> Array:
        """Undo `transform`: return the input's columns, with gaps where indicated."""
        if self.is_mixed and not self.gives_floats:
            X = to_objects(read_columns(X), len(X))
        elif not is_dask(X):
            X = X.toarray() if issparse(X) else np.asarray(X)
        holds_text = np.zeros(len(self.kept), bool)
        holds_text[: len(self.codes)] = [
            code.kind == "time" or any(isinstance(level, str) for level in code.levels)
            for code in self.codes
        ]
        is_object = X.dtype.kind == "O"
        markers = [restored_marker(missing_values, t, is_object) for t in (False, True)]
        gaps = objects(markers)[holds_text.astype(int)]
        return _with_gaps(X, self.kept, self.indicated, gaps)


def _keeping_all(codes: list[Code], n_columns: int, is_mixed: bool) -> Schema:
    is_categorical = np.zeros(n_columns, bool)
    is_categorical[: len(codes)] = [c.role not in ("number", "time", "key") for c in codes]
    if not (is_mixed or is_categorical.any()):
        codes = []
    return Schema(codes, is_categorical, is_mixed, np.ones(n_columns, bool), np.arange(0))


def _plain(
    X: MatrixLike,
    weights: MatrixLike,
    sample_weight: ArrayLike | None,
    missing_values: object,
    unstored: Unstored,
) -> Observations | None:
    """Read a table whose cells need no second look: numbers that floats hold."""
    if (kinds := number_kinds(X)) is None:
        return None
    data = observe(
        X, weights, sample_weight, missing_values=missing_values, unstored=unstored
    )
    if kinds.isdisjoint("iu"):
        return data
    values = np.ma.getdata(data.table.values)
    lowest, highest = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    return None if max(-float(lowest), float(highest)) >= EXACT_INTEGERS else data


def _without_text(column: Column) -> Column:
    """Only a column that was empty in `fit` can still hold text here."""
    if column.kind != "text":
        return column
    return replace(column, is_gap=np.ones(len(column.cells), bool))


def _with_gaps(X: MatrixLike, kept: Array, indicated: Array, gaps: Array) -> Array:
    n_kept, width = int(kept.sum()), int(kept.sum()) + len(indicated)
    if X.ndim != 2 or X.shape[1] != width:
        raise ValueError(f"X has shape {X.shape}, but transform gives {width} columns.")
    dtype = X.dtype if X.dtype.kind in "fO" else np.dtype(float)
    if is_dask(X):
        shape = X.chunks[0], (len(kept),)
        return X.rechunk({1: -1}).map_blocks(
            _with_gaps, kept, indicated, gaps, chunks=shape, meta=np.empty((0, 0), dtype)
        )
    X = X.toarray() if issparse(X) else X
    original = np.tile(gaps.astype(dtype), (len(X), 1))
    original[:, kept] = X[:, :n_kept]
    rows, columns = np.nonzero(X[:, n_kept:].astype(bool))
    original[rows, indicated[columns]] = gaps[indicated[columns]]
    return original


def check_missing_values(missing_values: object) -> None:
    listed_markers(missing_values)


def require_room_for_fills(
    X: MatrixLike, *, missing_values: object, unstored: Unstored, keep_empty_features: bool
) -> None:
    """Refuse, before a fit, a table whose dense output cannot be held."""
    if issparse(X) or is_memory_map(X):  # other containers are as large as the output
        observations = observe(X, missing_values=missing_values, unstored=unstored)
        (n_samples, width), values = observations.shape, observations.table.values
        if issparse(X) and unstored == "missing" and not keep_empty_features:
            width = len(np.unique(values.indices))
        require_dense_result((n_samples, width), observations.dtype)


def upgrade_schema(state: dict[str, Any]) -> None:
    """Gather what a fitted imputer of format 1 or 2 knew of its columns, in plain form."""
    kept = state.pop("_kept")
    plain = {"codes": [], "is_categorical": np.zeros(len(kept), bool), "is_mixed": False}
    old: dict[str, Any] = state.pop("_encoding", None) or plain
    state["_schema"] = plain_form(
        "schema",
        codes=[plain_form("code", **code) for code in old["codes"]],
        is_categorical=old["is_categorical"],
        is_mixed=old["is_mixed"],
        kept=kept,
        indicated=state.pop("_indicated"),
    )
