"""Stacking: weights for several predictions, from their errors at held-out entries.

They minimise ``|w' errors|^2`` over ``w >= 0`` with ``sum w = 1``. With few entries that
overfits, so it is averaged over half-samples of the rows, and each half is scored on the
other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._floats import TINY
from ..._typing import Array

# No entry counts for more than this many of mean size. It gains up to 2% on heavy tails.
_MOST_INFLUENCE = 5
_N_SPLITS = 8  # they gain 0.5% on a table as small as iris
_RIDGE = 1e-3  # of the least squared error; it spreads weight over levels that are alike
_NEGLIGIBLE = 0.02  # a smaller weight is not worth its level


class Blend(NamedTuple):
    weights: Array  # (n_predictions,)
    error: float  # cross-validated, and relative to the first prediction's mean square


def _on_simplex(gram: Array) -> Array:
    """Minimise ``w' gram w``, whose direction is that of least ``u' gram u - 2 sum u``."""
    least = max(gram.diagonal().min(), 1e-12 * gram.diagonal().max(), TINY)
    root = np.linalg.cholesky(gram / least + _RIDGE * np.eye(len(gram)))
    weights = nnls(
        root.T, np.linalg.solve(root, np.ones(len(gram))), maxiter=100 * len(gram)
    )[0]
    return weights / weights.sum()


def blend(errors: Array, rows: Array, first: int = 0) -> Blend:
    """``errors`` is (n_predictions, n_entries), and ``rows`` has each entry's row.

    Predictions before ``first`` get no weight.
    """
    rng = np.random.default_rng(0)  # the same halves, so that two blends compare
    sizes = np.square(errors).mean(axis=0)
    errors = errors / np.sqrt(1 + sizes / (_MOST_INFLUENCE * sizes.mean() + TINY))
    found, held_out = [], 0.0
    for _ in range(_N_SPLITS):
        is_first = (rng.random(rows.max() + 1) < 0.5)[rows]
        grams = [half @ half.T for half in (errors[:, is_first], errors[:, ~is_first])]
        for fitted, scored in (grams, grams[::-1]):
            found.append(np.pad(_on_simplex(fitted[first:, first:]), (first, 0)))
            held_out += found[-1] @ scored @ found[-1]
    weights = np.mean(found, axis=0)
    weights[weights < _NEGLIGIBLE] = 0
    first_error = max(errors[0] @ errors[0], TINY)
    return Blend(weights / weights.sum(), held_out / _N_SPLITS / first_error)
