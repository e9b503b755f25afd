"""What trees of Gaussians say about the gaps of rows: moments, and draws."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._kernels.jit import helper, kernel
from ...._kernels.simd import item, lanes
from ...._typing import Array
from .mixture import BEAM, Clusters, Work, descend_level, find_gaps, is_at_leaves, work_for

MOST_LOG_VARIANCE = 2.0  # beyond it the mean of a log-normal rests on its far tail
# Added to a warp's greatest logarithm, in its deviations. The first two levels see all
# rows, and may extrapolate. Smaller clusters stop at the greatest training value.
_LOG_LEEWAY = 1.5, 1.5, -1.0


@helper
def _root_row(work: Work, c: int, a: int) -> int:
    """Return where row a of candidate c's root begins. Its elements are a vector apart."""
    step, side = lanes(work.L), len(work.L)
    return (c // step * side + a) * side * step + c % step


@helper
def _variance(work: Work, c: int, n_gaps: int, a: int) -> float:
    at, value = _root_row(work, c, a), 0.0
    for t in range(a, n_gaps):
        value += item(work.roots, at + t * lanes(work.L)) ** 2
    return work.scales[c] * value


@helper
def unwarped(
    mean: float, variance: float, unwarps: Array, j: int, level: int
) -> tuple[float, float]:
    """Return the mean and the variance of ``origin + g(centre + scale z)`` for a normal z.

    Row j of ``unwarps`` holds the fields of a `Warp`. ``g`` is ``exp`` where that has a
    finite ``most_log``, and otherwise the identity.
    """
    origin = unwarps[j, 0]
    centre = unwarps[j, 1]
    scale = unwarps[j, 2]
    most_log = unwarps[j, 3]
    mean, variance = centre + scale * mean, scale**2 * variance
    if most_log < math.inf:
        variance = min(variance, MOST_LOG_VARIANCE)
        most = most_log + scale * _LOG_LEEWAY[min(level, 2)]
        mean = math.exp(min(mean + variance / 2, most))
        variance = mean**2 * (math.exp(variance) - 1)
    return min(max(origin + mean, unwarps[j, 4]), unwarps[j, 5]), variance


class Forest(NamedTuple):
    """Trees that cover all features several times, each tree a patch of them."""

    clusters: Clusters
    tops: Array  # (n_covers, n_patches): each tree's first cluster
    patches: Array  # (n_covers, n_patches, patch size): each tree's features
    overlaps: Array  # (n_patches,): leading features that the patch before it predicts


@helper
def enter(
    X: Array, row: int, patch: Array, top: int, x: Array, beam: Array, work: Work
) -> int:
    """Gather a row's patch, put its beam at the top, and return the number of its gaps."""
    for j in range(len(x)):
        x[j] = X[row, np.uintp(patch[j])]
    beam[:] = -1
    beam[0] = top
    return find_gaps(x, work.features)


def scratch_for(X: Array, forest: Forest) -> tuple[Array, Array, Work]:
    size = forest.patches.shape[2]
    return np.empty(size), np.empty(BEAM, np.int64), work_for(X, size)


def gap_moments(
    X: Array,
    wanted: Array,
    forest: Forest,
    weights: Array | int,
    unwarps: Array,
) -> Array:
    """Return means and mean squares, (n_sums, 2, n_wanted), summed over the covers.

    ``wanted`` marks some of the gaps in ``X``, which are numbered row after row. The levels
    enter one sum with their ``weights``, or if that is their number, each makes its own.
    """
    n_sums, weights = (
        (weights, np.ones(weights)) if isinstance(weights, int) else (1, weights)
    )
    slots = np.where(wanted, np.cumsum(wanted, dtype=np.int64).reshape(X.shape) - 1, -1)
    out = np.zeros((n_sums, 2, np.count_nonzero(wanted)))
    _gap_moments(
        X,
        np.ascontiguousarray(slots),
        forest,
        weights,
        unwarps,
        out,
        *scratch_for(X, forest),
    )
    return out


@kernel
def _gap_moments(
    X: Array,
    slots: Array,
    forest: Forest,
    weights: Array,
    unwarps: Array,
    out: Array,
    x: Array,
    beam: Array,
    work: Work,
) -> None:
    clusters, (n_covers, n_patches) = forest.clusters, forest.tops.shape
    for tree in range(n_covers * n_patches):  # one tree at a time stays in cache
        cover, number = divmod(tree, n_patches)
        patch, overlap = forest.patches[cover, number], forest.overlaps[number]
        for row in range(len(X)):
            n_gaps = enter(X, row, patch, forest.tops[cover, number], x, beam, work)
            in_beam = 1.0
            for level in range(len(weights) if n_gaps else 0):
                count = descend_level(x, n_gaps, beam, clusters, work)
                is_last, entering = is_at_leaves(beam, clusters), in_beam
                for c in range(count):
                    in_beam -= entering * work.spilled[c]
                for c in range(count):
                    share = in_beam * work.shares[c] + entering * work.spilled[c]
                    end = len(weights) if is_last or work.shares[c] == 0 else level + 1
                    first, last, weight = level, end, 0.0
                    if len(out) == 1:
                        first, last = 0, 1
                        for later in range(level, end):
                            weight += weights[later]
                        share *= weight
                    for a in range(n_gaps if share > 0 else 0):
                        j = work.features[a]
                        slot = slots[row, patch[j]]
                        if slot < 0 or j < overlap:
                            continue
                        mean = clusters.means[work.candidates[c], j] + work.shifts[c, a]
                        mean, variance = unwarped(
                            mean, _variance(work, c, n_gaps, a), unwarps, patch[j], level
                        )
                        for s in range(first, last):
                            out[s, 0, slot] += share * mean
                            out[s, 1, slot] += share * (mean**2 + variance)
                if is_last:
                    break


def gap_draws(
    X: Array, forest: Forest, covers: Array, levels: Array, uniforms: Array, normals: Array
) -> Array:
    """Return the gaps' means, variances and drawn deviations, of shape (3, n_gaps).

    Each row has a cover and a level. In each patch, a uniform number chooses its cluster.
    """
    out = np.empty((3, *X.shape))
    _gap_draws(X, forest, covers, levels, uniforms, normals, out, *scratch_for(X, forest))
    return out[:, np.isnan(X)]


@kernel
def _gap_draws(
    X: Array,
    forest: Forest,
    covers: Array,
    levels: Array,
    uniforms: Array,
    normals: Array,
    out: Array,
    x: Array,
    beam: Array,
    work: Work,
) -> None:
    for row in range(len(X)):
        for number in range(len(forest.overlaps)):
            patch, count = forest.patches[covers[row], number], 0
            n_gaps = enter(X, row, patch, forest.tops[covers[row], number], x, beam, work)
            chosen, left = -1, uniforms[row, number]
            for _ in range(levels[row] + 1):
                count, in_beam = descend_level(x, n_gaps, beam, forest.clusters, work), 1.0
                for c in range(count):
                    if work.spilled[c] > 0 and left >= 0:
                        left, in_beam = left - work.spilled[c], in_beam - work.spilled[c]
                        chosen = c if left < 0 else -1
                if chosen >= 0:
                    break
                left /= in_beam  # it is uniform again
            for c in range(count):
                if work.shares[c] > 0 and left >= 0:
                    chosen, left = c, left - work.shares[c]
            for a in range(n_gaps):
                at, deviation, j = _root_row(work, chosen, a), 0.0, work.features[a]
                for t in range(a, n_gaps):
                    deviation += (
                        item(work.roots, at + t * lanes(X)) * normals[row, number, t]
                    )
                mean = forest.clusters.means[work.candidates[chosen], j]
                out[0, row, patch[j]] = mean + work.shifts[chosen, a]
                out[1, row, patch[j]] = _variance(work, chosen, n_gaps, a)
                out[2, row, patch[j]] = math.sqrt(work.scales[chosen]) * deviation
