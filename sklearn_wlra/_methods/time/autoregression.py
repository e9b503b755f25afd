"""A vector autoregression of second order, shrunk toward one for each feature alone.

With ``z_t = (x_(t-1), x_(t-2) - x_(t-1))``::

    x_t = c + (Phi + Delta)' z_t + e_t,    e_t ~ N(0, Sigma / weight_t)

``Phi`` links a feature only to its own past. ``Delta`` links all, and has a ridge for each
half of ``z`` that maximises the evidence, by MacKay's update. The first two ticks of a
series have less of a past, and follow models of orders 0 and 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._storing import stored
from ..._typing import Array
from ..related.rows import LEAST_VARIANCE, toward_diagonal

_RIDGE_STEPS = 6
_OWN_PRIOR = 10.0  # rows' worth of pull on a feature's own lags, toward those of all


@stored("autoregression")
@dataclass(eq=False)
class Autoregression:
    """For each order, ``filters @ (x_(t-2), x_(t-1), x_t) - shifts`` is white noise."""

    filters: Array  # (3, p, 3 p)
    shifts: Array  # (3, p)

    @property
    def forms(self) -> Array:
        """What a tick of each order adds to the precision matrix of its window."""
        return self.filters.transpose(0, 2, 1) @ self.filters

    def precisions(self, order: int) -> Array:
        """Return each feature's precision given all other entries, among such ticks."""
        return np.square(self.filters[order]).sum(axis=0).reshape(3, -1).sum(axis=0)


def _own_lags(zz: Array, zx: Array, xx: Array, count: float) -> Array:
    """Return ``Phi``: each feature's regression on its own past, pulled toward all."""
    p = len(xx)
    own = np.arange(len(zz)).reshape(-1, p).T
    grams, products = zz[own[:, :, None], own[:, None]], zx[own, np.arange(p)[:, None]]
    grams = grams + LEAST_VARIANCE * np.eye(own.shape[1])
    alone = np.linalg.solve(grams, products[..., None])[..., 0]
    pull = _OWN_PRIOR / (_OWN_PRIOR + count)
    Phi = np.zeros(zx.shape)
    Phi[own, np.arange(p)[:, None]] = alone + pull * (np.median(alone, axis=0) - alone)
    return Phi


def _residual_covariance(zz: Array, zx: Array, xx: Array, A: Array) -> Array:
    return xx - zx.T @ A - A.T @ (zx - zz @ A)


def _regression(zz: Array, zx: Array, xx: Array, count: float) -> tuple[Array, Array]:
    """Return the coefficients, and the covariance of the error at a new tick."""
    p = len(xx)
    Phi = _own_lags(zz, zx, xx, count)
    sizes = np.diag(zz) + LEAST_VARIANCE
    target, ridges = zx - zz @ Phi, np.full(len(zz) // p, p / count)
    for _ in range(_RIDGE_STEPS):
        penalty = ridges.repeat(p) * sizes
        inverse = np.linalg.inv(zz + np.diag(penalty))
        Delta = inverse @ target
        freedoms = (1 - penalty * np.diag(inverse)).reshape(-1, p).sum(axis=1)
        used = min((freedoms.sum() + len(ridges) + 1) / count, 0.8)
        errors = _residual_covariance(zz, zx, xx, Phi + Delta) / (1 - used)
        whitened = np.linalg.solve(toward_diagonal(errors, count), Delta.T).T
        norms = (sizes * np.mean(whitened * Delta, axis=1)).reshape(-1, p).sum(axis=1)
        ridges = np.clip(freedoms / count / (norms + 1e-12), 1e-6, 1e3)
    return Phi + Delta, errors * (1 + used)


def _of_order(order: int, moments: Array, count: float) -> tuple[Array, Array]:
    p = len(moments) // 3
    mean = moments[-1, :-1] / moments[-1, -1]
    covariance = (moments[:-1, :-1] - np.outer(mean, moments[-1, :-1])) / moments[-1, -1]
    z = np.kron([[0, 1, 0], [1, -1, 0]], np.eye(p))[: order * p]
    residual, errors = np.eye(p, 3 * p, 2 * p), covariance[2 * p :, 2 * p :]
    if order:
        zz, zx = z @ covariance @ z.T, z @ covariance[:, 2 * p :]
        A, errors = _regression(zz, zx, errors, count)
        residual -= A.T @ z
    whitened = np.linalg.solve(np.linalg.cholesky(toward_diagonal(errors, count)), residual)
    return whitened, whitened @ mean


def estimate(moments: Array, counts: Array) -> Autoregression:
    """Fit each order to its sum of ``E[v v']``, where ``v`` is a window followed by 1.

    ``counts`` says how many complete rows each sum is worth.
    """
    fits = [_of_order(0, moments[0], counts[0])]
    for order in (1, 2):
        is_known = counts[order] > 2 * (order + 1)
        fits.append(
            _of_order(order, moments[order], counts[order]) if is_known else fits[-1]
        )
    return Autoregression(*map(np.array, zip(*fits, strict=True)))
