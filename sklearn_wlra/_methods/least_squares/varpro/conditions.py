"""The second-order condition for a minimum."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ...._objective.gauge import orthonormal
from ...._typing import Array
from .quadratic import Quadratic

_LARGEST_DENSE = 2500  # the order whose eigenvalues take about a second


def smallest_curvature(quadratic: Quadratic) -> float:
    """Return the least eigenvalue off the flat directions, with a unit ALS diagonal."""
    shape, size = quadratic.gradient.shape, quadratic.gradient.size
    scale = 1 / np.sqrt(quadratic.diagonal.ravel())
    rows = quadratic.flat.rows(np.ones(shape[1]))
    flat = orthonormal((rows[rows.any(axis=1)] / scale).T)
    lifted = float(shape[1] + 1)  # above any eigenvalue of the scaled ALS blocks

    def off_flat(vectors: Array) -> Array:
        return vectors - flat @ (flat.T @ vectors)

    if size <= _LARGEST_DENSE:
        matrix = off_flat(off_flat(quadratic.matrix() * np.outer(scale, scale)).T)
        matrix += lifted * flat @ flat.T
        return float(eigh(matrix, eigvals_only=True, driver="ev")[0])

    def reflected(vector: Array) -> Array:
        """Multiply by ``lifted - H``, whose top eigenvalue Lanczos finds quickly."""
        vector = off_flat(vector.ravel())
        image = scale * quadratic.product((scale * vector).reshape(shape)).ravel()
        return lifted * vector - off_flat(image)

    operator = LinearOperator((size, size), matvec=reflected, dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    try:
        top = eigsh(operator, 1, which="LA", v0=start, ncv=60, tol=1e-5, maxiter=100)[0]
    except ArpackNoConvergence as error:
        raise RuntimeError(
            "The smallest curvature could not be found: the problem is too large and "
            "too badly conditioned. Check a sample of the features."
        ) from error
    return float(lifted - top[0])
