"""Setting aside the wild entries of new rows, so that they do not spoil the others.

An entry is wild if it lies far outside its feature's training values, and the rest of its
row does not follow it there. It is then treated as missing. Rows that move out together,
as a trend does, are left to be extrapolated. A robust model sets aside its outliers
instead.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..._blocks.block import Block, with_arrays
from ..._blocks.ranges import Ranges
from ..._blocks.summary import Statistics
from ..._blocks.terms import Dense, Sparse
from ..._model.leave_one_out import entry_errors
from ..._model.model import Predictor
from ..._typing import Array
from ..robust.rows import Verdicts, judge_rows

_FAR = 8.0  # standard deviations
_BEYOND_RANGE = 2.0  # times as far from the mean as the training values went
_CHANCE = 1e-5  # of a far value, for a feature whose spread is known from few entries
_AGREEMENT = 4.0  # the row follows an entry that it predicts within this factor
_MOST_ROUNDS = 20  # each sets aside one entry of a row


def plausible_limits(statistics: Statistics, ranges: Ranges) -> Array:
    """Return the least and the greatest ordinary value, of shape (2, n_features)."""
    varies = statistics.std > 0  # a constant has no loadings, so it can spoil nothing
    far = np.maximum(_FAR, stdtrit(np.maximum(statistics.mass - 1, 1), 1 - _CHANCE))
    extremes = np.where(varies, [ranges.lowest, ranges.highest], 0)
    reach = np.maximum(
        far * statistics.std, _BEYOND_RANGE * np.abs(extremes - statistics.mean)
    )
    return statistics.mean + np.where(varies, reach, np.inf) * [[-1], [1]]


class Screened(NamedTuple):
    block: Block  # without the wild entries
    wild: Sparse | None = None


def verdicts(block: Block, predictor: Predictor) -> Verdicts:
    """Judge a standardised block that has no unstored zeros, under a robust model."""
    entries = block.entries
    if (block.intercept != 1).any():
        values = entries.values / entries.by_row(block.divisors)
        block = Block(
            with_arrays(entries, values, entries.weights), np.ones(block.shape[0])
        )
    return judge_rows(block, predictor.judge)


def screen(block: Block, predictor: Predictor) -> Screened:
    """Split a standardised block, and report the features of its wild entries."""
    if predictor.model.outliers is not None:
        block = block.spelled_out()
        return Screened(block.without(verdicts(block, predictor).is_flagged).compact())
    if predictor.model.plausible is None:
        return Screened(block)
    is_far = _excess(block, predictor) > 1
    if not is_far.any():
        return Screened(block)

    entries = block.entries.to_sparse()
    block, is_wild = replace(block, entries=entries), np.zeros(len(entries.values), bool)
    excess, rows = _excess(block, predictor), entries.pattern.row_numbers()
    n_far = np.bincount(rows[excess > 1], minlength=block.shape[0])
    together = 2 * n_far > block.counts
    # An entry that is alone in its row is believed if the model explains its feature.
    together[rows[(n_far[rows] == 1) & ~predictor.explains[entries.pattern.indices]]] = (
        False
    )
    suspects = np.flatnonzero((n_far > 0) & ~together)
    for _ in range(_MOST_ROUNDS):
        if not len(suspects):
            break
        where = entries.places(suspects)
        taken = block.take(suspects)
        taken = replace(taken, entries=taken.entries.to_sparse().select(~is_wild[where]))
        where = where[~is_wild[where]]
        culprits = where[(excess[where] > 1) & ~_is_followed(taken, predictor)]
        culprits = culprits[np.argsort(-excess[culprits], kind="stable")]
        suspects, worst = np.unique(rows[culprits], return_index=True)
        is_wild[culprits[worst]] = True
    if not is_wild.any():
        return Screened(block.compact())
    predictor.report_wild(np.unique(entries.pattern.indices[is_wild]))
    kept = replace(block, entries=entries.select(~is_wild))
    return Screened(kept.compact(), entries.select(is_wild))


def _deviations(block: Block, predictor: Predictor) -> Array:
    """Return each entry's distance from the middle of its plausible values."""
    entries, middle = block.entries, predictor.plausible[0]
    if (block.intercept == 1).all():
        return entries.values - entries.by_column(middle)
    return entries.values - entries.by_column(middle) * entries.by_row(block.intercept)


def _excess(block: Block, predictor: Predictor) -> Array:
    """Return how far out each entry is, with 1 at the limit. Error bars excuse some."""
    entries = block.entries
    excess = np.abs(_deviations(block, predictor))
    excess /= entries.by_column(predictor.plausible[1])
    excess /= entries.by_row(block.divisors)
    if entries.weights is not None and entries.is_weighted:
        relative = entries.weights / entries.by_column(predictor.typical_weights)
        excess *= np.sqrt(np.minimum(relative, 1))
    elif isinstance(entries, Dense):
        excess *= entries.weights
    return excess


def _is_followed(block: Block, predictor: Predictor) -> Array:
    """Tell, for each stored entry, whether the rest of its row predicts its deviation."""
    deviations = _deviations(block, predictor)
    predicted = (
        deviations - entry_errors(block, block.entries.to_sparse(), predictor)
    ) * np.sign(deviations)
    size = np.abs(deviations)
    return (predicted > size / _AGREEMENT) & (predicted < size * _AGREEMENT)


def believed(raw: Block, predictor: Predictor) -> Block:
    """Return the entries that the model is to believe, in its units."""
    return screen(predictor.standardise(raw), predictor).block
