"""Fitting thresholds to what a model predicts for each column from the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri

from ..._blocks.block import Block
from ..._data.sampling import sample_rows
from ..._fitting.preparation import Prepared
from ..._model.drawing import Predictions
from ..._model.standardised import Standardised
from ..._typing import Array
from .model import Levels
from .thresholds import Thresholds, excess_variances, least_variance, raked

_ALL_ROWS, _ROWS = 12_000, (300, 2000)  # for all the columns together, and for each
_FEWEST_ROWS = 20
_MOST_LEVELS, _MOST_COLUMNS = 64, 200
_RAKING_STEPS, _RAKING_PRIOR = 20, 2.0  # the prior is in rows
_PRIOR_STD = 30.0  # keeps the slope and cuts of separated levels finite
_LEAST_SIGNAL = 1e-6  # of the standard deviation of a prediction
# None is 1, since bounds may rule out every level that the thresholds allow.
_WEIGHTS = np.linspace(0, 1 - 1e-6, 21)


def fit_thresholds(
    prepared: Prepared, model: Standardised, columns: Sequence[Levels]
) -> list[Thresholds]:
    """Return thresholds for the columns of which the model predicts anything."""
    columns = [own for own in columns if 1 < len(own.patterns) <= _MOST_LEVELS]
    if not 0 < len(columns) <= _MOST_COLUMNS:
        return []
    size = int(np.clip(_ALL_ROWS / len(columns), *_ROWS))
    rows = sample_rows(prepared.observations, prepared.summary, size, prepared.pool)
    raw = rows.table.read((0, rows.shape[0])).to_dense()
    found = (_of_column(raw, model, own) for own in columns)
    return [own for own in found if own is not None]


def _of_column(raw: Block, model: Standardised, levels: Levels) -> Thresholds | None:
    features = levels.features
    raw = raw.take(np.flatnonzero(raw.entries.to_dense().observed[:, features].all(axis=1)))
    copies = raw.intercept**2
    if max(len(copies), copies.sum()) < _FEWEST_ROWS:
        return None
    is_own = np.zeros(raw.shape, bool)
    is_own[:, features] = True
    predictions = Predictions(model.condition(raw.without(is_own)))
    is_level = levels.indicators(raw.entries.values[:, features])
    weights = copies * max(1, len(copies) / copies.sum())
    if not levels.is_one_number:
        # Weigh the levels as the model expects them: it saw every row, and not a sample.
        means = model.units.restore(predictions.linear.means[:, features], features)
        expected, found = copies @ levels.linear_chances(means), copies @ is_level
        weights *= np.clip(is_level @ expected / (is_level @ found), 0.5, 2)
    directions = model.units.spread[features, None] * levels.directions
    thresholds = _probit(predictions.linear, features, directions, is_level, weights)
    if thresholds is None:
        return None
    plain = levels.chances(predictions, slice(None))
    odds = _raking(plain, weights @ is_level, weights)
    plain = raked(plain, odds)[is_level]
    latent = thresholds.chances(predictions.linear, slice(None))[is_level]
    blends = plain + _WEIGHTS[:, None] * (latent - plain)
    best = np.argmax(np.log(blends + 1 / weights.sum()) @ weights)
    return replace(thresholds, weight=float(_WEIGHTS[best]), odds=odds)


def _raking(chances: Array, counts: Array, weights: Array) -> Array:
    """Return the factors with which the chances add up to the levels' counts."""
    odds = np.ones(len(counts))
    for _ in range(_RAKING_STEPS):
        expected = weights @ raked(chances, odds) / odds
        odds = (counts + _RAKING_PRIOR) / (expected + _RAKING_PRIOR)
    return odds


def _probit(
    linear: Predictions, features: slice, directions: Array, is_level: Array, weights: Array
) -> Thresholds | None:
    means = linear.means[:, features]
    inputs = means @ directions
    centre, scale = inputs.mean(axis=0), inputs.std(axis=0)
    if not (scale > _LEAST_SIGNAL * np.abs(directions).max()).any():
        return None
    scale = np.maximum(scale, _LEAST_SIGNAL * scale.max())
    least = least_variance(linear.conditional.model, features)
    signal = means.var(axis=0).sum()
    excess = excess_variances(linear, slice(None), features, least) / signal
    is_ordered = directions.shape[1] == 1
    events = is_level.cumsum(axis=1)[:, :-1] == 0 if is_ordered else is_level
    slopes, cuts = _most_likely((inputs - centre) / scale, excess, events, weights)
    return Thresholds(
        int(features.start),
        directions * slopes / scale,
        cuts + slopes * centre / scale,
        slopes**2 / signal,
        least,
        1.0,
        np.ones(is_level.shape[1]),
    )


def _most_likely(
    inputs: Array, excess: Array, events: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the slopes and cuts of probits, of which all or none share their input."""
    count, signs = inputs.shape[1], np.where(events, 1.0, -1.0)
    total, excess = weights.sum(), excess[:, None]

    def loss(parameters: Array) -> tuple[float, Array]:
        slopes, cuts = parameters[:count], parameters[count:]
        stds = np.sqrt(1 + excess * slopes**2)
        z = (inputs * slopes - cuts) / stds
        logs = log_ndtr(signs * z)
        by_cut = signs * np.exp(-(z**2 + np.log(2 * np.pi)) / 2 - logs) / stds
        by_slope = -by_cut * (inputs - z * excess * slopes / stds)
        by_slope = (weights @ by_slope).reshape(count, -1).sum(axis=1)
        prior = parameters / _PRIOR_STD**2
        value = prior @ parameters / 2 - (weights @ logs).sum()
        return value / total, (np.r_[by_slope, weights @ by_cut] + prior) / total

    shares = (weights @ events + 0.5) / (total + 1)
    start = np.r_[np.zeros(count), -ndtri(shares)]
    found = minimize(loss, start, jac=True, method="L-BFGS-B").x
    return found[:count], found[count:]
