"""Warnings about the caller's columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from .codes import Code
from .columns import Column
from .text import lookalikes, usual_markers

Pairs = Sequence[tuple[Code, Column]]

EXACT_INTEGERS = 2**53  # a float holds every integer up to here
_MUCH, _MANY = 0.25, 5  # of a column's cells


def doubtful_levels(pairs: Pairs) -> Iterator[str]:
    if twins := {c.label: x[:10] for code, c in pairs if (x := lookalikes(code.levels))}:
        yield (
            "Some levels are blank, or differ only in case, spaces or Unicode form, or by "
            "a full stop: "
            f"{twins}. They are kept as levels of their own. Mend them, or list them in "
            "missing_values."
        )
    if markers := {c.label: x for code, c in pairs if (x := usual_markers(code.levels))}:
        yield (
            f'Some levels often mean "unknown": {markers}. They are kept as levels, and '
            "may be written into gaps. If they are gaps, list them in missing_values."
        )
    if any("\0" in str(column.label) for _, column in pairs):
        yield (
            "The names of the columns hold NUL characters, as when a file in UTF-16 is "
            "read as UTF-8. Read it again in its own encoding."
        )


def unmodelled_gaps(pairs: Pairs) -> Iterator[str]:
    for role, fate in (
        ("time", "hold dates or durations, which pass through with their gaps."),
        (
            "identifier",
            "look like identifiers, since nearly every value differs. They are not "
            "used as evidence, and their gaps get the commonest value.",
        ),
    ):
        if labels := [c.label for code, c in pairs if code.role == role and c.is_gap.any()]:
            yield f"Columns {labels} {fate}"


def unknown_levels(pairs: Pairs) -> Iterator[str]:
    if found := {c.label: x for code, c in pairs if (x := _surprises(code, c))}:
        yield (
            f"Some columns hold levels that were not seen in fit: {found}. They are kept, "
            "and not used as evidence. Check their spelling, or list what means unknown in "
            "missing_values."
        )


def _surprises(code: Code, column: Column) -> list:
    """Return the commonest new levels if they are much of a column, or any markers."""
    if column.places is None or code.is_numeric:
        return []
    new = column.cells[(column.places < 0) & ~column.is_gap].tolist()
    if not new:
        return []
    n_cells, levels = int((~column.is_gap).sum()), Counter(new)
    # The share of levels that were seen once estimates that of new ones (Good-Turing).
    expected = code.counts.count(1) / sum(code.counts)
    if len(new) > (_MUCH + expected) * n_cells and len(new) >= min(_MANY, n_cells):
        return [level for level, _ in levels.most_common(5)]
    return usual_markers(list(levels))


def lost_in_floats(pairs: Pairs) -> Iterator[str]:
    """Yield what an output of floats cannot return as it came."""
    if labels := [column.label for _, column in pairs if _has_huge_integers(column)]:
        yield (
            f"Columns {labels} hold integers beyond 2**53, which change as floats. If they "
            "are keys, take them out, move them to the index, or convert them to text."
        )
    if labels := [c.label for _, c in pairs if c.kind == "text" and not c.is_gap.all()]:
        yield (
            f"Columns {labels} were empty in fit and now hold text, which an output of "
            "floats cannot keep. It is filled over, as gaps are."
        )


def _has_huge_integers(column: Column) -> bool:
    if column.kind != "integer":
        return False
    cells = column.cells[~column.is_gap]
    huge = cells[(cells > EXACT_INTEGERS) | (cells < -EXACT_INTEGERS)]
    return any(int(float(cell)) != int(cell) for cell in huge)
