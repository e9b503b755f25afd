"""Rounds of making pseudo-observations and fitting them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._blocks.block import Block
from ..._blocks.terms import Dense
from ..._blocks.units import Units
from ..._data.observations import Observations
from ..._data.rewriting import Rewrite
from ..._data.sampling import priorities, sample_rows
from ..._execution.executor import Blocks
from ..._fitting.outcome import Description, Fit, Resumable, Translated, Watcher, unwatched
from ..._fitting.preparation import Prepared, summary_of
from ..._fitting.scaling import typical_weights
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import Conditional
from ..._model.query import Query
from ..._model.standardised import Standardised
from ..._typing import Array
from ..variational.fit import fit_by_bound, solve_by_bound
from ..variational.stages import FIRST_RANK
from .dropout import Cells, first_curve, gaps_are_low, improved_curve
from .model import Censored, Curve, WithIntervals
from .moments import log_normal_mass, tail_spread

_ROUNDS, _DROPOUT_ROUNDS = 2, 5
_LOOSE_TOL = 1e-2
_SAMPLE_ENTRIES, _FEWEST_ROWS = 100_000, 500  # for the curve and the tests
_BOUND_MARGIN = 1.0  # of the log likelihood; a bound that makes no difference is kept


def fit_censored(
    method: Resumable, prepared: Prepared, watch: Watcher, is_soft: Array | None = None
) -> Fit:
    """Run ``method`` on pseudo-observations. Features that are soft learn a curve."""
    # A pseudo-observation's weight is relative to the noise. So each fit goes on from the
    # last, and the first is a full one, which settles how much of the variance is noise.
    model = solve_by_bound(prepared, unwatched, None, FIRST_RANK).fit().description.model
    curve = Curve.sharp(prepared.observations.shape[1])
    n_rounds = _ROUNDS if is_soft is None else _DROPOUT_ROUNDS
    curve = curve if is_soft is None else first_curve(is_soft)
    for number in range(n_rounds + 1):
        current = model.wrapped(partial(Censored, curve=curve))
        rows = Query(current, prepared.observations, prepared.pool).conditionals().persist()
        pseudo = _pseudo_observed(prepared, current, rows)
        if number == n_rounds:
            break
        watch.say(f"round {number + 1} of pseudo-observations for the censored gaps")
        model = _rough_fit(pseudo, model)
        if is_soft is not None:
            cells = _cells(prepared, current.units, rows, is_soft)
            curve = improved_curve(curve, *cells, may_be_random=number == n_rounds - 1)
    wrap = partial(
        Censored, curve=curve, tail_spread=tail_spread(*rows.sum(_residual_sums))
    )

    def described(inner: Description) -> Description:
        units = replace(
            inner.model.units, weight_factor=prepared.scaling.units.weight_factor
        )
        return inner.with_model(replace(inner.model, units=units).wrapped(wrap))

    result = method(pseudo, Translated(watch, described), previous=model)
    return result._replace(description=described(result.description))


def _rough_fit(prepared: Prepared, previous: Standardised | None) -> Standardised:
    loose = prepared.varied(tol=_LOOSE_TOL, n_init=1)
    return fit_by_bound(loose, unwatched, previous, roughly=True).description.model


def _sample_size(prepared: Prepared) -> int:
    return max(_FEWEST_ROWS, _SAMPLE_ENTRIES // prepared.observations.shape[1])


def _sample(prepared: Prepared) -> Observations:
    size = _sample_size(prepared)
    return sample_rows(prepared.observations, prepared.summary, size, prepared.pool)


def _pseudo_block(conditional: Conditional) -> Block:
    """Return the raw block, with the pseudo-observations in its units."""
    raw, model = conditional.block, conditional.model
    assert isinstance(model, Standardised)
    sites = conditional.find(WithIntervals).inner.block.entries.to_dense()
    own, units = raw.to_dense().entries.to_dense(), model.units
    values = np.where(own.observed, own.values, units.restore(sites.values))
    weights = sites.weights * (raw.intercept > 0)[:, None]
    if model.typical_weights is not None:
        weights /= units.weight_factor
    return Block(
        Dense(values * (weights > 0), weights), raw.intercept, raw.start, keys=raw.keys
    )


def _pseudo_counts(conditional: Conditional) -> Array:
    found, raw = conditional.find(WithIntervals), conditional.block
    rows, features = found.at
    copies, size = raw.intercept[rows] ** 2, raw.shape[1]
    return np.array(
        [np.bincount(features, n * copies, size) for n in (found.sites.counts, 1)]
    )


def _residual_sums(conditional: Conditional) -> Array:
    found = conditional.find(WithIntervals)
    sizes, copies = (
        np.abs(found.sites.residuals),
        found.entries.by_row(conditional.block.intercept**2),
    )
    return np.array([copies.sum(), copies @ sizes, copies @ sizes**2])


def _rewritten(model: Standardised, raw: Block) -> Block:
    return _pseudo_block(model.condition(raw))


def _pseudo_observed(
    prepared: Prepared, model: Standardised, rows: Blocks[Conditional]
) -> Prepared:
    """Return the data with pseudo-observations, in the same units.

    Their weights are no error bars: unweighted data stay unweighted, and the typical weight
    stays that of a measurement.
    """
    scaling, before, pool = prepared.scaling, prepared.summary.statistics, prepared.pool
    rewrite = Rewrite(partial(_rewritten, model), model.most_rows(False), reweights=True)
    observations = prepared.observations.lazily(rewrite).collected(rows.map(_pseudo_block))
    summary, typical = summary_of(observations, pool), typical_weights(before)
    counts, n_gaps = rows.sum(_pseudo_counts)
    # With more than one count for each entry, a component would gain by fitting it exactly.
    mass = before.mass + np.clip(counts, 0, n_gaps)
    statistics = replace(summary.statistics, mass=mass, log_weights=mass * np.log(typical))
    if not scaling.weighted:
        units = replace(scaling.units, weight_factor=np.ones(len(mass)))
        scaling = replace(scaling, units=units)
    summary = replace(summary, statistics=statistics)
    return Prepared(observations, prepared.settings, pool, summary, scaling, scaling.units)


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
    return cells(observed, entries.values, 0 * entries.values), cells(
        rows.at, tilted.mean, tilted.variance
    )


def _cells(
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


def shows_dropout(prepared: Prepared, is_soft: Array) -> bool:
    """Tell, from a fit that ignores why they are missing, whether gaps hide low values."""
    model, raw = _rough_fit(prepared, None), _sample(prepared).whole()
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
    raw = _sample(prepared).whole()
    rows, copies = model.condition(raw).find(WithIntervals), raw.intercept**2
    while inner := model.inner.find(Standardised):
        model = inner
    zero, tilted, entries = (
        -model.units.shift / model.units.spread,
        rows.sites.tilted,
        rows.entries,
    )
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
