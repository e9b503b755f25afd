"""Text that is not what it seems: numbers, limits, dates, markers and twin levels."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import islice
from numbers import Number

import numpy as np

Counts = Mapping[Hashable, float]  # how often each distinct cell occurs

_GLANCE = 1000  # levels that are enough to judge a column by
_FEWEST_IDENTIFIERS, _DISTINCT_SHARE = 5, 0.8
_FEWEST_MEASUREMENTS = 5  # distinct numbers that are unlikely to be labels
MOST_LABELS = 20  # a categorical type with this few levels is taken at its word
_MOST_UNITS = 3
_DASHES = {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
_ABBREVIATIONS = {"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "<NA>", "NaN", "nan"}
_USUAL_MARKERS = {"?", "??", ".", "..", "NULL", "null", "\\N"} | _ABBREVIATIONS

_LIMIT = re.compile(r"\s*([<>]=?|[≤≥])(.+)")
# With a decimal comma, or separators of thousands.
_SEPARATOR = r"[,\s'\N{RIGHT SINGLE QUOTATION MARK}]"
_WHOLE = (
    rf"\d{{1,3}}(?:{_SEPARATOR}\d{{2,3}})*{_SEPARATOR}\d{{3}}|\d{{1,3}}(?:\.\d{{3}})+|\d+"
)
_WRITTEN = r"[-+\N{MINUS SIGN}]?" rf"(?:(?:{_WHOLE})(?:[.,]\d+)?|[.,]\d+)"
_NEARLY_NUMBER = re.compile(rf"[\s<>=≤≥~$€£¥(+-]*{_WRITTEN}(?:[eE][-+]?\d+)?[\s%$€£¥)]*")
_WITH_UNIT = re.compile(
    rf"[\s<>=≤≥~]*{_WRITTEN}(?:\s+|(?=[a-zµμ°])(?!st|nd|rd|th))([^\W\d]\S*|[°%‰]\S*)\s*"
    rf"|\s*([A-Z]{{3}})\s{_WRITTEN}(?<=[.,]\d\d)\s*"
)

_DAY, _MONTH = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:0?[1-9]|1[0-2])"
_YEAR, _NAME = r"[12]\d{3}", r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"""\s*(?: {_YEAR} [-/.] {_MONTH} [-/.] {_DAY}
              | (?: {_DAY} [-/.] {_MONTH} | {_MONTH} [-/.] {_DAY} ) [-/.] (?:{_YEAR}|\d\d)
              | {_DAY} \.? [-/ ]? {_NAME} [-/ ,]* (?:{_YEAR}|\d\d)
              | {_NAME} [ ] {_DAY} ,? [ ] {_YEAR}
            ) (?: [T ,]+ \d\d?:\d\d .* )? \s*""",
    re.VERBOSE | re.IGNORECASE,
)
_YEAR_AND_MONTH = re.compile(rf"{_YEAR}-(?:0[1-9]|1[0-2])")


def number_in(cell: object) -> float | None:
    """Return the number that a cell is or plainly spells."""
    if isinstance(cell, str):
        if "_" in cell:  # Python alone reads 1_2 as 12
            return None
        cell = cell.replace("\N{MINUS SIGN}", "-")
    elif not isinstance(cell, Number | np.bool_):
        return None
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None


def _is_finite_number(cell: object) -> bool:
    return (number := number_in(cell)) is not None and math.isfinite(number)


def measurement_in(cell: object) -> tuple[float, float, float] | None:
    """Return a cell's value and its lower and upper limit. A gap has the value NaN."""
    if (number := number_in(cell)) is not None:
        return number, -math.inf, math.inf
    if not isinstance(cell, str):
        return None
    if not cell.strip():
        return math.nan, -math.inf, math.inf
    if not ((match := _LIMIT.fullmatch(cell)) and _is_finite_number(match[2])):
        return None
    limit = number_in(match[2]) or 0.0
    return (
        (math.nan, -math.inf, limit) if match[1][0] in "<≤" else (math.nan, limit, math.inf)
    )


def is_identifier(n_levels: int, n_cells: int) -> bool:
    return n_levels >= _FEWEST_IDENTIFIERS and n_levels > _DISTINCT_SHARE * n_cells


def _glance(counts: Counts) -> Counts:
    return dict(islice(counts.items(), _GLANCE))


