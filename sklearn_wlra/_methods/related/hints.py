"""Whether a column that the model ignores would have helped as ``time`` or ``groups``.

It would if a row's left-out errors are much like those of the next row in its order.
"""

from __future__ import annotations

import numpy as np

from ..._model.protocol import Conditional
from ..._typing import Array

_MOST_ROWS, _MOST_ENTRIES = 2000, 40_000
_LEAST_CORRELATION, _LEAST_T_STATISTIC = 0.3, 5.0


def first_rows(keys: Array, n_features: int) -> Array:
    """Return as many rows as are looked at, by group and stamp."""
    rows = np.flatnonzero(keys["group"] >= 0)
    rows = rows[np.lexsort((keys["stamp"][rows], keys["group"][rows]))]
    return rows[: min(_MOST_ROWS, _MOST_ENTRIES // n_features)]


def neighbours_agree(conditional: Conditional, groups: Array, is_number: Array) -> bool:
    """Look at standardised rows that are in order."""
    errors = np.zeros(conditional.block.shape)
    pattern = conditional.entries.pattern
    errors[pattern.row_numbers(), pattern.indices] = conditional.left_out().errors
    errors, is_pair = errors[:, is_number], np.diff(groups) == 0
    before, after = errors[:-1][is_pair], errors[1:][is_pair]
    products = before * after
    total = np.sum((before**2 + after**2) * (products != 0)) / 2
    by_pair = products.sum(axis=1)
    least = max(_LEAST_CORRELATION * total, _LEAST_T_STATISTIC * np.linalg.norm(by_pair))
    return bool(by_pair.sum() > least)
