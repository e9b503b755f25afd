"""Rows with gaps, conditioned on the clusters of a binary tree of Gaussians.

A cluster has a mean and a precision ``P``. Let ``d`` be a row's deviation, with zeros at
its gaps M, and ``g = P d``. Then::

    mean of the gaps' deviation    -P_MM^-1 g_M
    their covariance               P_MM^-1
    squared distance               q = d'g - g_M' P_MM^-1 g_M
    log det of the observed part   log det C + log det P_MM

So a row costs one Cholesky factorisation of the order of its gaps for each cluster. Those
of one row have one order, so they run side by side in the lanes of a vector.

A row descends the tree in a beam: at each level it meets only the children of the few
clusters that were responsible for it. Responsibilities are Student's. A row that says
little has more such clusters than the beam has room for. There the clusters that spill keep
their share at the deeper levels, or else the largest would speak for all.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._kernels.cholesky import factor_lanes, invert_factor, substitute_back
from ...._kernels.jit import helper, routine
from ...._kernels.packed import packed_size
from ...._kernels.simd import (
    VECTOR_BYTES,
    broadcast,
    fma,
    item,
    lanes,
    load_first,
    splat,
    store_first,
    total,
    workspace,
)
from ...._typing import Array

BEAM = 4  # clusters that a row keeps at each level
_LEAST_SHARE = 0.1  # of the best cluster's responsibility
FREEDOM = 6.0  # of Student's law
_TEMPERING = 0.5  # small clusters are overconfident, so log likelihoods are halved
VAGUE = 0.75  # the share of gaps above which the clusters' sizes outweigh a row's entries


class Clusters(NamedTuple):
    """The clusters of one tree or of several."""

    means: Array  # (n_clusters, n_features)
    precisions: Array  # (n_clusters, n_features, n_features)
    log_weights: Array  # log(share of the rows) - log det(covariance) / 2
    children: Array  # (n_clusters, 2). A leaf has itself and -1.


class Work(NamedTuple):
    """Scratch memory for one row, and the results for each of its candidate clusters."""

    features: Array  # the gaps, and from the end backwards the observed features
    candidates: Array
    shares: Array  # responsibilities; zero outside the beam
    spilled: Array  # the shares of those that only lacked room in it
    scales: Array  # by which Student's law widens the covariance
    shifts: Array  # (candidate, gap): the gaps' mean deviations
    roots: Array  # (group of lanes * side, side, lane): R with P_MM^-1 = R R'
    L: Array
    deviation: Array
    product: Array
    zeros: Array


def work_for(X: Array, n_features: int) -> Work:
    """Return the scratch memory for any ``n_features`` of a row of ``X``."""
    n_lanes = VECTOR_BYTES // 8
    most_gaps = min(int(np.isnan(X).sum(axis=1).max(initial=0)), n_features)
    side, n_groups = (most_gaps + 4) | 1, -(-2 * BEAM // n_lanes)
    squares = workspace((n_groups + 1) * side * side * n_lanes, X.dtype)
    squares = squares.reshape(-1, side, n_lanes)
    return Work(
        np.empty(n_features, np.int64),
        np.empty(2 * BEAM, np.int64),
        np.empty(2 * BEAM),
        np.empty(2 * BEAM),
        np.empty(2 * BEAM),
        np.empty((2 * BEAM, side)),
        squares[side:],
        squares[:side],
        np.empty(n_features),
        np.empty(n_features),
        np.zeros(packed_size(side)),
    )


@routine
def find_gaps(x: Array, features: Array) -> int:
    n_gaps, end = 0, len(x)
    for j in range(len(x)):
        if math.isnan(x[j]):
            features[n_gaps] = j
            n_gaps += 1
        else:
            end -= 1
            features[end] = j
    return n_gaps


@helper
def squared_distance(x: Array, n_gaps: int, mean: Array, P: Array, work: Work) -> float:
    """Return ``d'g``, and leave ``g`` in the product."""
    d, g, features, p, step = work.deviation, work.product, work.features, len(x), lanes(x)
    for t in range(p):
        at = np.uintp(item(features, t))
        d[at] = x[at] - mean[at] if t >= n_gaps else 0.0
    dot = splat(x, 0)
    for j in range(0, p, 2 * step):
        left = p - j
        s0 = s1 = splat(x, 0)
        for t in range(n_gaps, p):
            i = item(features, t)
            value = broadcast(d, i)
            s0 = fma(value, load_first(P, i * p + j, left), s0)
            s1 = fma(value, load_first(P, i * p + j + step, left - step), s1)
        store_first(g, j, left, s0)
        store_first(g, j + step, left - step, s1)
        dot = fma(s0, load_first(d, j, left), dot)
        dot = fma(s1, load_first(d, j + step, left - step), dot)
    return total(dot)


