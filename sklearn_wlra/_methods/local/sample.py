"""The rows that the local models are fitted to, and what the base says about them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.ranges import Ranges
from ..._data.observations import Observations
from ..._data.table import Table
from ..._fitting.preparation import Prepared
from ..._model.probabilistic import Gaussian, probabilistic_base
from ..._model.standardised import Standardised
from ..._typing import Array
from ..variational.fit import model_of_sample
from .model import without_weights

_LOOSE_TOL = 1e-2  # for the model of the logarithms, which is mostly a start
_MOST_LEVERAGE = 0.5


class Sample:
    """Some rows, in units where each varying feature has mean 0 and variance 1."""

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
        self.centre = np.nanmean(X[:, self.features], axis=0)
        self.scale = np.nanstd(X[:, self.features], axis=0)
        self.X = self._local(X)  # with NaN at the gaps

        shift, spread = model.units.shift, model.units.spread
        # The value of 0, or NaN if the feature goes below it.
        self.zeros = self._local(np.where(ranges.lowest >= 0, -shift / spread, np.nan))
        self.groups = np.arange(len(self.features))  # one group is missing as a whole
        self.importance = np.ones(len(self.features))  # of each feature's squared error
        if groups is not None:
            # The indicators of a column share one unit of error, by their variances.
            # It gains up to 1% on mixed tables.
            self.groups = np.unique(groups[self.features], return_inverse=True)[1]
            variances = (self.scale * spread[self.features]) ** 2
            self.importance = variances / np.bincount(self.groups, variances)[self.groups]
        copies = rows.table.sample_weight
        self.row_weights = np.ones(len(X)) if copies is None else copies / copies.mean()

    def _local(self, values: Array) -> Array:
        return (values[..., self.features] - self.centre) / self.scale

    @property
    def gaussian(self) -> Gaussian:
        """The distribution of a row under the base."""
        whole = self.base.gaussian(self.entries.observed.mean(axis=0))
        return whole.marginal(self.features).in_units(self.centre, self.scale)

    def predict_without(self, held_out: Array) -> tuple[Array, Array]:
        """Return the rows without those entries, and the first two moments of these."""
        is_held_out, values = np.zeros(self.block.shape, bool), self.entries.values
        is_held_out[:, self.features] = held_out
        rest = self.base.condition(self.block.without(is_held_out))
        stds = rest.std()[:, self.features] / self.scale
        # The base was fitted to these entries, which shrinks each error by its leverage.
        # Undoing that gains up to 20% on short, wide tables.
        leverages = np.minimum(rest.parameter_leverages(self.entries), _MOST_LEVERAGE)
        means = self._local(values - (values - rest.mean()) / (1 - leverages))
        moments = np.array([means, means**2 + stds**2])[:, held_out]
        return self._local(without_weights(rest)), moments

    def refit(self, X: Array) -> Gaussian:
        """Return the distribution of a row under a linear model of other values."""
        settings = replace(self.prepared.settings, center=True, scale=True, tol=_LOOSE_TOL)
        observations = Observations(Table(X, None, self.row_weights))
        model = model_of_sample(observations, settings, self.prepared.pool)
        gaussian = probabilistic_base(model).gaussian(np.isfinite(X).mean(axis=0))
        return gaussian.in_units(
            -model.units.shift / model.units.spread, 1 / model.units.spread
        )
