"""Drawing the gaps of the same rows hundreds of times.

It is the solve of `covariance.rows`, with the positions worked out once. So that a small
table takes one call, rows are padded to a common order with features that stand alone. A
draw needs no root of ``K^-1``: the gradient is given noise whose covariance is ``K``.
"""

from __future__ import annotations

import numpy as np

from ..._kernels.packed import positions
from ..._typing import Array
from ..covariance.rows import Gaussian, Rows
from ..variational.rows import solve_definite

_ORDER_STEP = 4


class Completion:
    def __init__(self, rows: Rows) -> None:
        self.values, self.observed = rows.gaussian.mean + rows.deviations, rows.observed
        counts = rows.is_unknown.sum(axis=1)
        padding = -counts % _ORDER_STEP
        is_unknown = np.hstack([rows.is_unknown, np.arange(_ORDER_STEP) < padding[:, None]])
        self.precisions = None if rows.precisions is None else _padded(rows.precisions)
        self.batches = []
        for order in np.unique((counts + padding)[counts > 0]):
            at, (i, j) = np.flatnonzero(counts + padding == order), np.tril_indices(order)
            features = np.nonzero(is_unknown[at])[1].reshape(-1, order).astype(np.int32)
            pairs = (features * is_unknown.shape[1]).take(i, axis=1) + features.take(
                j, axis=1
            )
            self.batches.append((at[:, None], features, pairs))

    def draw(self, gaussian: Gaussian, rng: np.random.Generator) -> Array:
        size = len(gaussian.mean)
        P = np.eye(size + _ORDER_STEP)
        P[:size, :size] = gaussian.precision
        deviations = _padded((self.values - gaussian.mean) * self.observed)
        gradients = deviations @ P
        gradients += rng.standard_normal(deviations.shape) @ np.linalg.cholesky(P).T
        if self.precisions is not None:
            gradients += np.sqrt(self.precisions) * rng.standard_normal(deviations.shape)
        for at, features, pairs in self.batches:
            K, order = P.take(pairs), features.shape[1]
            if self.precisions is not None:
                K[:, positions(order).diagonal()] += self.precisions[at, features]
            solved = solve_definite(K, gradients[at, features], np.zeros((order, order)))
            deviations[at, features] -= solved.x
        return gaussian.mean + deviations[:, :size]


def _padded(values: Array) -> Array:
    return np.hstack([values, np.zeros((len(values), _ORDER_STEP))])
