"""What trees of Gaussians say about observed entries that are left out in turn.

With its gaps M eliminated, a row's observed part has the precision ``S = P - Z'Z``, where
``Z = L^-1 P_M`` and ``P_MM = L L'``. Let ``h = S d``. Leaving out the entries G gives::

    their mean                     x_G - S_GG^-1 h_G
    their covariance               S_GG^-1
    squared distance               q - h_G' S_GG^-1 h_G
    log det of the observed part   that with G, + log det S_GG

So a row is conditioned once on each cluster that it meets. Each G then descends the tree in
its own beam, just as a copy of the row without G would.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._kernels.cholesky import factor_lanes, invert_factor, substitute_back
from ...._kernels.jit import helper, kernel, routine
from ...._kernels.packed import packed_size
from ...._kernels.simd import (
    broadcast,
    fma,
    lanes,
    load,
    load_first,
    splat,
    store,
    whole_vectors,
)
from ...._typing import Array
from .mixture import (
    BEAM,
    FREEDOM,
    VAGUE,
    Clusters,
    Work,
    is_at_leaves,
    list_children,
    narrow,
    squared_distance,
)
from .mixture_predict import Forest, enter, scratch_for, unwarped


class _Cache(NamedTuple):
    """A row, conditioned on each cluster that it has met so far."""

    places: Array  # (n_clusters,): where a cluster stands below, or -1
    met: Array  # the clusters in that order
    n_met: Array  # (1,)
    vectors: Array  # (place, 2 + gap, feature): h, the diagonal of S, and then Z
    distances: Array
    logs: Array  # the log weight, less log det P_MM / 2


class _Group(NamedTuple):
    """The entries that are left out together, and each candidate's results for them."""

    features: Array
    shifts: Array  # (member, candidate): S_GG^-1 h_G
    variances: Array  # likewise, the diagonal of S_GG^-1
    explained: Array  # (candidate,): h_G' S_GG^-1 h_G
    logs: Array  # -log det S_GG / 2
    L: Array  # (side, side, lane)
    R: Array
    zeros: Array


def _group_for(largest: int, work: Work) -> _Group:
    side = (largest + 4) | 1
    shifts, variances = np.empty((2, largest, 2 * BEAM))
    explained, logs = np.empty((2, 2 * BEAM))
    L, R = np.zeros((2, side, side, work.L.shape[2]))
    features, zeros = np.empty(largest, np.int64), np.zeros(packed_size(side))
    return _Group(features, shifts, variances, explained, logs, L, R, zeros)


def left_out_moments(
    X: Array, groups: Array, forest: Forest, weights: Array, unwarps: Array
) -> Array:
    """Return the observed entries' means and mean squares, (2, n_rows, n_features).

    ``groups`` numbers the features. The levels are summed with their ``weights``.
    """
    x, beam, work = scratch_for(X, forest)
    n_clusters, largest = len(forest.clusters.means), min(np.bincount(groups).max(), len(x))
    most_met = np.diff(np.sort(forest.tops, axis=None), append=n_clusters).max()
    cache = _Cache(
        np.full(n_clusters, -1, np.int64),
        np.empty(most_met, np.int64),
        np.zeros(1, np.int64),
        np.empty((most_met, len(work.L), whole_vectors(len(x), float))),
        *np.empty((2, most_met)),
    )
    labels, out = groups.astype(np.int64)[forest.patches], np.zeros((2, *X.shape))
    members = np.argsort(labels, kind="stable"), np.sort(labels)
    memory = x, beam, work, cache, _group_for(largest, work)
    _left_out_moments(X, members, forest, weights, unwarps, out, memory)
    return out


@routine
def _condition(
    x: Array, n_gaps: int, cluster: int, clusters: Clusters, work: Work, cache: _Cache
) -> None:
    """Eliminate the row's gaps from a cluster, and enter the result in the cache."""
    place, P, p = cache.n_met[0], clusters.precisions[cluster], len(x)
    cache.places[cluster], cache.met[place], cache.n_met[0] = place, cluster, place + 1
    rows, stride = cache.vectors[place], cache.vectors.shape[2]
    distance = squared_distance(x, n_gaps, clusters.means[cluster], P, work)
    logs = clusters.log_weights[cluster]
    for j in range(stride):
        rows[0, j], rows[1, j] = (work.product[j], P[j, j]) if j < p else (0.0, 0.0)
    for a in range(n_gaps):
        i = work.features[a]
        reciprocal = 1 / math.sqrt(rows[1, i])
        y = rows[0, i] * reciprocal
        distance, logs = distance - y * y, logs + math.log(reciprocal)
        for j in range(0, p, lanes(x)):
            known = splat(x, 0)
            for at in range(2 * stride, (2 + a) * stride, stride):
                known = fma(broadcast(rows, at + i), load(rows, at + j), known)
            z = (load_first(P, i * p + j, p - j) - known) * splat(x, reciprocal)
            store(rows, (2 + a) * stride + j, z)
            store(rows, j, load(rows, j) - z * splat(x, y))
            store(rows, stride + j, load(rows, stride + j) - z * z)
    cache.distances[place], cache.logs[place] = distance, logs


@helper
def _enter_system(
    P: Array, rows: Array, n_gaps: int, size: int, group: _Group, lane: int
) -> None:
    """Write ``S_GG``, and ``h_G`` below it, into one lane."""
    for a in range(size):
        i = np.uintp(group.features[a])
        group.L[a, a, lane], group.L[size, a, lane] = rows[1, i], rows[0, i]
        for b in range(a):
            j = np.uintp(group.features[b])
            element = P[i, j]
            for t in range(n_gaps):
                element -= rows[np.uintp(2 + t), i] * rows[np.uintp(2 + t), j]
            group.L[a, b, lane] = element


