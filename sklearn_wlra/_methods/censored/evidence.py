"""What a sample of the rows says about why their values are missing, and their signs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.block import Block
from ..._blocks.units import Units
from ..._data.sampling import priorities, sample_rows
from ..._execution.executor import Blocks
from ..._fitting.preparation import Prepared
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import Conditional
from ..._model.standardised import Standardised
from ..._typing import Array
from .dropout import Cells, gaps_are_low
from .model import WithIntervals
from .moments import log_normal_mass

_SAMPLE_ENTRIES, _FEWEST_ROWS = 100_000, 500
_BOUND_MARGIN = 1.0  # of the log likelihood; a bound that makes no difference is kept


def _sample_size(prepared: Prepared) -> int:
    return max(_FEWEST_ROWS, _SAMPLE_ENTRIES // prepared.observations.shape[1])


def _sample(prepared: Prepared) -> Block:
    size = _sample_size(prepared)
    return sample_rows(prepared.observations, prepared.summary, size, prepared.pool).whole()


def _upper_limits(conditional: Conditional) -> list[Array]:
    assert conditional.block.limits is not None
    return [conditional.block.limits[1].min(axis=0)]


def _block_cells(
    conditional: Conditional, origins: Array, is_soft: Array, share: float
) -> tuple[list, list]:
    raw, rows = conditional.block, conditional.find(WithIntervals)
    is_taken = priorities(raw.start, raw.span.stop) < share

    def cells(at: tuple[Array, ...], values: Array, variances: Array) -> list[Cells]:
        found = Cells(at[1], values - origins[at[1]], variances, raw.intercept[at[0]] ** 2)
        return [Cells(*(field[is_taken[at[0]] & is_soft[at[1]]] for field in found))]

    entries, tilted = rows.entries, rows.sites.tilted
    observed = entries.pattern.row_numbers(), entries.pattern.indices
    gaps = cells(rows.at, tilted.mean, tilted.variance)
    return cells(observed, entries.values, 0 * entries.values), gaps


def sampled_cells(
    prepared: Prepared, units: Units, rows: Blocks[Conditional], is_soft: Array
) -> tuple[Cells, Cells]:
    """Return a sample of the entries and the gaps of the soft features."""
    share = _sample_size(prepared) / prepared.summary.n_samples
    origins = (np.min(rows.sum(_upper_limits), axis=0) - units.shift) / units.spread
    is_soft = is_soft & np.isfinite(origins)  # the others have no gaps
    entries, gaps = (
        Cells(*map(np.concatenate, zip(*pieces, strict=True)))
        for pieces in rows.sum(_block_cells, origins, is_soft, share)
    )
    return entries, gaps


def shows_dropout(prepared: Prepared, model: Standardised, is_soft: Array) -> bool:
    """Tell whether gaps hide low values, by a model that ignores why they are missing."""
    raw = _sample(prepared)
    block = model.standardise(replace(raw, intercept=np.ones(raw.shape[0]))).to_dense()
    entries = block.entries.to_dense()
    rows = probabilistic_base(model).condition(block)
    predictions = entries.values - rows.cavity(entries, ~entries.observed).errors
    return gaps_are_low(
        predictions[:, is_soft], ~entries.observed[:, is_soft], raw.intercept**2
    )


def signs_beyond_limits(prepared: Prepared, model: Standardised) -> tuple[Array, Array]:
    """Tell which features have censored gaps, and which are as likely if cut off at zero.

    Censored logarithms can look positive only because their negative tail is missing.
    """
    raw = _sample(prepared)
    rows, copies = model.condition(raw).find(WithIntervals), raw.intercept**2
    while inner := model.inner.find(Standardised):
        model = inner
    zero = -model.units.shift / model.units.spread
    tilted, entries = rows.sites.tilted, rows.entries
    errors, stds = model.base.condition(rows.block).left_out(with_std=True)
    assert stds is not None
    ends = (entries.by_column(zero) - entries.values + errors) / stds
    gains = -entries.column_totals(
        entries.by_row(copies) * log_normal_mass(ends, np.inf * stds)
    )
    features = rows.at[1]
    start = (zero[features] - tilted.mean) / tilted.scale
    low, high = tilted.ends
    change = log_normal_mass(np.clip(start, low, high), high) - log_normal_mass(low, high)
    change -= log_normal_mass(start, np.full(len(start), np.inf))
    gains += np.bincount(features, copies[rows.at[0]] * change, len(zero))
    return np.bincount(features, minlength=len(zero)) > 0, gains > -_BOUND_MARGIN
