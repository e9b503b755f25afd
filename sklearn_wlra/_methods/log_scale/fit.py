"""Choosing which features get logarithms, and fitting a model to those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.block import DENSE_ENTRIES
from ..._blocks.ranges import Ranges
from ..._data.observations import Observations
from ..._data.rewriting import Rewrite
from ..._data.sampling import sample_rows
from ..._fitting.outcome import Description, Fit, Method, Translated, Watcher, unwatched
from ..._fitting.preparation import Prepared, prepare
from ..._floats import share
from ..._model.query import Query
from ..._model.standardised import Standardised
from ..._typing import Array
from .model import Logarithms, LogScale

_SAMPLE_ENTRIES, _FEWEST_ROWS = 20_000, 300  # of the sample on which the scales compete
_FEWEST_VALUES = 5  # distinct ones
_LEAST_RATIO = 20.0  # between the 97.5th and the 2.5th percentile: over a decade
_LOOSE_TOL = 1e-2
_POOLED_ENTRIES = 20  # a feature with few entries follows the others, as if by this many
_MARGIN = 1.0  # how far beyond the training logarithms a fill may go, in their deviations


def fit_on_best_scale(
    rough: Method, whole: Method, prepared: Prepared, watch: Watcher, is_number: Array
) -> Fit:
    """Fit by the ``whole`` method, with logarithms where the ``rough`` one gains by them.

    The published attributes are those of the rough fit in the caller's units.
    """
    ranges = prepared.ranges
    is_eligible = is_number & (ranges.lowest >= 0) & (ranges.highest > ranges.lowest)
    if not is_eligible.any() or prepared.observations.table.unstored_are_zeros:
        return whole(prepared, watch)
    size = max(_FEWEST_ROWS, _SAMPLE_ENTRIES // len(is_eligible))
    size = min(size, max(1, 4 * DENSE_ENTRIES // len(is_eligible)))
    sample = sample_rows(prepared.observations, prepared.summary, size, prepared.pool)
    logarithms = _candidates(sample, ranges, is_eligible)
    if not logarithms.is_log.any():
        return whole(prepared, watch)

    trial = replace(prepared.settings, tol=_LOOSE_TOL, init="auto", n_init=1)
    if trial.rank is not None:
        trial = replace(trial, n_components=min(trial.rank, *sample.shape))
    small = prepare(sample, trial, prepared.pool)
    straight = rough(small, unwatched).description.model
    logged = rough(_in_logarithms(small, logarithms), unwatched).description.model
    gains = _gains(sample, small, straight, _around(logged, straight, logarithms))
    logarithms = _restricted(logarithms, _is_gain(*gains, logarithms.is_log))
    if not logarithms.is_log.any():
        return whole(prepared, watch)

    plain = rough(prepared, watch)
    if plain.convergence.stop_reason == "callback":
        return plain
    watch.say(f"{logarithms.is_log.sum()} features are likelier in logarithms")

    def described(inner: Description) -> Description:
        model = _around(inner.model, plain.description.model, logarithms)
        return Description(model, plain.description.attributes | _unitless(inner))

    result = whole(_in_logarithms(prepared, logarithms), Translated(watch, described))
    return plain._replace(description=described(result.description))


def _unitless(description: Description) -> dict[str, object]:
    """Return the attributes that are flags or shares, and so hold on any scale."""
    items = description.attributes.items()
    return {name: value for name, value in items if isinstance(value, bool | float)}


def _around(inner: Standardised, plain: Standardised, logarithms: Logarithms) -> LogScale:
    return LogScale(inner, plain.units, plain.unit, plain.typical_weights, logarithms)


def _in_logarithms(prepared: Prepared, logarithms: Logarithms) -> Prepared:
    observations, settings = prepared.observations, prepared.settings
    rewrite = Rewrite(logarithms.forward, observations.shape[0], observations.is_weighted)
    # Logarithms have no natural origin, and no unit in common with the other features.
    settings = replace(settings, center=settings.center or True, scale=True, init="auto")
    return prepare(observations.rewritten(rewrite, prepared.pool), settings, prepared.pool)


def _candidates(sample: Observations, ranges: Ranges, is_eligible: Array) -> Logarithms:
    """Take the features that span over a decade, or all if any are cut off below."""
    table, n_features = sample.table, len(is_eligible)
    X = np.sort(np.where(is_eligible, table.values, np.nan), axis=0)
    counts, each = np.isfinite(X).sum(axis=0), np.arange(n_features)
    n_values = 1 + (np.diff(X, axis=0) > 0).sum(axis=0)
    smallest = np.fmin.reduce(np.where(X > 0, X, np.inf), axis=0)
    is_log = is_eligible & np.isfinite(smallest)
    offset = np.where(is_log & (ranges.lowest == 0), smallest, 0)
    low, high = (
        X[np.rint(q * (counts - 1)).astype(int), each] + offset for q in (0.025, 0.975)
    )
    is_wide = (n_values >= _FEWEST_VALUES) & (high > _LEAST_RATIO * low)
    if table.limits is not None:
        is_wide |= np.isfinite(table.limits[1]).any()
    is_log &= is_wide

    is_seen = np.isfinite(table.values) & is_log
    logs = np.log(np.where(is_seen, table.values + offset, 1))
    centre = share(logs.sum(axis=0), counts)
    deviations = (logs - centre) * is_seen
    squares = np.square(deviations).sum(axis=0)
    ends = np.log(np.where(is_log, np.array([ranges.lowest, ranges.highest]) + offset, 1))
    margin = _MARGIN * np.sqrt(share(squares, counts))
    power = np.zeros(n_features)
    if table.weights is not None:
        log_weights = np.log(np.where(is_seen, table.weights, 1))
        power = np.clip(share(-(log_weights * deviations).sum(axis=0) / 2, squares), 0, 1)
    found = Logarithms(is_log, offset, ends[0] - margin, ends[1] + margin, centre, power)
    return _restricted(found, is_log)


def _restricted(logarithms: Logarithms, is_log: Array) -> Logarithms:
    return replace(logarithms, is_log=is_log, offset=logarithms.offset * is_log)


def _gains(
    sample: Observations, prepared: Prepared, straight: Standardised, logged: Standardised
) -> tuple[Array, Array]:
    """Return each feature's gain in log density by the logarithms, and its count."""
    (before, counts), (after, _) = (
        Query(model, sample, prepared.pool).feature_log_likelihoods()
        for model in (straight, logged)
    )
    return after - before, counts


def _is_gain(gains: Array, counts: Array, is_candidate: Array) -> Array:
    pooled = np.median(share(gains, counts)[is_candidate])
    return is_candidate & (gains + _POOLED_ENTRIES * pooled > 0)
