"""Growing one tree of Gaussians, in units where each feature has a variance of 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._kernels.cholesky import solve_systems
from ..._kernels.packed import pack, packed_size, second_moments, unpack
from ..._model.probabilistic import Gaussian
from ..._typing import Array
from .kernels.mixture import BEAM, Clusters, work_for
from .kernels.mixture_fit import Sums, expect, split

MOST_LEVELS = 14
_FEWEST_TO_SPLIT, _FEWEST_IN_HALF = 8, 1.5  # rows
_FEATURE_SHARE = 0.4  # that one split looks at; this is what makes the trees differ
_PRIOR_ROWS = 0.5  # nu, for each feature
_PARENT_SHARE = 0.4
_UNCORRELATED = 0.15  # the share of the parent's correlations that the prior drops
_FLOOR, _ROOT_FLOOR = 1e-4, 1e-8
_LEAST_COUNT = 1e-3  # of a cluster that has lost its rows


class _Level(NamedTuple):
    """The clusters that one level adds. Matrices are packed."""

    counts: Array
    means: Array
    covariances: Array
    gap_covariances: Array  # the gaps' mean share of the covariances


class Tree(NamedTuple):
    """Cluster 0 is a stub above the root. The others follow level by level."""

    clusters: Clusters
    ends: list[int]  # of each level's clusters

    def cut(self, n_levels: int) -> Clusters:
        end = self.ends[min(n_levels, len(self.ends)) - 1]
        kept = Clusters(*(field[:end] for field in self.clusters))
        is_leaf = kept.children[:, :1] >= end
        leaves = np.column_stack([np.arange(end), np.full(end, -1)])
        return kept._replace(children=np.where(is_leaf, leaves, kept.children))


def _maximise(sums: Sums, centres: Array, priors: Array) -> _Level:
    counts = np.maximum(sums.counts, _LEAST_COUNT)[:, None]
    shifts, nu = sums.totals / counts, _PRIOR_ROWS * centres.shape[1]
    scatters = sums.scatters + sums.gap_covariances - counts * second_moments(shifts)
    covariances = (scatters + nu * priors) / (counts + nu)
    return _Level(
        counts[:, 0], centres + shifts, covariances, sums.gap_covariances / counts
    )


def _store(clusters: Clusters, first: int, level: _Level, n_rows: float) -> range:
    """Write a level's clusters as leaves, and return their numbers."""
    (count, p), at = level.means.shape, slice(first, first + len(level.means))
    no_prior = np.zeros(packed_size(p))
    solved = solve_systems(
        level.covariances, level.means, no_prior, no_prior, inverses=True
    )
    clusters.means[at], clusters.precisions[at] = level.means, unpack(solved.inverses)
    clusters.log_weights[at] = np.log(level.counts / n_rows) - solved.log_determinants / 2
    clusters.children[at, 0], clusters.children[at, 1] = first + np.arange(count), -1
    return range(at.start, at.stop)


def _store_root(clusters: Clusters, root: Gaussian) -> _Level:
    covariance = pack(root.loadings @ root.loadings.T + np.diag(root.noise))[None]
    floored = covariance + _ROOT_FLOOR * pack(np.eye(len(root.mean)))
    level = _Level(np.ones(1), root.mean[None], floored, covariance)
    _store(clusters, 1, level, 1)
    clusters.children[:2, 0] = 1, 2
    return level


def _halve(
    level: _Level,
    owners: Array,
    filled: Array,
    weights: Array,
    room: int,
    rng: np.random.Generator,
) -> tuple[Array, Sums]:
    """Return the clusters that split, the largest if there is no room for all, and sums."""
    count, p = level.means.shape
    sizes = np.bincount(owners[owners >= 0], minlength=count)
    parents = np.argsort(-sizes, kind="stable")[:room]
    parents = parents[sizes[parents] >= _FEWEST_TO_SPLIT]
    numbers = np.full(count + 1, -1)
    numbers[parents] = np.arange(len(parents))
    # Unequal factors, so that rounding decides no tie between rows of whole numbers.
    keys = rng.random((len(parents), p))
    is_seen = keys.argsort(axis=1) < max(1, round(_FEATURE_SHARE * p))
    factors = is_seen * rng.uniform(0.9, 1.1, keys.shape)
    probes = rng.standard_normal(len(owners))
    sums = split(filled, weights, numbers[owners], level.means[parents], factors, probes)
    is_split = sums.counts.reshape(-1, 2).min(axis=1, initial=np.inf) >= _FEWEST_IN_HALF
    parents, sums = parents[is_split], Sums(*(field[is_split.repeat(2)] for field in sums))
    sums.gap_covariances[:] = (
        sums.counts[:, None] * level.gap_covariances[parents.repeat(2)]
    )
    return parents, sums


def grow_tree(
    X: Array,
    weights: Array,
    root: Gaussian,
    n_levels: int,
    capacity: int,
    rng: np.random.Generator,
) -> Tree:
    """Fit at most ``capacity`` clusters to ``X``, (n_rows, n_features), NaN at the gaps.

    The first level is ``root`` itself, and the second one Gaussian that is fitted freely.
    """
    (n_rows, p), work = X.shape, work_for(X, X.shape[1])
    capacity = min(capacity, n_rows + 3)
    clusters = Clusters(
        np.zeros((capacity, p)),
        np.zeros((capacity, p, p)),
        np.zeros(capacity),
        np.full((capacity, 2), -1, np.int64),
    )
    identity = pack(np.eye(p))
    shrinkage = _PARENT_SHARE * (1 - _UNCORRELATED * (1 - identity))
    level, ends = _store_root(clusters, root), [2]
    beams = np.full((n_rows, BEAM), -1, np.int64)
    priors = level.covariances + _FLOOR * identity
    beams[:, 0] = 1
    while True:
        new = _store(clusters, ends[-1], level, n_rows)
        sums = expect(X, weights, beams, clusters, new, work).sums
        level = _maximise(sums, level.means, priors)
        ends.append(_store(clusters, new.start, level, n_rows).stop)
        room = (capacity - new.stop) // 2
        if len(ends) >= n_levels or not room:
            break
        beams, filled, _ = expect(X, weights, beams, clusters, range(0), work)
        owners = np.maximum(beams[:, 0] - new.start, -1)
        parents, sums = _halve(level, owners, filled, weights, room, rng)
        if not len(parents):
            break
        clusters.children[new.start + parents] = new.stop + np.arange(
            2 * len(parents)
        ).reshape(-1, 2)
        priors = level.covariances[parents.repeat(2)] * shrinkage + _FLOOR * identity
        level = _maximise(sums, level.means[parents.repeat(2)], priors)
    return Tree(clusters, ends)
