"""The columns of any frame or array of objects, in one form."""

from __future__ import annotations

import datetime
import numbers
import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from ..._optional import is_arrow, is_instance
from ..._typing import Array, MatrixLike
from ..markers import Markers

Kind = Literal["float", "integer", "boolean", "category", "text", "time"]
NUMBER_TYPES = numbers.Number, np.bool_
_TIME_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
)


_NUMBER_KINDS: dict[str, Kind] = {
    "b": "boolean",
    "i": "integer",
    "u": "integer",
    "f": "float",
    "c": "float",
}
_POLARS_KINDS: dict[str, Kind] = {
    "String": "text",
    "Categorical": "category",
    "Enum": "category",
    "Date": "time",
    "Datetime": "time",
    "Duration": "time",
    "Time": "time",
}


@dataclass(eq=False)
class Column:
    """One column of the caller's. What ``cells`` holds at a gap means nothing."""

    label: Hashable
    kind: Kind
    cells: Array  # numbers in their own dtype, or objects
    is_gap: Array
    declared: Sequence[Hashable] = ()  # the levels of a categorical type
    is_ordered: bool = False
    library: str = ""  # "pandas" or "polars", if it has a source
    source: Any = None  # the array or Series that it was read from
    is_changed: bool = False  # since then
    has_markers: bool = False  # whether some of its gaps hold a marker
    type_name: str = ""  # the type to write it in, if it has no source
    places: Array | None = None  # of each cell among the levels of `fit`, or -1
    limits: Array | None = None  # (2, n_rows): what text such as "<5" says of a gap

    @property
    def n_gaps(self) -> int:
        return int(np.count_nonzero(self.is_gap))

    @property
    def is_blank(self) -> bool:
        return self.n_gaps == len(self.is_gap)

    def numbers(self, name: str = "X") -> Array:
        """Return float64, with NaN at the gaps."""
        cells, what = self.cells, f"Column {self.label!r} of {name}"
        if self.kind == "time" and not self.is_blank:
            raise _not_numeric(what, "dates or durations")
        if cells.dtype.kind != "O":
            require_real(cells.dtype, what)
            return np.where(self.is_gap, np.nan, cells.astype(float, copy=False))
        cells = np.where(self.is_gap, np.nan, cells)
        for kind in set(map(type, cells)):
            if issubclass(kind, (str, bytes, *_TIME_TYPES)):
                raise _not_numeric(what, f"{kind.__name__} values")
            if issubclass(kind, complex | np.complexfloating):
                require_real(np.dtype(complex), what)
        try:
            return cells.astype(float)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"{what} is not numeric: {str(error).rstrip('.')}. Drop it, or give each "
                "of its values a column of its own."
            ) from error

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

    def decimals(self) -> int | None:
        """Return the most decimal places, if any cells are of the type Decimal."""
        if self.cells.dtype.kind != "O":
            return None
        cells = (c for c in self.cells[~self.is_gap] if isinstance(c, Decimal))
        exponents = (cell.as_tuple().exponent for cell in cells if cell.is_finite())
        return max((max(-int(exponent), 0) for exponent in exponents), default=None)

    def source_type(self) -> str:
        """Name the library and the type that the column came in."""
        return self.library and f"{self.library}:{self.source.dtype}"


def _not_numeric(what: str, found: object) -> ValueError:
    return ValueError(
        f"{what} is not numeric: it holds {found}. Drop text and dates or encode them "
        "as numbers, for instance with a ColumnTransformer. WeightedLowRankImputer takes "
        "them in X, in the columns that it is fitted to as categorical_features or dates."
    )


def require_real(dtype: np.dtype, what: str) -> None:
    if dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {what} is complex. Put the real and imaginary "
            "parts in columns of their own."
        )
    if dtype.kind not in "biuf":
        raise _not_numeric(what, dtype)


def joined(columns: Sequence[Column], name: str = "X") -> Array:
    """Return the numbers side by side, in single precision if all of them are."""
    is_single = all(column.cells.dtype == np.float32 for column in columns)
    out = np.empty((len(columns), len(columns[0].cells)), "f4" if is_single else "f8")
    for row, column in zip(out, columns, strict=True):
        row[:] = column.numbers(name)
    return out.T


def is_frame(X: MatrixLike) -> bool:
    return is_arrow(X) or any(is_instance(X, m, "DataFrame") for m in ("pandas", "polars"))


def as_array(data: MatrixLike, name: str) -> Array:
    for module, kind, remedy in (
        ("polars", "LazyFrame", "collect()"),
        ("dask.dataframe", "DataFrame", "to_dask_array(lengths=True) or compute()"),
        ("xarray", "Dataset", "to_dataarray()"),
    ):
        if is_instance(data, module, kind):
            raise TypeError(f"{name} is a {module} {kind}: call {remedy} on it first.")
    if name == "X" and any(is_instance(data, m, "Series") for m in ("pandas", "polars")):
        raise ValueError(
            "Expected a 2D array for X, got a Series. Reshape your data with X.to_frame() "
            "for one feature, or take one record as a frame, such as frame[i : i + 1]."
        )
    if isinstance(data, np.ma.MaskedArray | np.memmap):
        return data
    try:
        if not isinstance(data, list | tuple):
            return np.asarray(data)
        if any(np.ma.isMaskedArray(row) for row in data):
            return np.ma.array(data)
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular table: {error} Give every row the same "
            "length, with None or NaN for a missing entry."
        ) from error
    # NumPy turns every number to text if one entry is; objects show which one it was.
    return np.array(data, object) if array.dtype.kind in "US" else array


