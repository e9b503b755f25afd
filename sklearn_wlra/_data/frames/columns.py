"""The columns of any frame or array of objects, in one form."""

from __future__ import annotations

import datetime
import numbers
import sys
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..._optional import is_arrow, is_instance
from ..._typing import Array, Frame, MatrixLike
from ..containers import as_array, from_objects, is_memory_map, unmarked

Kind = Literal["float", "integer", "boolean", "category", "text", "time"]
NUMBER_TYPES = numbers.Number, np.bool_
_TIME_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of the caller's. What ``cells`` holds at a gap means nothing."""

    label: Hashable
    kind: Kind
    cells: Array  # numbers in their own dtype, or objects
    is_gap: Array
    declared: Sequence[Hashable] = ()  # the levels of a categorical type
    is_ordered: bool = False
    source: Any = None  # the pandas or polars Series that it was read from
    is_changed: bool = False  # since then

    @property
    def title(self) -> str:
        return f"Column {self.label!r} of X"

    def numbers(self) -> Array:
        """Return floats, with NaN at the gaps."""
        cells = np.where(self.is_gap, np.nan, self.cells)
        if cells.dtype.kind in "Oc":
            return from_objects(cells, self.title, None)
        return cells.astype(float)

    def counts(self, copies: Array) -> dict[Hashable, float]:
        """Count the levels that occur, with each row as often as ``copies`` says."""
        seen = ~self.is_gap & (copies > 0)
        cells = self.cells[seen].tolist()
        if (copies[seen] == 1).all():
            return dict(Counter(cells))
        counts = dict.fromkeys(cells, 0.0)
        for cell, count in zip(cells, copies[seen].tolist(), strict=True):
            counts[cell] += count
        return counts

    def positions(self, levels: Sequence[Hashable]) -> Array:
        """Return each cell's place among ``levels``, or -1."""
        place = {level: i for i, level in enumerate(levels)}
        found = np.full(len(self.cells), -1)
        found[~self.is_gap] = [place.get(c, -1) for c in self.cells[~self.is_gap].tolist()]
        return found


def holds_only_numbers(X: MatrixLike) -> bool:
    """Tell from the types alone that no column can hold levels or dates."""
    if is_instance(X, "pandas", "DataFrame"):
        return all(dtype.kind in "iufc" for dtype in set(X.dtypes))
    if is_instance(X, "polars", "DataFrame"):
        return all(dtype.is_numeric() for dtype in X.dtypes)
    if is_arrow(X):
        return all(_arrow_kind(type) in ("float", "integer") for type in X.schema.types)
    if not isinstance(X, np.ndarray | list | tuple) or is_memory_map(X):
        return True
    array = as_array(X, "X")
    return array.ndim != 2 or not array.size or array.dtype.kind not in "bOUS"


def read_columns(X: MatrixLike, marker: float | None = None) -> list[Column]:
    """Read a frame or a dense array, in which ``marker`` is one more sign of a gap."""
    if is_instance(X, "pandas", "DataFrame"):
        columns = _from_pandas(X)
    elif is_instance(X, "polars", "DataFrame"):
        columns = _from_polars(X)
    else:
        columns = _from_arrow(X) if is_arrow(X) else _from_array(as_array(X, "X"))
    return [column if marker is None else _marked(column, marker) for column in columns]


def _marked(column: Column, marker: float) -> Column:
    if column.kind == "time":
        return column
    cells, present = column.cells, ~column.is_gap
    is_gap = column.is_gap.copy()
    if cells.dtype.kind == "f":
        is_gap |= np.isnan(unmarked(cells, marker, cells.dtype))
    else:
        is_gap[present] = cells[present] == marker
    return replace(column, is_gap=is_gap)


def objects(values: Sequence[object]) -> Array:
    """Return a 1-D array, even of tuples."""
    return np.fromiter(values, object, len(values))


def _gaps(cells: Array) -> Array:
    if pandas := sys.modules.get("pandas"):  # its NA is neither equal nor unequal
        return pandas.isna(cells)
    return (cells != cells) | np.equal(cells, np.array(None))


def _kind_of_objects(cells: Array) -> Kind:
    types = set(map(type, cells))

    def all_are(*bases: Any) -> bool:
        return bool(types) and all(issubclass(type, bases) for type in types)

    if all_are(*_TIME_TYPES):
        return "time"
    if all_are(bool, np.bool_):
        return "boolean"
    if all_are(numbers.Integral):
        return "integer"
    has_numbers = any(issubclass(type, NUMBER_TYPES) for type in types)
    has_text = any(issubclass(type, str | bytes) for type in types)
    # Anything else is refused when it is read as a number.
    return "text" if all_are(Hashable) and (has_text or not has_numbers) else "float"