@helper
def _leave_out_group(
    count: int, n_gaps: int, size: int, clusters: Clusters, memory: tuple
) -> None:
    """Solve the candidates' systems, side by side in the lanes of a vector."""
    _, _, work, cache, group = memory
    L, R, step = group.L, group.R, lanes(group.L)
    for first in range(0, count, step):
        for c in range(first, min(first + step, count)):
            P, place = (
                clusters.precisions[work.candidates[c]],
                cache.places[work.candidates[c]],
            )
            _enter_system(P, cache.vectors[place], n_gaps, size, group, c - first)
        factor_lanes(L, size, group.zeros, group.zeros, 0.0)
        for c in range(first, min(first + step, count)):
            explained, product, logs = 0.0, 1.0, 0.0
            for a in range(size):
                explained += L[size, a, c - first] ** 2
                product *= L[a, a, c - first]
                if a % 32 == 31 or a == size - 1:  # the product would leave the range
                    logs, product = logs + math.log(product), 1.0
            group.explained[c], group.logs[c] = explained, logs
        substitute_back(L, size)
        invert_factor(L, size, R)
        for a in range(size):
            variances = splat(R, 0)
            for t in range(a, size):
                element = load(R, (a * len(R) + t) * step)
                variances = fma(element, element, variances)
            store(group.variances, a * 2 * BEAM + first, variances)
            store(group.shifts, a * 2 * BEAM + first, load(L, (size * len(L) + a) * step))


@helper
def _leave_out_entry(count: int, memory: tuple) -> None:
    _, _, work, cache, group = memory
    j = group.features[0]
    for c in range(count):
        place = cache.places[work.candidates[c]]
        h, variance = cache.vectors[place, 0, j], 1 / cache.vectors[place, 1, j]
        group.shifts[0, c], group.variances[0, c] = h * variance, variance
        group.explained[c], group.logs[c] = h * h * variance, math.log(variance) / 2


@helper
def _descend_level(n_gaps: int, size: int, clusters: Clusters, memory: tuple) -> int:
    """Do as `descend_level`, for the row without a group of ``size`` entries."""
    x, beam, work, cache, group = memory
    count, freedom = list_children(beam, clusters, work), FREEDOM + len(x) - n_gaps - size
    for c in range(count):
        if cache.places[work.candidates[c]] < 0:
            _condition(x, n_gaps, work.candidates[c], clusters, work, cache)
    if size == 1:
        _leave_out_entry(count, memory)
    else:
        _leave_out_group(count, n_gaps, size, clusters, memory)
    for c in range(count):
        place = cache.places[work.candidates[c]]
        distance = max(cache.distances[place] - group.explained[c], 0.0)
        work.scales[c] = (FREEDOM + distance) / freedom
        tail = freedom / 2 * math.log(work.scales[c])
        work.shares[c] = cache.logs[place] + group.logs[c] - tail
    narrow(count, beam, n_gaps + size > VAGUE * len(x), work)
    return count


@helper
def _add_moments(
    n_gaps: int,
    size: int,
    tree: tuple,
    weights: Array,
    unwarps: Array,
    out: tuple[Array, Array],
    memory: tuple,
) -> None:
    """Take one group down one tree, and add its moments to a row of ``out``."""
    (x, beam, work, _, group), (clusters, top, patch, overlap) = memory, tree
    beam[:] = -1
    beam[0], in_beam = top, 1.0
    for level in range(len(weights)):
        count = _descend_level(n_gaps, size, clusters, memory)
        is_last, entering = is_at_leaves(beam, clusters), in_beam
        for c in range(count):
            in_beam -= entering * work.spilled[c]
        onward = 0.0
        for later in range(level, len(weights)):
            onward += weights[later]
        for c in range(count):
            share = in_beam * work.shares[c] + entering * work.spilled[c]
            share *= onward if is_last or work.shares[c] == 0 else weights[level]
            for a in range(size if share > 0 else 0):
                j = group.features[a]
                if j >= overlap:
                    mean, variance = unwarped(
                        x[j] - group.shifts[a, c],
                        work.scales[c] * group.variances[a, c],
                        unwarps,
                        patch[j],
                        level,
                    )
                    out[0][patch[j]] += share * mean
                    out[1][patch[j]] += share * (mean**2 + variance)
        if is_last:
            break


@kernel
def _left_out_moments(
    X: Array,
    members: tuple[Array, Array],
    forest: Forest,
    weights: Array,
    unwarps: Array,
    out: Array,
    memory: tuple,
) -> None:
    (x, beam, work, cache, group), (n_covers, n_patches) = memory, forest.tops.shape
    for index in range(n_covers * n_patches):  # one tree at a time stays in cache
        cover, number = divmod(index, n_patches)
        top, patch = forest.tops[cover, number], forest.patches[cover, number]
        tree = forest.clusters, top, patch, forest.overlaps[number]
        features, labels = members[0][cover, number], members[1][cover, number]
        for row in range(len(X)):
            n_gaps, size = enter(X, row, patch, top, x, beam, work), 0
            for t in range(len(x)):
                if not math.isnan(x[features[t]]):
                    group.features[size] = features[t]
                    size += 1
                if size and (t == len(x) - 1 or labels[t + 1] != labels[t]):
                    sums = out[0, row], out[1, row]
                    _add_moments(n_gaps, size, tree, weights, unwarps, sums, memory)
                    size = 0
            for place in range(cache.n_met[0]):
                cache.places[cache.met[place]] = -1
            cache.n_met[0] = 0
