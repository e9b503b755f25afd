"""Stacking: weights for several predictions, from their errors at held-out entries.

They minimise ``|w' errors|^2`` over ``w >= 0`` with ``sum w = 1``. That minimum is
optimistic, so with ``k`` weights in use and ``n`` entries it is multiplied by Akaike's
``1 + 2 (k - 1) / n``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._floats import TINY
from ..._typing import Array

# No entry counts for more than this many of mean size. It gains up to 2% on heavy tails.
_MOST_INFLUENCE = 5
_RIDGE = 1e-3  # of the least squared error; it spreads weight over levels that are alike
_NEGLIGIBLE = 0.02  # a smaller weight is not worth its level


class Blend(NamedTuple):
    weights: Array  # (n_predictions,)
    error: float  # expected at new entries, relative to the first prediction's mean square


def _on_simplex(gram: Array) -> Array:
    """Minimise ``w' gram w``, whose direction is that of least ``u' gram u - 2 sum u``."""
    least = max(gram.diagonal().min(), 1e-12 * gram.diagonal().max(), TINY)
    root = np.linalg.cholesky(gram / least + _RIDGE * np.eye(len(gram)))
    weights = nnls(
        root.T, np.linalg.solve(root, np.ones(len(gram))), maxiter=100 * len(gram)
    )[0]
    return weights / weights.sum()


def blend(errors: Array, first: int = 0) -> Blend:
    """``errors`` is (n_predictions, n_entries). Those before ``first`` get no weight."""
    sizes = np.square(errors).mean(axis=0)
    errors = errors / np.sqrt(1 + sizes / (_MOST_INFLUENCE * sizes.mean() + TINY))
    gram = errors @ errors.T
    weights = np.pad(_on_simplex(gram[first:, first:]), (first, 0))
    error = weights @ gram @ weights / max(gram[0, 0], TINY)
    weights[weights < _NEGLIGIBLE] = 0
    optimism = 1 + 2 * (np.count_nonzero(weights) - 1) / len(sizes)
    return Blend(weights / weights.sum(), error * optimism)
