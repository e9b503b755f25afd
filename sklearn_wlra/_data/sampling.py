"""A sample of the rows that is the same wherever the data live, and covers sorted data.

Each row has a fixed priority in [0, 1), a hash of its number, and is taken if that is
below its share. Rows that observe a rare feature have a larger share.
"""

from __future__ import annotations

import numpy as np

from .._blocks.block import DENSE_ENTRIES, Block
from .._blocks.summary import Summary
from .._execution.threads import Pool
from .._hashing import as_uniform, hashed
from .._typing import Array
from .observations import Observations
from .rewriting import joined_limits
from .table import Table

_RARE_SHARE = 0.1  # of the sample's rows: the entries that every feature should have in it


def priorities(start: int, stop: int) -> Array:
    return as_uniform(hashed(np.arange(start, stop)))


def _taken(block: Block, share: float, feature_shares: Array) -> list[Block]:
    ranks = priorities(block.start, block.span.stop)
    is_taken, rare = ranks < share, feature_shares > share
    if rare.any():
        observed = block.to_dense().entries.to_dense().observed[:, rare]
        is_taken |= (observed & (ranks[:, None] < feature_shares[rare])).any(axis=1)
    return [block.take(np.flatnonzero(is_taken & (block.counts > 0))).to_dense()]


def sample_rows(
    observations: Observations, summary: Summary, size: int, pool: Pool
) -> Observations:
    """Return about ``size`` rows, dense and in memory, or up to twice as many.

    Rows with no entry or no weight are left out.
    """
    share, counts = size / summary.n_samples, summary.feature_counts
    wanted = np.minimum(size * _RARE_SHARE, counts) / np.maximum(counts, 1)
    extra = np.maximum(wanted - share, 0)
    feature_shares = share + extra * min(1, size / max(float(extra @ counts), 1))
    if not (observations.is_lazy or (feature_shares > share).any() or share >= 1):
        # The priorities alone decide, so the other rows need not be read.
        observations = observations.take(
            np.flatnonzero(priorities(0, observations.shape[0]) < share)
        )
        share = 1.0
    most_rows = max(1, DENSE_ENTRIES // observations.shape[1])
    blocks = observations.blocks(pool, most_rows=most_rows).sum(
        _taken, share, feature_shares
    )
    entries = [block.entries.to_dense() for block in blocks]
    values = np.concatenate([np.where(e.observed, e.values, np.nan) for e in entries])
    weights = (
        np.concatenate([e.weights for e in entries]) if observations.is_weighted else None
    )
    copies = None
    if observations.table.sample_weight is not None:
        copies = np.concatenate([block.intercept for block in blocks]) ** 2
    return Observations(Table(values, weights, copies, limits=joined_limits(blocks)))
