"""Other values, weights or gaps for a table, without changing the caller's data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._typing import Array, CheckedMatrix
from .table import Table


class Rewrite(NamedTuple):
    rule: Callable[[Block], Block]  # from a raw block to another
    most_rows: int  # in such a block
    reweights: bool = False  # whether the result has weights of its own


def as_table(blocks: Sequence[Block], like: Table, dtype: type, reweights: bool) -> Table:
    """Join the rewritten blocks of a table. Sparse data stay sparse."""
    values = _joined([block.entries.values for block in blocks], blocks, like).astype(dtype)
    table = replace(like, values=values, markers=(), limits=joined_limits(blocks))
    if not reweights:
        return table
    if like.unstored_are_zeros:
        weights = np.concatenate([block.weights_at(None) for block in blocks])
    else:
        weights = _joined([block.entries.weights for block in blocks], blocks, like)
    return replace(table, weights=weights, is_masked=False)


def _joined(arrays: list, blocks: Sequence[Block], like: Table) -> CheckedMatrix:
    """Return a matrix that is missing at the blocks' gaps, from what each stores."""
    pieces, is_sparse = [], sparse.issparse(like.values)
    for stored, block in zip(arrays, blocks, strict=True):
        if is_sparse and not like.unstored_are_zeros:
            pattern = block.entries.to_sparse().pattern
            pieces.append(pattern.with_data(block.listed(stored)))
            continue
        piece = np.where(block.weights_at(None) > 0, 0.0, np.nan)
        piece[block.entries.to_dense().observed] = block.listed(stored)
        pieces.append(sparse.csr_array(piece) if is_sparse else piece)
    return sparse.vstack(pieces, format="csr") if is_sparse else np.concatenate(pieces)


def joined_limits(blocks: Sequence[Block]) -> Array | None:
    limits = [block.limits for block in blocks if block.limits is not None]
    return np.concatenate(limits, axis=1) if limits else None
