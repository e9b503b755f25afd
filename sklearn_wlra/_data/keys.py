"""Each row's stamp and group, from a column or a level of the index."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Hashable
from typing import Any, cast

import numpy as np

from .._optional import is_instance
from .._typing import Array, MatrixLike
from .frames.columns import Column, read_columns
from .labels import axis_labels

KEY_TYPE = np.dtype([("stamp", float), ("group", np.int64)])  # -1 for a row without both

_ISO = re.compile(
    r"\s*(\d{4}-\d\d(?:-\d\d)?)"
    r"(?:[T ](\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?) ?(?:Z|([+-])(\d\d):?(\d\d)?)?)?\s*"
)
_SECOND = np.timedelta64(1, "s")


def locate(parameter: str, key: str | int, X: MatrixLike) -> int | str:
    """Return the position of a column, or the name of a level of the index."""
    index, labels = axis_labels(X)
    if isinstance(key, str):
        places = [
            j for j, label in enumerate([] if labels is None else labels) if label == key
        ]
        if len(places) > 1:
            raise ValueError(f"{parameter}={key!r} names {len(places)} columns of X.")
        if not places:
            index_level(parameter, key, index)
        return places[0] if places else key
    shape = np.shape(X) if hasattr(X, "shape") else np.array(X, object).shape
    if len(shape) == 2 and not -shape[1] <= key < shape[1]:
        raise ValueError(
            f"{parameter}={key} is a position, but X has {shape[1]} columns, numbered "
            "from 0."
        )
    return int(key % shape[1]) if len(shape) == 2 else 0


def index_level(parameter: str, name: str, index: Any) -> Column:
    if name not in getattr(index, "names", ()):
        raise ValueError(
            f"{parameter}={name!r} is neither a column of X nor a level of its index. For "
            "an array, give the column's position."
        )
    return _from_index(index.get_level_values(name))


def _from_index(index: Any) -> Column:
    if _is_dated(index):  # spare an object for each date
        return Column(index.name, "time", np.empty(0), index.isna(), source=index)
    return read_columns(index.to_frame(index=False))[0]


def _is_dated(values: Any) -> bool:
    dtype = values.dtype
    return dtype.kind in "mM" or is_instance(dtype, "pandas", "PeriodDtype")


def dated_index(X: MatrixLike) -> Column | None:
    """Return the index, or its only such level, if it holds dates, periods or durations."""
    index = axis_labels(X)[0]
    levels = (index.get_level_values(k) for k in range(getattr(index, "nlevels", 0)))  # type: ignore[union-attr]
    dated = [own for own in map(_from_index, levels) if own.kind == "time"]
    if len(dated) > 1:
        raise ValueError(
            "time=True is ambiguous: several levels of the index hold dates. Name one."
        )
    return dated[0] if dated else None


def read_stamps(column: Column) -> tuple[Array, bool]:
    """Return numbers that are NaN at the gaps, and whether they are seconds.

    They count from the first stamp, so that large ones lose no digits.
    """
    stamps, is_there = np.full(len(column.is_gap), np.nan), ~column.is_gap
    if not is_there.any():
        return stamps, column.kind == "time"
    values = _pandas_times(column.source)
    values = _plain_values(column) if values is None else values[is_there]
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise ValueError(f"The stamps in {column.label!r} hold infinity.")
    is_dated, since = values.dtype.kind in "mM", values - values.min()
    stamps[is_there] = since / _SECOND if is_dated else since
    return stamps, is_dated


def _pandas_times(source: Any) -> Array | None:
    is_pandas = any(is_instance(source, "pandas", kind) for kind in ("Series", "Index"))
    if not (is_pandas and _is_dated(source)):
        return None
    array = source.array
    if hasattr(array, "to_timestamp"):
        array = array.to_timestamp()
    if getattr(array, "tz", None) is not None:
        array = array.tz_convert(None)
    values = np.asarray(array)
    if values.dtype.kind == "O":  # Arrow's types
        is_there = ~np.asarray(source.isna())
        times = np.array([_plain_value(cell, source.name) for cell in values[is_there]])
        values = np.zeros(len(values), times.dtype)
        values[is_there] = times
    return values


def _plain_values(column: Column) -> Array:
    cells = column.cells[~column.is_gap]
    if cells.dtype.kind != "O":
        return cells.astype(np.int64 if cells.dtype.kind in "bi" else float)
    values = [_plain_value(cell, column.label) for cell in cells]
    if len({type(value) for value in values} - {int}) > 1 or (
        (array := np.array(values)).dtype.kind == "O"
    ):
        raise ValueError(f"The stamps in {column.label!r} mix dates with other values.")
    return array


def _plain_value(cell: Any, label: Hashable) -> object:
    """Return a number, a duration, or a date in universal time."""
    if isinstance(cell, str):
        return _parsed(cell, label)
    if is_instance(cell, "pandas", "Period"):
        cell = cell.start_time
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date(2000, 1, 1), cell)
    if isinstance(cell, datetime.datetime) and (offset := cell.utcoffset()) is not None:
        cell = cell.replace(tzinfo=None) - offset
    if isinstance(cell, datetime.date | np.datetime64):
        return np.datetime64(cast(Any, cell), "us")
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return np.timedelta64(cell, "us")
    if isinstance(cell, numbers.Number):
        return int(cell) if isinstance(cell, numbers.Integral) else float(cell)  # type: ignore[arg-type]
    raise _unreadable(cell, label)


def _parsed(text: str, label: Hashable) -> np.datetime64:
    if not (match := _ISO.fullmatch(text)):
        raise _unreadable(text, label)
    day, clock, sign, hours, minutes = match.groups()
    offset = int(f"{sign}1") * (60 * int(hours) + int(minutes or 0)) if sign else 0
    try:
        local = np.datetime64(f"{day}T{clock}" if clock else day, "us")
    except ValueError as error:
        raise _unreadable(text, label) from error
    return local - np.timedelta64(offset, "m")


def _unreadable(cell: object, label: Hashable) -> ValueError:
    return ValueError(
        f"The time column {label!r} holds {cell!r}, which is neither a number, a date, nor "
        "ISO text such as '2024-01-31 12:00'. Parse it first, for instance with "
        "pandas.to_datetime and a format."
    )


def read_groups(column: Column) -> Array:
    """Number the groups in the order of their labels, with -1 at the gaps."""
    groups, is_there = np.full(len(column.is_gap), -1), ~column.is_gap
    cells = read_stamps(column)[0] if not len(column.cells) else column.cells
    cells = cells[is_there]
    if cells.dtype.kind == "O":
        labels = sorted(set(cells.tolist()), key=lambda cell: (str(cell), repr(cell)))
        place = {label: number for number, label in enumerate(labels)}
        groups[is_there] = [place[cell] for cell in cells.tolist()]
    else:
        groups[is_there] = np.unique(cells, return_inverse=True)[1]
    return groups


def keys_of(stamps: Array | float, groups: Array | int, n_rows: int) -> Array:
    keys = np.empty(n_rows, KEY_TYPE)
    keys["stamp"], keys["group"] = stamps, np.where(np.isnan(stamps), -1, groups)
    return keys
