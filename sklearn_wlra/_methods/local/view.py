"""The trees of one view of the table, and their moments and draws in standardised units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..._kernels.packed import pack, unpack
from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array
from .cover import Cover, forest_of
from .kernels.mixture import Clusters
from .kernels.mixture_left_out import left_out_moments
from .kernels.mixture_predict import MOST_LOG_VARIANCE, Forest, gap_draws, gap_moments
from .warp import Warp


@stored("view")
@dataclass(eq=False)
class View:
    """Trees that were fitted to one warp of the table."""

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
        packed = clusters._replace(precisions=pack(clusters.precisions))
        return cls(np.array(warp), level_weights, tops, patches, overlaps, *packed)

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

    def left_out_sums(self, X: Array, groups: Array) -> Array:
        """Return the same for the observed entries, (2, n_rows, n_features)."""
        weights = self.level_weights / len(self.tops)
        unwarps, X = np.array(self.warp.T, order="C"), Warp(*self.warp).forward(X)
        return left_out_moments(X, groups, self._forest, weights, unwarps)

    def draw(self, X: Array, widening: float, random: RowRandom) -> Array:
        """Draw a cover and a level for each row, then a cluster in each patch."""
        warp, features = Warp(*self.warp), np.nonzero(np.isnan(X))[1]
        n_covers, n_patches, size = self.patches.shape
        means, variances, deviations = gap_draws(
            warp.forward(X),
            self._forest,
            covers=random.stream(0).choice(np.ones(n_covers)),
            levels=random.stream(1).choice(self.level_weights),
            uniforms=random.stream(2).uniform(n_patches),
            normals=random.stream(3).normal(n_patches, size),
        )
        most = np.where(warp.is_log, MOST_LOG_VARIANCE / warp.scale**2, np.inf)[features]
        deviations *= widening * np.sqrt(np.minimum(most / variances, 1))
        return warp.back(means + deviations, features)

    @property
    def reach(self) -> Array:
        """For each feature, the greatest value that a logarithm covers, or else zero."""
        warp = Warp(*self.warp)
        return np.where(warp.is_log, warp.origin + np.exp(warp.most_log), 0)
