"""The two passes that grow a tree of Gaussians: splitting clusters, and the E-step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._kernels.cholesky import multiply_roots
from ...._kernels.jit import helper, kernel
from ...._kernels.packed import packed_size
from ...._kernels.simd import fma, item, lanes, load_first, splat, store_first
from ...._typing import Array
from .mixture import Clusters, Work, descend_level, find_gaps, is_at_leaves

_MEANS_STEPS = 2
_NOBODY = 1e-9  # the count of an empty half


class Sums(NamedTuple):
    """Of each cluster's rows, weighted by responsibility, about the cluster's old mean."""

    counts: Array  # (n_clusters,)
    totals: Array  # (n_clusters, n_features)
    scatters: Array  # (n_clusters, packed n_features): of the filled rows
    gap_covariances: Array  # likewise


def _empty_sums(count: int, n_features: int) -> Sums:
    squares = np.zeros((2, count, packed_size(n_features)))
    return Sums(np.zeros(count), np.zeros((count, n_features)), *squares)


@helper
def _add_row(sums: Sums, k: int, weight: float, d: Array) -> None:
    """Add the deviation ``d`` to the sums of cluster k."""
    sums.counts[k] += weight
    at = k * sums.scatters.shape[1]
    for i in range(len(d)):
        sums.totals[k, i] += weight * d[i]
        value = splat(d, weight * d[i])
        for j in range(0, i + 1, lanes(d)):
            old = load_first(sums.scatters, at + j, i + 1 - j)
            new = fma(value, load_first(d, j, i + 1 - j), old)
            store_first(sums.scatters, at + j, i + 1 - j, new)
        at += i + 1


class Expectation(NamedTuple):
    beams: Array  # (n_rows, BEAM): each row's clusters, the likeliest first, or -1
    filled: Array  # (n_rows, n_features)
    sums: Sums


def expect(
    X: Array, weights: Array, beams: Array, clusters: Clusters, summed: range, work: Work
) -> Expectation:
    """Take rows one level down, and add them up for the clusters that are ``summed``.

    ``X`` is (n_rows, n_features), with NaN at the gaps.
    """
    result = Expectation(beams.copy(), X.copy(), _empty_sums(len(summed), X.shape[1]))
    _expect(X, weights, clusters, summed.start, *result, work)
    return result


@kernel
def _expect(
    X: Array,
    weights: Array,
    clusters: Clusters,
    first: int,
    beams: Array,
    filled: Array,
    sums: Sums,
    work: Work,
) -> None:
    features, d, step, side = work.features, work.deviation, lanes(X), len(work.L)
    for row in range(len(X)):
        if is_at_leaves(beams[row], clusters):
            continue
        x = X[row]
        n_gaps, multiplied = find_gaps(x, features), -1
        for a in range(n_gaps):
            filled[row, features[a]] = 0.0
        for c in range(descend_level(x, n_gaps, beams[row], clusters, work)):
            share, cluster = work.shares[c], work.candidates[c]
            if share == 0:
                continue
            for j in range(len(x)):
                d[j] = x[j] - clusters.means[cluster, j]
            for a in range(n_gaps):
                j = features[a]
                d[j] = work.shifts[c, a]
                filled[row, j] += share * (clusters.means[cluster, j] + d[j])
            k, share = cluster - first, share * weights[row]
            if not 0 <= k < len(sums.counts):
                continue
            _add_row(sums, k, share, d)
            if multiplied != c // step:
                multiplied = c // step
                multiply_roots(work.roots[multiplied * side :], n_gaps, work.L)
            for a in range(n_gaps):
                at = features[a] * (features[a] + 1) // 2
                for b in range(a + 1):
                    element = item(work.L, (a * side + b) * step + c % step)
                    sums.gap_covariances[k, np.uintp(at + item(features, b))] += (
                        share * element
                    )


def split(
    filled: Array,
    weights: Array,
    owners: Array,
    means: Array,
    factors: Array,
    probes: Array,
) -> Sums:
    """Halve clusters by two steps of 2-means, and return the sums of the halves.

    Row i belongs to cluster ``owners[i]``, or to none if that is negative. Cluster k
    multiplies its squared distances by ``factors[k]``, and has halves ``2 k`` and ``2 k +
    1``. Its first cut is across the combination of its rows that ``probes`` gives.
    """
    sums = _empty_sums(2 * len(means), means.shape[1])
    rows = np.flatnonzero(owners >= 0)
    owners = owners[rows]
    deviations = filled[rows] - means[owners]
    _split(
        deviations,
        weights[rows],
        owners,
        factors,
        probes[rows],
        np.zeros(means.shape),
        np.zeros(len(means)),
        sums,
    )
    return sums


@kernel
def _split(
    deviations: Array,
    weights: Array,
    owners: Array,
    factors: Array,
    probes: Array,
    normals: Array,
    cuts: Array,
    sums: Sums,
) -> None:
    n_rows, p = deviations.shape
    counts, totals = sums.counts, sums.totals
    for row in range(n_rows):
        for j in range(p):
            normals[owners[row], j] += (
                probes[row] * deviations[row, j] * factors[owners[row], j]
            )
    for step in range(_MEANS_STEPS + 1):
        for row in range(n_rows):
            k, height = owners[row], 0.0
            for j in range(p):
                height += normals[k, j] * deviations[row, j]
            half = 2 * k + (height > cuts[k])
            if step == _MEANS_STEPS:
                _add_row(sums, half, weights[row], deviations[row])
                continue
            counts[half] += weights[row]
            for j in range(p):
                totals[half, j] += weights[row] * deviations[row, j]
        for k in range(len(cuts) if step < _MEANS_STEPS else 0):
            cuts[k] = 0.0
            for j in range(p):
                low = totals[2 * k, j] / max(counts[2 * k], _NOBODY)
                high = totals[2 * k + 1, j] / max(counts[2 * k + 1], _NOBODY)
                normals[k, j] = factors[k, j] * (high - low)
                cuts[k] += normals[k, j] * (high + low) / 2
                totals[2 * k, j] = totals[2 * k + 1, j] = 0.0
            counts[2 * k] = counts[2 * k + 1] = 0.0
