"""Adding local models to a variational fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.ranges import OrdinaryRange, Ranges
from ..._data.observations import Observations
from ..._data.sampling import sample_rows
from ..._data.table import Table
from ..._fitting.outcome import Description, Watcher
from ..._fitting.preparation import Prepared
from ..._model.probabilistic import Gaussian, probabilistic_base
from ..._model.standardised import Standardised
from ..._typing import Array
from ..variational.fit import model_of_sample
from .cover import patch_shape
from .model import Local, without_weights
from .training import MOST_REPORTS, Moments, Sample, Trees, fit_trees, is_promising

_MOST_FEATURES = 4000  # beyond this, even the roots would not fit in the stored size
_FEWEST_ROWS, _FEWEST_IN_PATCHES, _FEWEST_TO_INSIST = 50, 20, 8
# A sparser row costs too much, and says too little about its cluster.
_LEAST_OBSERVED = 0.25
# The sample has rows x features x patch size of about this, within these numbers of rows.
_SAMPLE_WORK, _SAMPLE_ROWS = 4e7, (1_000, 20_000)
_TRIAL_SHARE = 0.1  # of that sample; a tall, linear table is declined on these rows alone
_LEAST_TRIAL_SAVING = 3  # a trial is made if the sample is this many times as large
_LOOSE_TOL = 1e-2  # for the model of the logarithms, which is mostly a start
_MOST_LEVERAGE = 0.5


def obstacle(prepared: Prepared, insists: bool) -> str | None:
    """Return why local models are not to be tried, if there is a reason."""
    summary = prepared.summary
    n_features = int(np.count_nonzero(summary.statistics.std > 0))
    n_rows, least = int(summary.row_lengths[1:].sum()), _FEWEST_TO_INSIST
    if not insists:
        least = _FEWEST_IN_PATCHES if patch_shape(n_features)[0] > 1 else _FEWEST_ROWS
    if not 2 <= n_features <= _MOST_FEATURES:
        return (
            f"they need 2 to {_MOST_FEATURES} varying features, not n_features={n_features}"
        )
    if n_rows < least:
        return f"they need {least} rows, and X has n_samples={n_rows}"
    observed = summary.feature_counts[summary.statistics.std > 0].mean() / n_rows
    if observed < _LEAST_OBSERVED and not insists:
        return f"only {observed:.0%} of the entries are observed"
    return None


class _Linear:
    """A fitted model and a sample of its rows, as `fit_trees` needs them."""

    def __init__(
        self,
        prepared: Prepared,
        model: Standardised,
        rows: Observations,
        ranges: Ranges,
        groups: Array | None,
    ) -> None:
        self.prepared, self.base = prepared, probabilistic_base(model)
        raw = rows.replace(sample_weight=None).table.read((0, rows.shape[0]))
        self.block = model.standardise(raw).to_dense()
        self.entries = self.block.entries.to_dense()
        X = without_weights(self.base.condition(self.block))
        varies = np.fmax.reduce(X) > np.fmin.reduce(X)
        self.features = np.flatnonzero(varies & (prepared.summary.statistics.std > 0))
        X = X[:, self.features]
        self.centre, self.scale = np.nanmean(X, axis=0), np.nanstd(X, axis=0)

        shift, spread = model.units.shift, model.units.spread
        zeros = self._local(np.where(ranges.lowest >= 0, -shift / spread, np.nan))
        importance, own_groups = np.ones(len(self.features)), np.arange(len(self.features))
        if groups is not None:
            # The indicators of a column share one unit of error, by their variances.
            # It gains up to 1% on mixed tables.
            own_groups = np.unique(groups[self.features], return_inverse=True)[1]
            variances = (self.scale * spread[self.features]) ** 2
            importance = variances / np.bincount(own_groups, variances)[own_groups]
        copies = rows.table.sample_weight
        copies = np.ones(len(X)) if copies is None else copies / copies.mean()
        X = (X - self.centre) / self.scale
        self.sample = Sample(X, copies, zeros, own_groups, importance)

    def _local(self, values: Array) -> Array:
        return (values[..., self.features] - self.centre) / self.scale

    @property
    def gaussian(self) -> Gaussian:
        whole = self.base.gaussian(self.entries.observed.mean(axis=0))
        return whole.marginal(self.features).in_units(self.centre, self.scale)

    def predict_without(self, held_out: Array) -> tuple[Array, Moments]:
        is_held_out, values = np.zeros(self.block.shape, bool), self.entries.values
        is_held_out[:, self.features] = held_out
        rest = self.base.condition(self.block.without(is_held_out))
        stds = rest.std()[:, self.features] / self.scale
        # The base was fitted to these entries, which shrinks each error by its leverage.
        # Undoing that gains up to 20% on short, wide tables.
        leverages = np.minimum(rest.parameter_leverages(self.entries), _MOST_LEVERAGE)
        means = self._local(values - (values - rest.mean()) / (1 - leverages))
        moments = Moments(means[held_out], stds[held_out] ** 2)
        return self._local(without_weights(rest)), moments

    def refit(self, X: Array) -> Gaussian:
        settings = replace(self.prepared.settings, center=True, scale=True, tol=_LOOSE_TOL)
        observations = Observations(Table(X, None, self.sample.row_weights))
        model = model_of_sample(observations, settings, self.prepared.pool)
        gaussian = probabilistic_base(model).gaussian(np.isfinite(X).mean(axis=0))
        return gaussian.in_units(
            -model.units.shift / model.units.spread, 1 / model.units.spread
        )


def with_local_models(
    prepared: Prepared,
    watch: Watcher,
    description: Description,
    ranges: Ranges,
    groups: Array | None,
    insists: bool,
) -> Description:
    """Return the description with local models, or as it is if they gain nothing."""
    model, n_features = description.model, prepared.observations.shape[1]
    size = int(
        np.clip(_SAMPLE_WORK / n_features / patch_shape(n_features)[1], *_SAMPLE_ROWS)
    )

    def on_sample(size: int) -> _Linear:
        rows = sample_rows(prepared.observations, prepared.summary, size, prepared.pool)
        return _Linear(prepared, model, rows, ranges, groups)

    def described(state: Trees) -> Description:
        views, highest = state.views(), np.full(n_features, -np.inf)
        # What is far out on a linear scale can be ordinary on that of logarithms.
        reach = np.max([0 * linear.scale, *(view.reach for view in views)], axis=0)
        highest[linear.features] = reach * linear.scale + linear.centre
        ordinary = OrdinaryRange.of(prepared.summary.statistics, ranges, model.units)
        local = Local(
            model.inner,
            ordinary.up_to(highest),
            linear.features,
            linear.centre,
            linear.scale,
            state.linear_weight,
            state.widening,
            views,
        )
        return description.with_model(replace(model, inner=local), local_=True)

    trial_size = max(int(_TRIAL_SHARE * size), _SAMPLE_ROWS[0])
    if (
        not insists
        and min(size, prepared.summary.n_samples) > _LEAST_TRIAL_SAVING * trial_size
    ):
        trial = on_sample(trial_size)
        if not is_promising(trial.sample, trial):
            watch.say("keeping the linear model: a trial of local ones gained nothing")
            return description
    linear = on_sample(size)
    with watch(float, described).stage("local models", MOST_REPORTS) as report:
        state = fit_trees(linear.sample, linear, insists, prepared.pool, report)
    if state is None:
        watch.say("keeping the linear model: local ones predict held-out entries no better")
        return description
    watch.say(
        f"keeping the local models: {state.objective:.0%} of the linear held-out error"
    )
    return described(state)
