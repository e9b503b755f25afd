"""Choosing each feature's floor by the errors of entries that a rough fit leaves out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._data.rewriting import Rewrite
from ..._fitting.outcome import Description, Fit, Method, Translated, Watcher, unwatched
from ..._fitting.preparation import Prepared, prepare
from ..._fitting.scaling import typical_weights
from ..._floats import SQUARABLE, TINY, TRAINING_LIMIT, share
from ..._model.probabilistic import ProbabilisticConditional, probabilistic_base
from ..._model.standardised import Standardised
from ..._typing import Array
from ..variational.fit import fit_by_bound
from .model import Scatter, reweighted

_FLOORS = np.array([0, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100])
_LEAST_SPREAD = 0.01  # of the logs of the mean and the typical weight; less shows no floor
_ENOUGH_ENTRIES = 1000  # of a typical feature
_MOST_LEVERAGE = 0.9
_LEAST_EVIDENCE = 10.0  # in log likelihood, for any floor at all
_MOST_BIAS, _BIAS_ERRORS = 0.1, 3.0  # in standard deviations, and in standard errors
_LOOSE_TOL = 1e-2
_ROUNDS, _PRIOR_STEPS = 2, 30


class _Sums(NamedTuple):
    """Over each feature's left-out errors ``e``. The last three are by floor."""

    counts: Array
    errors: Array
    squares: Array
    scaled_sizes: Array  # of |e| / s, where s is the predictive standard deviation
    log_stds: Array
    weighted: Array  # (n_floors, 3, n_features), of w', w' e, (w' e)^2


def _sums(
    raw: Block, model: Standardised, floors: Array, typical: Array, stride: int
) -> _Sums:
    """``raw`` has the effective weights for these floors and typical weights."""
    raw = raw.take(np.arange(-raw.start % stride, raw.shape[0], stride)).spelled_out()
    rows, base = (
        model.condition(raw).find(ProbabilisticConditional),
        probabilistic_base(model),
    )
    entries, typical = rows.entries, typical * model.units.weight_factor
    features = entries.pattern.indices
    weights = np.maximum(entries.entry_weights(), 1 / SQUARABLE)
    errors, signal = rows.cavity(entries, np.zeros(len(weights), bool))
    freedom = 1 - np.minimum(rows.parameter_leverages(entries), _MOST_LEVERAGE)
    errors = np.clip(errors / freedom, -TRAINING_LIMIT, TRAINING_LIMIT)
    signal = signal + base.noise(weights, features) * (1 / freedom - 1)
    # The variance that each error bar gives, over the typical one.
    bars = ((1 + floors) * typical)[features] / weights - floors[features]
    bars = np.clip(bars, 1 / TRAINING_LIMIT, TRAINING_LIMIT)
    copies = entries.by_row(raw.intercept**2)

    def total(values: Array | float) -> Array:
        return entries.column_totals(copies * values)

    noise, sizes, by_floor = base.noise(typical)[features], np.abs(errors), []
    for floor in _FLOORS:
        relative = (bars + floor) / (1 + floor)
        stds = np.sqrt(np.clip(signal + noise * relative, 1 / SQUARABLE, SQUARABLE))
        pulls = errors / relative
        by_floor.append(
            [*map(total, (sizes / stds, np.log(stds), 1 / relative, pulls, pulls**2))]
        )
    sums: Array = np.array(by_floor)
    return _Sums(
        total(1.0), total(errors), total(errors**2), sums[:, 0], sums[:, 1], sums[:, 2:]
    )