@helper
def is_at_leaves(beam: Array, clusters: Clusters) -> bool:
    """Tell whether further levels would leave the beam as it is."""
    for cluster in beam:
        if cluster >= 0 and clusters.children[cluster, 0] != cluster:
            return False
    return True


@helper
def list_children(beam: Array, clusters: Clusters, work: Work) -> int:
    """Make the beam's children the candidates, and return their number."""
    count = 0
    for parent in beam:
        for c in range(2):
            if parent >= 0 and clusters.children[parent, c] >= 0:
                work.candidates[count] = clusters.children[parent, c]
                count += 1
    return count


@routine
def descend_level(
    x: Array, n_gaps: int, beam: Array, clusters: Clusters, work: Work
) -> int:
    """Move the beam down one level, and return the number of candidates that it met."""
    candidates, shares, scales, L = work.candidates, work.shares, work.scales, work.L
    features, step, side, p = work.features, lanes(work.L), len(work.L), len(x)
    count = list_children(beam, clusters, work)
    for first in range(0, count, step):
        width = min(step, count - first)
        for lane in range(width):
            cluster = candidates[first + lane]
            P = clusters.precisions[cluster]
            scales[first + lane] = squared_distance(
                x, n_gaps, clusters.means[cluster], P, work
            )
            for a in range(n_gaps):
                i = item(features, a)
                for b in range(a + 1):
                    L[a, np.uintp(b), lane] = item(P, i * p + item(features, b))
                L[n_gaps, a, lane] = work.shifts[first + lane, a] = work.product[i]
        factor_lanes(L, n_gaps, work.zeros, work.zeros, 0.0)
        substitute_back(L, n_gaps)
        invert_factor(L, n_gaps, work.roots[first // step * side :])
        for lane in range(width):
            c, determinant = first + lane, 1.0
            distance, logs = scales[c], clusters.log_weights[candidates[c]]
            for a in range(n_gaps):
                distance -= work.shifts[c, a] * L[n_gaps, a, lane]
                work.shifts[c, a] = -L[n_gaps, a, lane]
                determinant *= L[a, a, lane]
                if a % 32 == 31:  # the product would leave the range
                    logs, determinant = logs + math.log(determinant), 1.0
            scales[c] = (FREEDOM + max(distance, 0.0)) / (FREEDOM + p - n_gaps)
            tail = (FREEDOM + p - n_gaps) / 2 * math.log(scales[c])
            shares[c] = logs + math.log(determinant) - tail
    narrow(count, beam, n_gaps > VAGUE * p, work)
    return count


@helper
def narrow(count: int, beam: Array, is_vague: bool, work: Work) -> None:
    """Turn log likelihoods into responsibilities, and keep the largest, the best first."""
    candidates = work.candidates
    shares = work.shares
    spilled = work.spilled
    best = -math.inf
    tempering = 1.0 if is_vague else _TEMPERING
    for c in range(count):
        best = max(best, shares[c])
    for c in range(count):  # negative until it is kept
        shares[c] = -math.exp(tempering * (shares[c] - best))
    kept = 0.0
    beam[:] = -1
    for place in range(BEAM):
        top, lowest = 0, shares[0]
        for c in range(1, count):
            top = c if shares[c] < lowest else top
            lowest = shares[c] if shares[c] < lowest else lowest
        if not lowest < -_LEAST_SHARE:
            break
        beam[place], shares[top] = candidates[top], -lowest
        kept -= lowest
    whole = kept
    for c in range(count):
        spilled[c] = -shares[c] if is_vague and shares[c] < 0 else 0.0
        whole += spilled[c]
    for c in range(count):
        spilled[c] = spilled[c] / whole if is_vague else 0.0
        shares[c] = shares[c] / kept if shares[c] > 0 else 0.0
