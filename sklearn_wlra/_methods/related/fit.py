"""Cutting the features into patches, and weighing their Gaussians against single rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..._blocks.block import Block
from ..._floats import safe_log, share
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import RowModel
from ..._patches import like_features_together
from ..._typing import Array
from .model import Moments, Patch, Related, single_shares
from .rows import Joint, Rows, trust_in

Model = TypeVar("Model", bound=Related)
# Given rows, how often they count and whether to learn their noise, it returns a Gaussian,
# factors for that noise, and the odds.
Fitter = Callable[[Rows, Array, bool], tuple[Joint, Array, Array]]

FALSE_ALARMS = 0.01  # the chance that unrelated rows are taken for related ones
_WIDEST_PATCH = 40  # a row costs the square of the features, times its gaps
_HIDDEN_SHARE, _ENOUGH_ROWS, _MOST_REPEATS = 0.06, 2000, 3
_LOG_ODDS = np.linspace(-5, 5, 21)
_COVERAGE, _NORMAL_QUANTILE, _FEWEST_HIDDEN = 0.9, 1.645, 10
_ENTRIES_PER_FREEDOM = 4  # errors have heavy tails, and those of neighbours are alike


class Training(NamedTuple):
    """Standardised rows with keys, by group and stamp, and the model of single rows."""

    block: Block  # dense, and with each row once
    copies: Array  # (n_rows,): the sample weights, about 1
    is_number: Array  # (n_features,): the others encode levels
    inner: RowModel
    has_error_bars: bool  # otherwise any weights are pseudo-observations', of known noise

    def take(self, rows: Array) -> Training:
        return self._replace(block=self.block.take(rows), copies=self.copies[rows])

    @property
    def trust(self) -> Array:
        return trust_in(self.block, probabilistic_base(self.inner).typical_weights)

    @property
    def keys(self) -> Array:
        assert self.block.keys is not None
        return self.block.keys


def _like_features(features: Array, loadings: Array) -> list[Array]:
    pieces = np.array_split(features, -(-len(features) // _WIDEST_PATCH))
    starts = np.cumsum([0, *map(len, pieces[:-1])])
    order = like_features_together(loadings[features], starts, np.random.default_rng(0))
    return np.split(features[order], starts[1:])


def fit_patches(
    training: Training, is_related: Callable[[Rows], bool], fit: Fitter
) -> list[Patch]:
    """Fit a Gaussian to each patch of the varying numbers whose rows are related."""
    values, trust = training.block.entries.values, training.trust
    base, totals = probabilistic_base(training.inner), trust.sum(axis=0)
    centres = share(np.sum(trust * values, axis=0), totals)
    scales = np.sqrt(share(np.sum(trust * (values - centres) ** 2, axis=0), totals))
    varies = (scales > 1e-10 * np.abs(centres)) & training.is_number
    if not varies.any():
        return []
    patches, loadings = [], base.gaussian(trust.mean(axis=0)).loadings
    for own in _like_features(np.flatnonzero(varies), loadings):
        centre, scale = centres[own], scales[own]
        noise = np.minimum(base.noise(0)[own] / scale**2, 1)
        rows = Rows.of(
            (values[:, own] - centre) / scale, trust[:, own], noise, training.keys
        )
        if is_related(rows):
            joint, factors, odds = fit(rows, training.copies, training.has_error_bars)
            patches.append(
                Patch(joint, own, centre, scale, noise * factors, odds, np.ones(len(own)))
            )
    return patches


def _hidden(shape: tuple[int, int], run: int, rng: np.random.Generator) -> Array:
    """Choose single entries, and as many in runs down the columns."""
    in_runs = rng.random((shape[0] // run + 1, shape[1])) < _HIDDEN_SHARE
    return in_runs.repeat(run, axis=0)[: shape[0]] | (rng.random(shape) < _HIDDEN_SHARE)


def _trials(model: Related, training: Training, is_hidden: Array) -> dict[int, Array]:
    """Return each feature's weights, errors and variances at the hidden entries."""
    found, trials = model.condition(training.block.without(is_hidden)), {}
    single = Moments(found.single.mean(), found.single.std() ** 2)
    weights = is_hidden * training.trust * training.copies[:, None]
    for part in found.parts(weights > 0):
        joint = part.restored(part.posterior.mean, part.posterior.variance)
        table = np.array([weights.take(part.at), *joint, *single.take(part.at)])
        table[[1, 3]] -= training.block.entries.values.take(part.at)
        for j, feature in enumerate(part.patch.features):
            trials[feature] = table[:, (part.columns == j) & ~part.is_unseen]
    return trials


def _judged(trials: Array, guess: float) -> tuple[float, float]:
    """Return a feature's most probable odds near a guess, and its widening."""
    weights, errors, variances, single_errors, single_variances = trials
    if len(weights) < _FEWEST_HIDDEN:
        return guess, 1.0
    squares = single_errors**2
    shares = single_shares(variances, single_variances, np.exp(_LOG_ODDS)[:, None])
    blends = errors + shares * (single_errors - errors)
    costs = weights.sum() / _ENTRIES_PER_FREEDOM * safe_log(blends**2 @ weights)
    best = np.argmin(costs + (_LOG_ODDS - np.log(guess)) ** 2)
    excess = np.quantile(share(squares, single_variances), _COVERAGE) / _NORMAL_QUANTILE**2
    return np.exp(_LOG_ODDS[best]), max(excess, 1)


def with_learned_odds(model: Model, training: Training, run: int) -> Model:
    """Hide entries, in runs of this length too, and see which blend restores them best."""
    shape, rng, patches = training.block.shape, np.random.default_rng(0), []
    repeats = range(min(_ENOUGH_ROWS // shape[0] + 1, _MOST_REPEATS))
    trials = [_trials(model, training, _hidden(shape, run, rng)) for _ in repeats]
    for patch in model.patches:
        odds, widening = np.transpose(
            [
                _judged(np.hstack([own[feature] for own in trials]), guess)
                for feature, guess in zip(patch.features, patch.odds, strict=True)
            ]
        )
        patches.append(replace(patch, odds=odds, widening=widening))
    return replace(model, patches=patches)
