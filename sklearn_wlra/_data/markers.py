"""The values that mark a gap, besides NaN and the nulls of each library."""

from __future__ import annotations

import math
from numbers import Number, Real
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .frames.text import number_in


class Markers(NamedTuple):
    """A number and its text are one marker, since readers give either for one cell."""

    numbers: tuple[float, ...] = ()
    texts: frozenset[str] = frozenset()  # without outer spaces

    @property
    def exist(self) -> bool:
        return bool(self.numbers or self.texts)

    def found_in(self, cells: Array) -> Array:
        """Compare in the cells' own precision."""
        if cells.dtype.kind == "O":
            return np.fromiter(map(self._marks, cells), bool, len(cells))
        found = np.zeros(len(cells), bool)
        with np.errstate(over="ignore"):
            for number in self.numbers:
                found |= cells == number
        return found

    def _marks(self, cell: object) -> bool:
        if isinstance(cell, str):
            return cell.strip() in self.texts or (
                bool(self.numbers) and number_in(cell) in self.numbers
            )
        if isinstance(cell, np.floating):
            return bool(self.found_in(np.array([cell]))[0])
        return isinstance(cell, Number | np.bool_) and cell in self.numbers


NO_MARKERS = Markers()


def _is_null(value: object) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def listed_markers(missing_values: Any) -> list:
    """Check ``missing_values``, and return it as a list."""
    is_many = isinstance(missing_values, list | tuple) or np.ndim(missing_values) == 1
    given = list(missing_values) if is_many else [missing_values]
    for marker in given:
        is_null = marker is None or type(marker).__name__ == "NAType"
        if not (is_null or isinstance(marker, Real | str)):
            raise ValueError(
                "missing_values must be a number, a string, None or pd.NA, or a list of "
                f"those. Got {missing_values!r} instead."
            )
    return given


def markers_of(missing_values: object) -> Markers:
    given = [marker for marker in listed_markers(missing_values) if not _is_null(marker)]
    numbers = (number_in(m) if isinstance(m, str) else float(m) for m in given)
    return Markers(
        tuple(n for n in numbers if n is not None and not math.isnan(n)),
        frozenset(marker.strip() for marker in given if isinstance(marker, str)),
    )


def restored_marker(missing_values: object, holds_text: bool, is_object: bool) -> object:
    """Return the first marker that a column can hold, or else NaN."""
    given = listed_markers(missing_values)
    if holds_text:
        given.sort(key=lambda marker: isinstance(marker, Real) and not _is_null(marker))
        return given[0] if given else np.nan
    first = next((marker for marker in given if not isinstance(marker, str)), np.nan)
    return first if is_object or isinstance(first, Real) else np.nan
