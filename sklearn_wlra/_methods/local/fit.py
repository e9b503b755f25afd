"""Adding local models to a variational fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.ranges import Ranges
from ..._data.observations import Observations
from ..._data.sampling import sample_rows
from ..._data.table import Table
from ..._fitting.outcome import Description, Watcher
from ..._fitting.preparation import Prepared
from ..._kernels.packed import positions, unpack
from ..._model.model import Model, Predictor
from ..._model.variances import all_stds, noise_variance, outer_products
from ..._typing import Array, Auto
from ..variational.fit import model_of_sample
from .cover import patch_shape
from .ensemble import Ensemble, Moments
from .model import without_weights
from .training import MOST_REPORTS, Sample, Trees, fit_local, is_promising
from .tree import Gaussian

_MOST_FEATURES = 4000  # beyond this, even the roots would not fit in the stored size
_FEWEST_ROWS, _FEWEST_IN_PATCHES, _FEWEST_TO_INSIST = 50, 20, 8
# A sparser row costs too much, and says too little about its cluster.
_LEAST_OBSERVED = 0.25
# The sample has rows x features x patch size of about this, within these numbers of rows.
_SAMPLE_WORK, _SAMPLE_ROWS = 4e7, (1_000, 20_000)
_TRIAL_SHARE, _DEAR = 0.1, 3  # of that sample; and how many trials a fit must cost for one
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


def _gaussian(model: Model, observed_shares: Array) -> Gaussian:
    """Return the law of a row, in the model's units.

    Uncertain loadings shrink the scores, as a stronger prior would.
    """
    assert model.covariance is not None
    predictor, A = Predictor(model, False), model.V[:, :-1]
    assert predictor.expected is not None
    noise = noise_variance(predictor, np.zeros(len(A)), slice(None))
    weights = predictor.expected.precision * predictor.typical_weights * observed_shares
    prior = (
        predictor.expected.prior_precision + unpack(weights @ model.covariance)[:-1, :-1]
    )
    loadings = np.linalg.solve(np.linalg.cholesky(prior), A.T).T
    diagonal = model.covariance[:, positions(A.shape[1] + 1).diagonal()]
    return Gaussian(np.zeros(len(A)), loadings, noise + diagonal.sum(axis=1))


class _Linear:
    """A fitted model and a sample of its rows, as `fit_local` needs them."""

    def __init__(
        self, prepared: Prepared, model: Model, rows: Observations, ranges: Ranges
    ) -> None:
        self.prepared, self.predictor = prepared, Predictor(model, rows.is_weighted)
        raw = rows.replace(sample_weight=None).table.read((0, rows.shape[0]))
        self.block = self.predictor.standardise(raw).to_dense()
        X = without_weights(self.predictor.infer(self.block), self.predictor)
        varies = np.fmax.reduce(X) > np.fmin.reduce(X)
        self.features = np.flatnonzero(varies & (prepared.summary.statistics.std > 0))
        X = X[:, self.features]
        self.centre, self.scale = np.nanmean(X, axis=0), np.nanstd(X, axis=0)

        zeros = self._local(
            np.where(ranges.lowest >= 0, -model.shift / model.spread, np.nan)
        )
        copies, weights = rows.table.sample_weight, self.block.entries.to_dense().weights
        groups = self.features if model.groups is None else model.groups[self.features]
        groups = np.unique(groups, return_inverse=True)[1]
        # The indicators of a column share one unit of error, in proportion to their
        # variances.
        variances = (
            (self.scale * model.spread[self.features]) ** 2
            if model.groups is not None
            else np.ones(len(groups))
        )
        importance = variances / np.bincount(groups, variances)[groups]
        if rows.is_weighted:
            importance = (
                importance
                * np.minimum(weights / self.predictor.typical_weights, 1)[:, self.features]
            )
        self.sample = Sample(
            (X - self.centre) / self.scale,
            np.ones(len(X)) if copies is None else copies / copies.mean(),
            zeros,
            groups,
            importance,
        )

    def _local(self, values: Array) -> Array:
        return (values[..., self.features] - self.centre) / self.scale

    @property
    def gaussian(self) -> Gaussian:
        shares = self.block.entries.to_dense().observed.mean(axis=0)
        whole = _gaussian(self.predictor.model, shares)
        return whole.marginal(self.features).in_units(self.centre, self.scale)

    def predict_without(self, held_out: Array) -> tuple[Array, Moments]:
        predictor, entries = self.predictor, self.block.entries.to_dense()
        is_held_out = np.zeros(entries.shape, bool)
        is_held_out[:, self.features] = held_out
        inference = predictor.infer(self.block.without(is_held_out), roots=True)
        # The loadings have seen these entries, which shrinks each error by its leverage.
        outer = outer_products(inference.U)
        leverage = outer @ predictor.variance_factor[:, : outer.shape[1]].T
        leverage /= noise_variance(predictor, entries.weights, slice(None))
        errors = entries.residuals(inference.U, predictor.V) / (
            1 - np.minimum(leverage, _MOST_LEVERAGE)
        )
        stds = all_stds(inference, predictor)[:, self.features] / self.scale
        moments = Moments(
            self._local(entries.values - errors)[held_out], stds[held_out] ** 2
        )
        return self._local(without_weights(inference, predictor)), moments

    def refit(self, X: Array, closely: bool) -> Gaussian:
        tol: float | Auto = "auto" if closely else _LOOSE_TOL
        settings = replace(self.prepared.settings, center=True, scale=True, tol=tol)
        observations = Observations(Table(X, None, self.sample.row_weights))
        model = model_of_sample(observations, settings, self.prepared.pool)
        law = _gaussian(model, np.isfinite(X).mean(axis=0))
        return law.in_units(-model.shift / model.spread, 1 / model.spread)


def with_local_models(
    prepared: Prepared,
    description: Description,
    ranges: Ranges,
    insists: bool,
    watch: Watcher,
) -> Description:
    """Return the description with local models, or as it is if they do not pay."""
    n_features = prepared.observations.shape[1]
    size = int(
        np.clip(_SAMPLE_WORK / n_features / patch_shape(n_features)[1], *_SAMPLE_ROWS)
    )

    def on_sample(size: int) -> _Linear:
        rows = sample_rows(prepared.observations, prepared.summary, size, prepared.pool)
        return _Linear(prepared, description.model, rows, ranges)

    def described(state: Trees) -> Description:
        units = linear.features, linear.centre, linear.scale
        ensemble = Ensemble(*units, state.linear_weight, state.widening, state.views())
        model = description.model
        assert model.plausible is not None
        # What is wild on a straight scale can be ordinary on that of logarithms.
        plausible = model.plausible.copy()
        reach = ensemble.reach * ensemble.scale + ensemble.centre
        reach = model.units.restore(reach, ensemble.features)
        plausible[1, ensemble.features] = np.maximum(plausible[1, ensemble.features], reach)
        return replace(
            description, model=replace(model, local=ensemble, plausible=plausible)
        )

    monitor = watch(float, described)
    trial_size = max(int(_TRIAL_SHARE * size), _SAMPLE_ROWS[0])
    is_dear = min(size, prepared.summary.n_samples) > _DEAR * trial_size
    if (
        is_dear
        and not insists
        and not is_promising((trial := on_sample(trial_size)).sample, trial)
    ):
        monitor.remark("keeping the linear model: a trial of local ones gained nothing")
        return description
    linear = on_sample(size)
    with monitor.stage("local models", MOST_REPORTS) as report:
        state = fit_local(linear.sample, linear, insists, prepared.pool, report)
    if state is None:
        monitor.remark(
            "keeping the linear model: local ones predict held-out entries no better"
        )
        return description
    monitor.remark(
        f"keeping the local models: {state.objective:.0%} of the linear held-out error"
    )
    return described(state)