def read_columns(X: MatrixLike) -> list[Column]:
    """Read a frame or a dense array."""
    if is_instance(X, "pandas", "DataFrame"):
        return list(map(_from_pandas, X.columns.tolist(), _pandas_arrays(X)))
    if is_instance(X, "polars", "DataFrame"):
        return [_from_polars(series) for series in X.get_columns()]
    if is_arrow(X):
        return list(map(_from_arrow, X.column_names, X.columns))
    return list(_from_array(as_array(X, "X")))


def marked(column: Column, markers: Markers) -> Column:
    """Make gaps of the cells that hold a marker."""
    if column.kind == "time" or not markers.exist:
        return column
    is_gap = column.is_gap.copy()
    kind: Kind = column.kind
    found = markers.found_in(column.cells[~is_gap])
    if not found.any():
        return column
    is_gap[~column.is_gap] = found
    if kind == "text" and not is_gap.all():
        kind = _kind_of_objects(column.cells[~is_gap])
    return replace(column, kind=kind, is_gap=is_gap, has_markers=True)


def objects(values: Sequence[object]) -> Array:
    """Return a 1-D array, even of tuples."""
    return np.fromiter(values, object, len(values))


def _gaps(cells: Array) -> Array:
    if pandas := sys.modules.get("pandas"):  # its NA is neither equal nor unequal
        return pandas.isna(cells)
    return (cells != cells) | np.equal(cells, np.array(None))


def _kind_of_objects(cells: Array) -> Kind:
    return _kind_of_types(frozenset(map(type, cells)))


@lru_cache
def _kind_of_types(types: frozenset[type]) -> Kind:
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
    if is_masked is False and set(map(type, cells)) == {str}:
        return Column(label, "text", cells, np.zeros(len(cells), bool))
    is_gap = _gaps(cells) | is_masked
    return Column(label, _kind_of_objects(cells[~is_gap]), cells, is_gap)


def _of_numbers(label: Hashable, cells: Array, is_masked: Array | bool = False) -> Column:
    return Column(
        label, _NUMBER_KINDS[cells.dtype.kind], cells, (cells != cells) | is_masked
    )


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
        if cells.dtype.kind in _NUMBER_KINDS:
            yield _of_numbers(label, cells, is_masked)
        else:
            yield _of_objects(label, cells.astype(object), is_masked)


def _pandas_arrays(frame: Any) -> Iterable[Any]:
    """Making a Series of each column costs more than imputing a record."""
    if hasattr(frame, "_iter_column_arrays"):
        return frame._iter_column_arrays()
    return (
        series.values if series.dtype.kind not in "mM" else series.array
        for _, series in frame.items()
    )


def _from_pandas(label: Hashable, array: Any) -> Column:
    pandas, dtype = sys.modules["pandas"], array.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in _NUMBER_KINDS:
        column = _of_numbers(label, array)
    elif isinstance(dtype, pandas.ArrowDtype):
        column = _from_arrow(label, array.__arrow_array__())
    elif dtype.kind in _NUMBER_KINDS:
        plain = np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))
        is_gap = np.asarray(array.isna())
        column = _of_numbers(label, array.to_numpy(plain, na_value=plain.type(0)), is_gap)
    elif isinstance(dtype, pandas.CategoricalDtype):
        order, codes = dtype.categories.tolist(), array.codes
        cells = objects([*order, None])[codes]
        column = Column(label, "category", cells, codes < 0, order, bool(dtype.ordered))
    elif dtype.kind in "mM" or isinstance(dtype, pandas.PeriodDtype):
        column = Column(label, "time", array.astype(object), array.isna())
    else:
        column = _of_objects(label, np.asarray(array, object))
        if isinstance(dtype, pandas.StringDtype):
            column.kind = "text"
    column.library, column.source = "pandas", array
    return column


def _from_polars(series: Any) -> Column:
    dtype, label = series.dtype, series.name
    type_name = type(dtype).__name__
    # NumPy has no integers of 128 bits.
    if not type_name.startswith(("Float", "Int", "UInt")) or type_name.endswith("128"):
        column = _of_objects(label, objects(series.to_list()))
    elif "Int" in type_name and series.null_count():
        is_gap = series.is_null().to_numpy()
        column = _of_numbers(label, series.fill_null(0).to_numpy(), is_gap)
    else:
        column = _of_numbers(label, series.to_numpy())
    if type_name == "Enum":
        column.declared, column.is_ordered = dtype.categories.to_list(), True
    column.kind = _POLARS_KINDS.get(type_name, column.kind)
    column.library, column.source = "polars", series
    return column


def _from_arrow(label: Hashable, chunks: Any) -> Column:
    types, type = sys.modules["pyarrow"].types, chunks.type
    if types.is_floating(type):
        return _of_numbers(label, chunks.to_numpy(zero_copy_only=False))
    if types.is_integer(type):
        return _of_numbers(
            label, np.asarray(chunks.fill_null(0)), np.asarray(chunks.is_null())
        )
    column = _of_objects(label, objects(chunks.to_pylist()))
    if types.is_dictionary(type):
        whole = chunks.combine_chunks() if hasattr(chunks, "chunks") else chunks
        column.declared, column.is_ordered = whole.dictionary.to_pylist(), type.ordered
        column.kind = "category"
    elif types.is_temporal(type):
        column.kind = "time"
    return column


def number_columns(values: Array) -> list[Column]:
    """Return the columns of a result, in which NaN is a value like any other."""
    return [
        Column(j, "float", cells, np.zeros(len(cells), bool))
        for j, cells in enumerate(values.T)
    ]
