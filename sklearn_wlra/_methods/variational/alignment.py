"""How well the rows tie the features together, which independent posteriors cannot see.

Along a band, the loadings of a whole stretch can turn or scale at little cost. With the
scores eliminated, each column of the loadings has about the precision ``L + I / s``, where
``s`` is its prior variance, ``D_i`` holds the precisions of row i's entries, and::

    L = sum_i D_i - D_i A (A' D_i A)^-1 A' D_i

A fill is a combination ``h'x`` of its row, so the error of each column of the loadings adds
the variance ``g' (L + I / s)^-1 g`` to it, with ``g = e_j - h``.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block, spans
from ..._typing import Array
from .posterior import BayesProblem, Posterior, restricted, white_basis

MOST_FEATURES = 2000
_WEAK_PRIOR = 1e-6  # the scores' own prior cannot see a turn of their basis
_ROWS = 300  # that are enough for the mean variance of each feature's fills


def _gains(
    block: Block, A: Array, precision: Array, prior: float
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield some rows' sample weights, ``D``, ``A' D`` and ``(A' D A + prior I)^-1``."""
    for start, stop in spans(block.shape[0], DENSE_ENTRIES // A.size):
        rows = block.take(np.arange(start, stop))
        D = rows.weights_at(None) * precision
        design = A.T * D[:, None]
        inverses = np.linalg.pinv(design @ A + prior * np.eye(A.shape[1]), hermitian=True)
        yield rows.intercept**2, D, design, inverses


def _information(block: Block, A: Array, precision: Array) -> Array:
    L = np.zeros((len(A), len(A)))
    for copies, D, design, inverses in _gains(block, A, precision, _WEAK_PRIOR):
        gains = copies[:, None, None] * inverses @ design
        L += np.diag(copies @ D) - np.tensordot(design, gains, ((0, 1), (0, 1)))
    return L


def _fill_variances(
    block: Block, A: Array, precision: Array, covariance: Array, stride: int
) -> Array:
    """Sum over each feature's gaps: 1, the variance from the scores, and ``g' C g``."""
    block = block.take(np.arange(-block.start % stride, block.shape[0], stride))
    sums = np.zeros((3, len(A)))
    for copies, D, design, inverses in _gains(block, A, precision, 1.0):
        gains = inverses @ design
        images = np.tensordot(gains, covariance, 1)
        crossed = images @ gains.transpose(0, 2, 1) @ A.T - 2 * images
        of_loadings = covariance.diagonal() + (crossed * A.T).sum(axis=1)
        of_scores = (inverses @ A.T * A.T).sum(axis=1)
        is_gap = copies[:, None] * (D == 0)
        sums += [(is_gap * part).sum(axis=0) for part in (1, of_scores, of_loadings)]
    return sums


def gap_variances(bayes: BayesProblem, state: Posterior) -> tuple[Array, Array]:
    """Return each feature's mean variance at gaps, from the scores and the loadings."""
    problem, rows = bayes.problem, bayes.problem.data.rows
    state = restricted(problem, state, white_basis(problem, state))
    A = state.factor[:, : problem.rank(state.factor)]
    prior = np.square(A[bayes.active]).mean()
    if problem.form.row_offsets:
        A = np.column_stack([A, np.full(len(A), state.row_covariance[-1, -1] ** 0.5)])
    values, vectors = np.linalg.eigh(rows.sum(_information, A, state.precision))
    # A change of basis for all the features alike moves no fill.
    span = np.linalg.qr(A)[0]
    vectors = (vectors - span @ (span.T @ vectors)) * bayes.active[:, None]
    covariance = vectors * (prior / (1 + prior * np.maximum(values, 0))) @ vectors.T
    stride = max(1, problem.data.n_rows // _ROWS)
    sums = rows.sum(_fill_variances, A, state.precision, covariance, stride)
    of_scores, of_loadings = sums[1:] / np.where(sums[0] > 0, sums[0], 1)
    return of_scores, state.factor.shape[1] * np.maximum(of_loadings, 0)