def _likeliest(sums: _Sums) -> Array:
    """Return each feature's place among the floors, under a prior that all of them share.

    The errors are taken for Laplace's, with a free scale, so that a few do not decide.
    """
    scales = np.maximum(share(sums.scaled_sizes, sums.counts), TINY)
    likelihoods = -sums.counts * np.log(scales) - sums.log_stds
    log_prior = np.zeros((len(_FLOORS), 1))
    for _ in range(_PRIOR_STEPS):
        posterior = softmax(likelihoods + log_prior, axis=0)
        log_prior = np.log(posterior.mean(axis=1, keepdims=True) + TINY)
    evidence = logsumexp(likelihoods + log_prior, axis=0) - likelihoods[0]
    medians = (np.cumsum(posterior, axis=0) < 0.5).sum(axis=0)
    return medians * (evidence.sum() > _LEAST_EVIDENCE)


def _least_unbiased(sums: _Sums) -> Array:
    """Return the first place at which the weights do not favour errors of one sign.

    Error bars that grow with the value would pull the fit down.
    """
    weights, pulls, squares = sums.weighted.transpose(1, 0, 2)
    bias = np.abs(share(pulls, weights) - share(sums.errors, sums.counts))
    variances = share(sums.squares, sums.counts)
    chance = np.sqrt(share(squares, weights**2) + share(variances, sums.counts))
    is_fair = bias <= np.maximum(_MOST_BIAS * np.sqrt(variances), _BIAS_ERRORS * chance)
    is_fair[-1] = True
    return len(_FLOORS) - np.cumprod(is_fair[::-1], axis=0).sum(axis=0)


def _roughly(prepared: Prepared, watch: Watcher) -> Fit:
    return fit_by_bound(
        prepared.varied(tol=_LOOSE_TOL, n_init=1), watch, None, roughly=True
    )


def _floors(current: Prepared, rough: Method, floors: Array, typical: Array) -> Array:
    model, summary = rough(current, unwatched).description.model, current.summary
    stride = max(1, summary.n_observed // (len(floors) * _ENOUGH_ENTRIES))
    most_rows = model.most_rows(summary.n_stored < summary.n_observed)
    blocks = current.observations.blocks(current.pool, most_rows=most_rows)
    sums = blocks.sum(_sums, model, floors, typical, stride)
    return _FLOORS[np.maximum(_likeliest(sums), _least_unbiased(sums))]


def _can_show_scatter(prepared: Prepared) -> bool:
    statistics, (n_rows, n_features) = (
        prepared.summary.statistics,
        prepared.observations.shape,
    )
    if not (prepared.settings.is_variational and prepared.scaling.weighted):
        return False
    if (
        prepared.observations.table.unstored_are_zeros
        and n_rows * n_features > 4 * DENSE_ENTRIES
    ):
        return False  # effective weights would make every zero an entry of its own
    spread = share(statistics.weight, statistics.mass) / typical_weights(statistics)
    return bool(spread.max() > 1 + _LEAST_SPREAD)


def fit_with_scatter(
    method: Method, guarded: Callable[[Method], Method], prepared: Prepared, watch: Watcher
) -> Fit:
    """Run ``method`` at the effective weights.

    ``guarded`` keeps any outliers out of the rough fits, as ``method`` does of its own.
    """
    if not _can_show_scatter(prepared):
        return method(prepared, watch)
    typical, pool = typical_weights(prepared.summary.statistics), prepared.pool
    current, floors = prepared, np.zeros(len(typical))
    for _ in range(_ROUNDS):
        floors = _floors(current, guarded(_roughly), floors, typical)
        if not floors.any():
            return method(prepared, watch)
        rule = partial(reweighted, floors=floors, typical=typical)
        rewrite = Rewrite(rule, max(1, DENSE_ENTRIES // len(floors)), reweights=True)
        observations = prepared.observations.rewritten(rewrite, pool)
        current = prepare(observations, prepared.settings, pool)
    watch.say(f"{np.count_nonzero(floors)} features scatter beyond their error bars")

    def with_floors(inner: Description) -> Description:
        model = replace(inner.model, typical_weights=typical)
        own = typical * model.units.weight_factor
        return inner.with_model(model.wrapped(lambda inner: Scatter(inner, floors, own)))

    result = method(current, Translated(watch, with_floors))
    return result._replace(description=with_floors(result.description))
