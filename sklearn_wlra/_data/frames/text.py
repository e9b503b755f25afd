"""Text that is not what it seems: numbers, identifiers, and one level spelled twice."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import islice

from .columns import Column

_GLANCE = 1000  # levels that are enough to judge a column by
_FEWEST_IDENTIFIERS, _DISTINCT_SHARE = 5, 0.8
_FEWEST_MEASUREMENTS = 5  # distinct numbers that outvote one common "<0.01"
_MOST_NUMBERED_LEVELS = 20  # a categorical type with this few is taken at its word


def _parses(level: Hashable) -> bool:
    try:
        return math.isfinite(float(level))  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return False


def _is_nearly_number(level: Hashable) -> bool:
    """Allow a decimal comma, separators of thousands, a limit's sign or a unit's."""
    if not isinstance(level, str):
        return _parses(level)
    bare = level.strip(" <>=≤≥~%$€£")
    return _parses(bare.replace(",", "")) or _parses(
        bare.replace(".", "").replace(",", ".")
    )


def is_identifier(n_levels: int, n_cells: int) -> bool:
    return n_levels >= _FEWEST_IDENTIFIERS and n_levels > _DISTINCT_SHARE * n_cells


def refuse_numbers_as_text(
    column: Column, counts: Mapping[Hashable, float], identifies: bool
) -> None:
    glance = dict(islice(counts.items(), _GLANCE))
    if column.kind == "category" and len(counts) <= _MOST_NUMBERED_LEVELS:
        return
    numeric = {level: count for level, count in glance.items() if _is_nearly_number(level)}
    if all(str(level).lstrip()[0] in "<>≤≥" for level in numeric):
        return  # limits with no measurement among them are bins, such as "<40" and ">=40"
    by_cells = 2 * sum(numeric.values()) > sum(glance.values())
    by_levels = len(numeric) >= _FEWEST_MEASUREMENTS and 2 * len(numeric) > len(glance)
    if not (by_cells or by_levels):
        return
    offender = next((level for level in counts if not _parses(level)), None)
    if offender is None:
        is_serial = all(str(level).isdigit() for level in glance) and identifies
        if column.kind == "category" or (
            is_serial and len(set(map(len, map(str, glance)))) == 1
        ):
            return
        offender = next((level for level in counts if isinstance(level, str | bytes)), None)
    raise ValueError(
        f"Column {column.label!r} of X is not numeric: it is mostly numbers, but holds "
        f"text such as {offender!r}. "
        "Convert it to numbers, with NaN for what is unknown. If these are "
        "levels, name the column in categorical_features."
    )


def lookalikes(found: Sequence[Hashable]) -> list[str]:
    """Return the levels that are blank, or differ only in case or outer spaces."""
    spellings = defaultdict(list)
    for level in found:
        if isinstance(level, str):
            spellings[level.strip().casefold()].append(level)
    return [
        level
        for key, levels in sorted(spellings.items())
        if len(levels) > 1 or not key
        for level in sorted(levels)
    ]
