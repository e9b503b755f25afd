"""The fitted local models, and their moments and draws in standardised units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._caching import cached_property
from ..._kernels.packed import pack, unpack
from ..._typing import Array
from .cover import Cover, forest_of
from .kernels.mixture import Clusters
from .kernels.mixture_predict import MOST_LOG_VARIANCE, Forest, gap_draws, gap_moments
from .warp import Warp


class Moments(NamedTuple):
    """Of some gaps, numbered row after row."""

    means: Array
    variances: Array


class Draw(NamedTuple):
    """Drawn gaps, and a normal law for each given what else was drawn, for truncating."""

    values: Array
    means: Array
    stds: Array


@dataclass(eq=False)
class View:
    """Trees that were fitted to one warp of the table. Its fields are stored."""

    warp: Array  # (7, n_features): a `Warp`
    level_weights: Array  # their sum is the view's share of the prediction
    tops: Array  # these three, and the four of `Clusters`, are a `Forest`
    patches: Array
    overlaps: Array
    means: Array
    precisions: Array  # packed
    log_weights: Array
    children: Array

    @classmethod
    def of(cls, warp: Warp, covers: Sequence[Cover], level_weights: Array) -> View:
        level_weights = np.trim_zeros(level_weights, "b")
        clusters, tops, patches, overlaps = forest_of(covers, len(level_weights))
        stored = clusters._replace(precisions=pack(clusters.precisions))
        return cls(np.array(warp), level_weights, tops, patches, overlaps, *stored)

    @cached_property
    def _forest(self) -> Forest:
        # Copies, since read-only arrays would compile the kernels again.
        others = map(np.array, (self.log_weights, self.children))
        clusters = Clusters(np.array(self.means), unpack(self.precisions), *others)
        return Forest(clusters, *map(np.array, (self.tops, self.patches, self.overlaps)))

    def sums(self, X: Array) -> Array:
        """Return the view's share of the gaps' means and mean squares, (2, n_gaps)."""
        weights = self.level_weights / len(self.tops)
        unwarps = np.array(self.warp.T, order="C")
        return gap_moments(
            Warp(*self.warp).forward(X), np.isnan(X), self._forest, weights, unwarps
        )[0]

    def draw(self, X: Array, widening: float, rng: np.random.Generator) -> Draw:
        warp, features = Warp(*self.warp), np.nonzero(np.isnan(X))[1]
        odds = self.level_weights / self.level_weights.sum()
        means, variances, deviations = gap_draws(warp.forward(X), self._forest, odds, rng)
        most = np.where(warp.is_log, MOST_LOG_VARIANCE / warp.scale**2, np.inf)[features]
        stds = np.sqrt(np.minimum(variances, most))
        deviations *= widening * stds / np.sqrt(variances)
        middle, above = (warp.back(means + shift, features) for shift in (0, stds))
        return Draw(
            warp.back(means + deviations, features),
            middle,
            np.maximum(
                above - middle, stds * warp.scale[features] * ~warp.is_log[features]
            ),
        )


@dataclass(eq=False)
class Ensemble:
    """Local models for some features, in ``(x - centre) / scale`` of the model's units."""

    features: Array  # their numbers among all
    centre: Array
    scale: Array
    linear_weight: float
    widening: float  # of standard deviations, so that held-out entries are covered
    views: list[View]

    @property
    def reach(self) -> Array:
        """For each feature, the greatest value that a logarithm covers, or else zero."""
        warps = [Warp(*view.warp) for view in self.views]
        ends = [np.where(w.is_log, w.origin + np.exp(w.most_log), 0) for w in warps]
        return np.max([np.zeros(len(self.features)), *ends], axis=0)

    def moments(self, X: Array, linear: Moments) -> Moments:
        """Blend with the linear model. ``X`` is (n_rows, n_features), NaN at the gaps."""
        sums = self.linear_weight * np.array(
            [linear.means, linear.means**2 + linear.variances]
        )
        for view in self.views:
            sums += view.sums(X)
        return Moments(sums[0], self.widening**2 * np.maximum(sums[1] - sums[0] ** 2, 0))

    def choose_views(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Draw the view that each row's gaps come from, with -1 for the linear model."""
        odds = [self.linear_weight, *(view.level_weights.sum() for view in self.views)]
        return rng.choice(len(odds), n_rows, p=odds) - 1