def _of_objects(label: Hashable, cells: Array, is_masked: Array | bool = False) -> Column:
    is_gap = _gaps(cells) | is_masked
    return Column(label, _kind_of_objects(cells[~is_gap]), cells, is_gap)


_NUMBER_KINDS: dict[str, Kind] = {
    "b": "boolean",
    "i": "integer",
    "u": "integer",
    "f": "float",
    "c": "float",
}


def _from_array(array: Array) -> Iterator[Column]:
    if array.ndim != 2:
        raise ValueError(
            f"Expected a 2D array for X, got shape {array.shape}. Reshape your data with "
            "X.reshape(1, -1) for one sample, or X.reshape(-1, 1) for one feature."
        )
    pairs = zip(
        np.ma.getdata(array, subok=False).T, np.ma.getmaskarray(array).T, strict=True
    )
    for label, (cells, is_masked) in enumerate(pairs):
        if kind := _NUMBER_KINDS.get(cells.dtype.kind):
            yield Column(label, kind, cells, is_masked | (cells != cells))
        else:
            yield _of_objects(label, cells.astype(object), is_masked)


def _from_pandas(frame: Frame) -> Iterator[Column]:
    pandas = sys.modules["pandas"]
    for label, series in frame.items():
        dtype, is_gap = series.dtype, series.isna().to_numpy()
        if kind := _NUMBER_KINDS.get(dtype.kind):
            plain = np.dtype(
                getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
            )
            cells = series.to_numpy(plain, na_value=plain.type(0))
            column = Column(label, kind, cells, is_gap | (cells != cells))
        elif isinstance(dtype, pandas.CategoricalDtype):
            order = dtype.categories.tolist()
            cells = objects([*order, None])[series.cat.codes.to_numpy()]
            column = Column(label, "category", cells, is_gap, order, bool(dtype.ordered))
        elif dtype.kind in "mM" or isinstance(dtype, pandas.PeriodDtype):
            column = Column(label, "time", series.to_numpy(object), is_gap)
        elif isinstance(dtype, pandas.StringDtype):
            column = Column(label, "text", series.to_numpy(object), is_gap)
        else:
            column = _of_objects(label, series.to_numpy(object))
        yield replace(column, source=series)


def _from_polars(frame: Frame) -> Iterator[Column]:
    polars = sys.modules["polars"]
    for series in frame:
        dtype, is_gap = series.dtype, series.is_null().to_numpy()
        if dtype.is_float() or dtype.is_integer():
            cells = series.fill_null(0).to_numpy()
            kind = _NUMBER_KINDS[cells.dtype.kind]
            column = Column(series.name, kind, cells, is_gap | (cells != cells))
        else:
            column = _of_objects(series.name, objects(series.to_list()))
        if dtype == polars.Enum:
            order = dtype.categories.to_list()
            column = replace(column, kind="category", declared=order, is_ordered=True)
        elif dtype == polars.Categorical:
            column = replace(column, kind="category")
        elif dtype == polars.String or dtype.is_temporal():
            column = replace(column, kind="time" if dtype.is_temporal() else "text")
        yield replace(column, source=series)


def _arrow_kind(type: Any) -> Kind | None:
    types = sys.modules["pyarrow"].types
    tests: dict[Kind, Any] = {
        "float": types.is_floating,
        "integer": types.is_integer,
        "category": types.is_dictionary,
        "time": types.is_temporal,
    }
    return next((kind for kind, test in tests.items() if test(type)), None)


def _from_arrow(table: MatrixLike) -> Iterator[Column]:
    for label, chunks in zip(table.column_names, table.columns, strict=True):
        kind = _arrow_kind(chunks.type)
        if kind in ("float", "integer"):
            cells = np.asarray(chunks.fill_null(0))
            yield Column(
                label, kind, cells, np.asarray(chunks.is_null()) | (cells != cells)
            )
            continue
        column = _of_objects(label, objects(chunks.to_pylist()))
        if kind == "category":
            whole = chunks.combine_chunks() if hasattr(chunks, "chunks") else chunks
            order = whole.dictionary.to_pylist()
            column = replace(column, declared=order, is_ordered=chunks.type.ordered)
        yield replace(column, kind=kind or column.kind)


def number_columns(values: Array) -> list[Column]:
    """Return the columns of a result, in which NaN is a value like any other."""
    return [
        Column(j, "float", cells, np.zeros(len(cells), bool))
        for j, cells in enumerate(values.T)
    ]
