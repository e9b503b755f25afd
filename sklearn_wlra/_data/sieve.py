"""Leaving out entries that some rule flags, without changing the caller's data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._typing import Array, CheckedMatrix
from .table import Table


class Sieve(NamedTuple):
    flags: Callable[[Block], Array]  # one for each observed entry of a raw block, in turn
    most_rows: int  # in such a block


def sifted(raw: Block, sieve: Sieve) -> Block:
    raw = raw.spelled_out()
    return replace(raw, entries=raw.entries.to_sparse().select(~sieve.flags(raw))).compact()


def flagged_positions(raw: Block, sieve: Sieve) -> list[Array]:
    """Return the rows above the columns, as one piece of a sum over blocks."""
    raw = raw.spelled_out()
    pattern, is_flagged = raw.entries.to_sparse().pattern, sieve.flags(raw)
    return [
        np.array(
            [raw.start + pattern.row_numbers()[is_flagged], pattern.indices[is_flagged]]
        )
    ]


def with_gaps_at(table: Table, positions: Array) -> CheckedMatrix:
    """Return a copy of the values with NaN there."""
    values, at = table.values, tuple(positions)
    dtype = values.dtype if values.dtype.kind == "f" else float
    if not sparse.issparse(values):
        values = values.astype(dtype)
        values[at] = np.nan
        return values
    # A sum of sparse matrices would drop the stored zeros.
    stored, gaps = values.tocoo(), np.full(positions.shape[1], np.nan, dtype)
    where = np.hstack([[stored.row, stored.col], positions])
    data = np.concatenate([stored.data, gaps])
    result = sparse.csr_array((data, tuple(where)), values.shape)
    result.sum_duplicates()  # SciPy 1.13.0 leaves them
    return result
