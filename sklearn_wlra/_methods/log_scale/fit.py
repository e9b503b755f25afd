"""Choosing which features get logarithms, and fitting a model to those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.block import DENSE_ENTRIES
from ..._data.observations import Observations
from ..._data.rewriting import Rewrite
from ..._data.sampling import sample_rows
from ..._execution.threads import Pool
from ..._fitting.outcome import Description, Fit, Method, Translated, Watcher, unwatched
from ..._fitting.preparation import Prepared, prepare
from ..._fitting.settings import Settings
from ..._floats import LARGEST, share
from ..._model.query import Query
from ..._model.standardised import Standardised
from ..._typing import Array
from .candidates import candidates
from .model import Logarithms, LogScale

_SAMPLE_ENTRIES, _FEWEST_ROWS = 20_000, 300  # of the sample on which the scales compete
_POOLED_ENTRIES = 20  # a feature with few entries follows the others, as if by this many


def fit_on_best_scale(
    rough: Method, whole: Method, prepared: Prepared, watch: Watcher, is_number: Array
) -> Fit:
    """Fit by the ``whole`` method, with logarithms where the ``rough`` one gains by them.

    The published attributes are those of the rough fit in the caller's units.
    """
    ranges = prepared.ranges
    is_eligible = is_number & (ranges.lowest >= 0) & (ranges.highest > ranges.lowest)
    is_eligible &= ranges.highest < LARGEST / 2  # an offset can still be added
    if not is_eligible.any() or prepared.observations.table.unstored_are_zeros:
        return whole(prepared, watch)
    size = max(_FEWEST_ROWS, _SAMPLE_ENTRIES // len(is_eligible))
    size = min(size, max(1, 4 * DENSE_ENTRIES // len(is_eligible)))
    sample = sample_rows(prepared.observations, prepared.summary, size, prepared.pool)
    pairs = _neighbours(prepared.observations, size)
    logarithms, is_clear = candidates(sample.table, ranges, is_eligible, pairs)
    if not logarithms.is_log.any():
        return whole(prepared, watch)

    plain = rough(prepared, watch)
    if plain.convergence.stop_reason == "callback":
        return plain
    trial = replace(prepared.settings, n_init=1)
    if trial.rank is not None:
        trial = replace(trial, n_components=min(trial.rank, *sample.shape))
    logged = rough(_in_logarithms(sample, trial, prepared.pool, logarithms), unwatched)
    straight = plain.description.model
    models = straight, _around(logged.description.model, straight, logarithms)
    (before, counts), (after, _) = (
        Query(model, sample, prepared.pool).feature_log_likelihoods() for model in models
    )
    logarithms = _restricted(
        logarithms, _is_gain(after - before, counts, logarithms.is_log, is_clear)
    )
    watch.say(f"{logarithms.is_log.sum()} features are likelier in logarithms")
    if not logarithms.is_log.any():
        return whole(prepared, watch)

    def described(inner: Description) -> Description:
        model = _around(inner.model, straight, logarithms)
        return Description(model, plain.description.attributes | _unitless(inner))

    data = _in_logarithms(
        prepared.observations, prepared.settings, prepared.pool, logarithms
    )
    result = whole(data, Translated(watch, described))
    return plain._replace(description=described(result.description))


def _neighbours(observations: Observations, size: int) -> Array | None:
    """Return pairs of consecutive rows of one series or group, with NaN at the gaps."""
    if (keys := observations.table.keys) is None:
        return None
    firsts = np.flatnonzero((np.diff(keys["group"]) == 0) & (keys["group"][1:] >= 0))
    if not len(firsts):
        return None
    firsts = firsts[:: len(firsts) // (4 * size) + 1]
    rows = observations.take(np.concatenate([firsts, firsts + 1])).whole()
    entries = rows.to_dense().entries.to_dense()
    return np.where(entries.observed, entries.values, np.nan).reshape(2, len(firsts), -1)


def _unitless(description: Description) -> dict[str, object]:
    """Return the attributes that are flags or shares, and so hold on any scale."""
    items = description.attributes.items()
    return {name: value for name, value in items if isinstance(value, bool | float)}


def _around(inner: Standardised, plain: Standardised, logarithms: Logarithms) -> LogScale:
    return LogScale(inner, plain.units, plain.unit, plain.typical_weights, logarithms)


def _in_logarithms(
    observations: Observations, settings: Settings, pool: Pool, logarithms: Logarithms
) -> Prepared:
    rewrite = Rewrite(logarithms.forward, observations.shape[0], observations.is_weighted)
    # Logarithms have no natural origin, and no unit in common with the other features.
    settings = replace(
        settings, center=settings.center or True, scale=True, init="auto", warm_start=False
    )
    return prepare(observations.rewritten(rewrite, pool), settings, pool)


def _restricted(logarithms: Logarithms, is_log: Array) -> Logarithms:
    return replace(logarithms, is_log=is_log, offset=logarithms.offset * is_log)


def _is_gain(gains: Array, counts: Array, is_candidate: Array, is_clear: Array) -> Array:
    """Entries cannot show how a feature goes on below its limit, but its own shape can."""
    pooled = np.median(share(gains, counts)[is_candidate])
    follows_table = is_clear & (gains.sum() > 0)
    return is_candidate & ((gains + _POOLED_ENTRIES * pooled > 0) | follows_table)
