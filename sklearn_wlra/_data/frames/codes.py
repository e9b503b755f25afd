"""How one column becomes features.

===========  =========================================================================
number       itself
numbered     booleans, and categories whose levels are numbers: that number
nominal      an indicator for each level but the commonest
ordinal      an indicator of "at least this level" for each level but the first
identifier   none; its gaps get the commonest value
time         none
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
from .text import is_identifier, refuse_numbers_as_text

Role = Literal["number", "numbered", "nominal", "ordinal", "identifier", "time", "empty"]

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
        """Return the features, with NaN for a gap and for a level that is new."""
        if self.role in ("number", "numbered"):
            return column.numbers()[:, None]
        if not self.has_patterns:
            return np.full((len(column.cells), self.patterns.shape[1]), np.nan)
        places = np.minimum(column.positions(self.levels), self.n_common)
        return np.vstack([self.patterns, np.nan * self.patterns[0]])[places]


def learn_code(column: Column, copies: Array, is_categorical: bool, is_named: bool) -> Code:
    """Choose a column's code, from rows that count ``copies`` times."""
    if column.kind == "time":
        return Code("time", "time")
    if not is_categorical:
        return Code("number", "float" if column.kind == "category" else column.kind)
    counts = column.counts(copies)
    code = Code("empty", column.kind, [], [], 0, list(column.declared), column.is_ordered)

    def with_levels(role: Role, levels: list, n_rare: int = 0) -> Code:
        found = [counts[level] for level in levels]
        return replace(code, role=role, levels=levels, counts=found, n_rare=n_rare)

    if not counts:
        return code
    if not is_named and all(isinstance(level, NUMBER_TYPES) for level in counts):
        return with_levels("numbered", sorted(counts, key=float))
    identifies = is_identifier(len(counts), int(np.count_nonzero(copies[~column.is_gap])))
    if not is_named:
        refuse_numbers_as_text(column, counts, identifies)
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
