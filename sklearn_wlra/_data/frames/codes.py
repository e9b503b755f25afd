"""How one column becomes features.

===========  =========================================================================
number       itself
numbered     booleans, and categories whose levels are numbers: that number
nominal      an indicator for each level but the commonest
ordinal      an indicator of "at least this level" for each level but the first
identifier   none; its gaps get the commonest value
time         none
key          none; it says which rows belong together
empty        one feature with no entry
===========  =========================================================================
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ..._caching import cached_property
from ..._storing import stored
from ..._typing import Array
from .columns import NUMBER_TYPES, Column, Kind
from .text import (
    MOST_LABELS,
    Counts,
    are_dates,
    are_measurements,
    are_serial_numbers,
    is_identifier,
    misread_number,
    number_in,
)

Role = Literal[
    "number", "numbered", "nominal", "ordinal", "identifier", "time", "key", "empty"
]

_MOST_INDICATORS = 32  # a row costs the square of its features
_FEWEST_FOR_INDICATOR = 5  # rows, where the levels are too many for one each


@stored("code")
@dataclass(eq=False)
class Code:
    """What `fit` learned about a column. Its fields are stored."""

    role: Role
    kind: Kind
    levels: list[Hashable] = field(default_factory=list)  # that occur; the rare ones last
    counts: list[float] = field(default_factory=list)
    n_rare: int = 0  # levels that share one pattern, with no indicator set
    declared: list[Hashable] = field(default_factory=list)
    is_ordered: bool = False
    # The column's type, in which results are written: NumPy's, and its own library's.
    dtype: str = ""
    type_name: str = ""
    decimals: int | None = None  # the places of a decimal type

    @property
    def has_patterns(self) -> bool:
        return self.role in ("numbered", "nominal", "ordinal")

    @property
    def is_numeric(self) -> bool:
        return self.role in ("number", "numbered", "empty")

    @property
    def n_common(self) -> int:
        return len(self.levels) - self.n_rare

    @cached_property
    def patterns(self) -> Array:
        """The features of each common level, and then of the rare ones: (n, width)."""
        n_common = self.n_common
        if self.role == "numbered":
            return np.array(self.levels, float)[:, None]
        if not self.has_patterns:
            return np.empty((0, int(self.is_numeric)))
        if self.n_rare or n_common == 1:
            return np.eye(n_common + bool(self.n_rare), n_common)
        if self.role == "nominal":
            return np.eye(n_common, n_common - 1, -1)
        if n_common > _MOST_INDICATORS:
            return np.arange(float(n_common))[:, None]
        return np.tri(n_common, n_common - 1, -1)

    @property
    def shares(self) -> Array:
        """How common each pattern is."""
        return np.add.reduceat(self.counts, np.arange(len(self.patterns))) / sum(
            self.counts
        )

    def feature_names(self, name: str) -> list[str]:
        width = self.patterns.shape[1]
        if self.is_numeric or (self.role == "ordinal" and self.n_common > _MOST_INDICATORS):
            return [name]
        joint = ">=" if self.role == "ordinal" else "_"
        indicated = self.levels[self.n_common - width : self.n_common]
        return [f"{name}{joint}{level}" for level in indicated]

    def encode(self, column: Column) -> Array:
        """Return the features of an `interpreted` column. A new level is a gap."""
        if self.role in ("number", "numbered") and column.kind != "text":
            return column.numbers()[:, None]
        if column.places is None:
            return np.full((len(column.cells), self.patterns.shape[1]), np.nan)
        return self._patterns_and_gap[np.minimum(column.places, self.n_common)]

    @cached_property
    def _patterns_and_gap(self) -> Array:
        return np.vstack([self.patterns, np.nan * self.patterns[0]])


def learn_code(
    column: Column, copies: Array, is_named: bool | None, expects_text: bool
) -> Code:
    """Choose a column's code, from rows that count ``copies`` times.

    ``is_named`` says whether ``categorical_features`` names it, and is None for "auto".
    ``expects_text`` says whether some markers of gaps are text.
    """
    if column.kind == "time":
        return Code("time", "time")
    has_labels = column.kind in ("text", "category")
    if not (is_named or has_labels or (is_named is None and column.kind == "boolean")):
        return _typed(Code("number", column.kind), column)
    counts = column.counts(copies)
    identifies = is_identifier(len(counts), int(np.count_nonzero(copies[~column.is_gap])))
    is_text = not all(isinstance(level, NUMBER_TYPES) for level in counts)
    if is_text and not is_named:
        if code := _misread_code(column, counts, identifies, expects_text):
            return code
        if is_named is False:
            raise ValueError(
                f"Column {column.label!r} of X is not numeric: it holds text such as "
                f"{next(iter(counts))!r}. Add it to categorical_features: naming columns "
                'there, or passing None, replaces "auto", which takes all text.'
            )
    if is_named is False:
        return Code("number", "float")
    return _typed(
        _level_code(column, counts, identifies, is_text or bool(is_named)), column
    )


def _typed(code: Code, column: Column) -> Code:
    return replace(
        code,
        dtype=column.cells.dtype.name,
        type_name=column.source_type(),
        decimals=column.decimals() if code.role == "number" else None,
    )


def _misread_code(
    column: Column, counts: Counts, identifies: bool, expects_text: bool
) -> Code | None:
    """Return the code of dates or numbers that came as text, or None for levels."""
    is_declared = column.kind == "category"
    if is_declared and len(counts) <= MOST_LABELS:
        return None
    if are_dates(counts):
        return Code("time", "time")
    is_serial = identifies and are_serial_numbers(counts)
    if is_serial and not column.has_markers:
        return None
    if is_declared and not column.has_markers and None not in map(number_in, counts):
        return None
    if are_measurements(counts, expects_text or column.has_markers):
        return Code("number", "float")
    if (offender := misread_number(counts, identifies)) is not None:
        raise ValueError(
            f"Column {column.label!r} of X is not numeric: it is mostly numbers, but holds "
            f"text such as {offender!r}. Convert it to numbers, or list what means unknown "
            "in missing_values. If these are levels, name the column in "
            "categorical_features."
        )
    return None


def _level_code(column: Column, counts: Counts, identifies: bool, are_labels: bool) -> Code:
    code = Code("empty", column.kind, [], [], 0, list(column.declared), column.is_ordered)

    def with_levels(role: Role, levels: list, n_rare: int = 0) -> Code:
        found = [counts[level] for level in levels]
        return replace(code, role=role, levels=levels, counts=found, n_rare=n_rare)

    if not counts:
        return code
    if not are_labels:
        return with_levels("numbered", sorted(counts, key=float))
    if column.is_ordered and len(counts) > 1:
        return with_levels(
            "ordinal", [level for level in column.declared if level in counts]
        )
    most = max(counts.values())
    is_many = len(counts) > _MOST_INDICATORS
    if identifies or (is_many and most < _FEWEST_FOR_INDICATOR):
        commonest = min((level for level in counts if counts[level] == most), key=str)
        return replace(with_levels("identifier", [commonest]), declared=[])
    levels = sorted(counts, key=lambda level: (-counts[level], str(level)))
    if not is_many:
        return with_levels("nominal", levels)
    n_common = sum(
        counts[level] >= _FEWEST_FOR_INDICATOR for level in levels[:_MOST_INDICATORS]
    )
    return with_levels("nominal", levels, len(levels) - n_common)