def _are_most(some: Sequence[Hashable], counts: Counts) -> bool:
    """Many distinct values outvote one that is common, such as "unknown"."""
    by_cells = 2 * sum(counts[level] for level in some) > sum(counts.values())
    return by_cells or (len(some) >= _FEWEST_MEASUREMENTS and 2 * len(some) > len(counts))


def are_dates(counts: Counts) -> bool:
    glance = _glance(counts)
    texts = [level for level in glance if isinstance(level, str)]
    # "2011-12" may be a season, but then "2012-13" follows.
    are_months = len(texts) > 2 and all(map(_YEAR_AND_MONTH.fullmatch, texts))
    return are_months or _are_most([t for t in texts if _DATE.fullmatch(t)], glance)


def are_serial_numbers(counts: Counts) -> bool:
    """Digits of one length, as keys and telephone numbers have them."""
    texts = [str(level) for level in _glance(counts)]
    is_digits = all(text.replace(" ", "").isdigit() for text in texts)
    return is_digits and len(set(map(len, texts))) == 1


def are_measurements(counts: Counts, expects_text: bool) -> bool:
    """Tell whether every cell is a number or a limit, and not a label that looks like one.

    Markers of text, limits and blanks explain why a reader left numbers as text. Without
    them, only a variety of fractions shows that it was not done on purpose.
    """
    values = []
    for level in counts:
        if (found := measurement_in(level)) is None:
            return False
        values.append(found[0])
    numbers = [value for value in values if not math.isnan(value)]
    has_fractions = len(numbers) >= _FEWEST_MEASUREMENTS and any(x % 1 for x in numbers)
    # Limits with no measurement among them are bins, such as "<40" and ">=40".
    return bool(numbers) and (expects_text or len(numbers) < len(values) or has_fractions)


def _is_nearly_number(level: Hashable) -> bool:
    if isinstance(level, bytes):
        level = level.decode(errors="replace")
    is_written = isinstance(level, str) and _NEARLY_NUMBER.fullmatch(level)
    return bool(is_written) or _is_finite_number(level)


def _with_units(counts: Counts) -> list[Hashable]:
    found = {
        level: match[1] or match[2]
        for level in counts
        if isinstance(level, str) and (match := _WITH_UNIT.fullmatch(level))
    }
    return list(found) if len(set(found.values())) <= _MOST_UNITS else []


def misread_number(counts: Counts, identifies: bool) -> Hashable | None:
    """Return a cell that keeps a column from being numbers, if it is mostly numbers."""
    glance = _glance(counts)
    numeric = [level for level in glance if _is_nearly_number(level) or _is_limit(level)]
    if identifies or len(counts) > MOST_LABELS:  # a few doses such as "5 mg" are levels
        numeric += _with_units(glance)
    are_bins = all(str(level).lstrip()[0] in "<>≤≥" for level in numeric)
    if are_bins or not _are_most(numeric, glance):
        return None
    texts = [level for level in counts if isinstance(level, str | bytes)]
    unread = (level for level in counts if measurement_in(level) is None)
    return next(unread, texts[0] if texts else None)


def _is_limit(level: Hashable) -> bool:
    return number_in(level) is None and any(map(math.isfinite, measurement_in(level) or ()))


def spelling(level: Hashable) -> Hashable:
    """Return what is left of a level without case, spacing, Unicode form or full stop."""
    if isinstance(level, bytes):
        level = level.decode(errors="replace")
    if isinstance(level, str | bool | np.bool_):
        text = unicodedata.normalize("NFKC", str(level))
        visible = "".join(c for c in text if c.isprintable() or c.isspace())
        return " ".join(visible.casefold().split()).removesuffix(".") or visible.strip()
    return level


def lookalikes(levels: Sequence[Hashable]) -> list[str]:
    """Return the levels that are blank, or have the `spelling` of another."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[str(spelling(level))].append(level)
    return [
        level
        for key, twins in sorted(spellings.items())
        if len(twins) > 1 or not key
        for level in sorted(twins)
    ]


def usual_markers(levels: Sequence[Hashable]) -> list[str]:
    """Return the levels that people often write for "unknown"."""
    texts = [level for level in levels if isinstance(level, str)]
    are_signs = any(text.strip() == "+" for text in texts)
    usual = _USUAL_MARKERS if are_signs else _USUAL_MARKERS | _DASHES
    return [text for text in texts if text.strip() in usual]
