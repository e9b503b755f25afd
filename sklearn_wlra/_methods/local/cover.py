"""Trees that between them see every feature once.

A narrow table needs one tree for that. A wide one is cut into patches of features whose
loadings are alike, such as neighbouring pixels, and each patch gets a tree of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._execution.threads import Pool
from ..._kernels.packed import packed_size
from ..._model.probabilistic import Gaussian
from ..._patches import like_features_together
from ..._typing import Array
from .kernels.mixture import Clusters
from .kernels.mixture_predict import Forest
from .tree import Tree, grow_tree

# Features; a row costs their square for each cluster, and so does storage.
_WIDEST_WHOLE = 96
_WIDEST_PATCH = 40


def patch_shape(n_features: int) -> tuple[int, int]:
    """Return the number of patches, and their common size."""
    count = 1 if n_features <= _WIDEST_WHOLE else math.ceil(n_features / _WIDEST_PATCH)
    return count, math.ceil(n_features / count)


def _patch_starts(n_features: int) -> Array:
    count, size = patch_shape(n_features)
    return np.linspace(0, n_features - size, count).round().astype(np.int64)


class Cover(NamedTuple):
    patches: Array  # (n_patches, size). Neighbours may overlap by a feature.
    trees: list[Tree]

    @property
    def n_levels(self) -> int:
        return max(len(tree.ends) for tree in self.trees)


def grow_cover(
    X: Array,
    weights: Array,
    root: Gaussian,
    n_levels: int,
    n_bytes: float,
    rng: np.random.Generator,
    pool: Pool,
) -> Cover:
    """Grow trees whose clusters take about ``n_bytes`` to store."""
    n_features, (count, size) = X.shape[1], patch_shape(X.shape[1])
    starts = _patch_starts(n_features)
    order = like_features_together(root.loadings, starts, rng)
    patches = order[starts[:, None] + np.arange(size)]
    capacity = max(3, int(n_bytes / count / (8 * (packed_size(size) + size + 3))))
    streams = [rng, *rng.spawn(count - 1)]

    def grow(number: int) -> Tree:
        own, first = X.take(patches[number], axis=1), root.marginal(patches[number])
        return grow_tree(own, weights, first, n_levels, capacity, streams[number])

    return Cover(patches, list(pool.map(grow, range(count), fewest=2)))


def forest_of(covers: Sequence[Cover], n_levels: int) -> Forest:
    """Join the trees' first levels into the arrays that the kernels read."""
    parts = [tree.cut(n_levels) for cover in covers for tree in cover.trees]
    sizes = [len(part.means) for part in parts]
    tops = np.cumsum([0, *sizes[:-1]], dtype=np.int64)
    clusters = Clusters(*map(np.concatenate, zip(*parts, strict=True)))
    clusters.children[:] += (clusters.children >= 0) * tops.repeat(sizes)[:, None]
    patches = np.array([cover.patches for cover in covers])
    starts, size = _patch_starts(patches.max() + 1), patches.shape[2]
    overlaps = size - np.diff(starts, prepend=-size)
    return Forest(clusters, tops.reshape(len(covers), -1), patches, overlaps)
