"""Exact linear relations among features, such as some counts and their total.

Bounds, logarithms, local models and rounding each break them in a draw. The gaps are then
moved by the least that restores ``A x = b``, where each may move in proportion to its
room ``D``::

    x += D A' (A D A')^-1 (b - A x)

The room of a bounded entry is its distance from the bound, so parts are scaled to their
total, as in raking, and stay positive.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._storing import stored
from .._typing import Array

_EXACT = 1e-5  # in standard deviations, which single precision can meet
_SPARE_ROWS = 10  # beyond the number of features, or a relation could be chance
_MOST_IDENTITIES = 16  # a table with more has no noise, and the model holds them
_LEAST_ROOM = 1e-6  # in standard deviations
_RIDGE = 1e-10
_ROUNDS = 3  # a step can cross a bound


@stored("identities")
@dataclass(eq=False)
class Identities:
    """Every row has ``coefficients @ ((x[features] - centre) / scale) == 0``."""

    features: Array
    centre: Array
    scale: Array
    coefficients: Array  # (n_identities, len(features))

    def restored(self, values: Array, is_free: Array, bounds: Array) -> Array:
        """Return the values of `features`, given those, their mask and their bounds."""
        A = self.coefficients
        for _ in range(_ROUNDS):
            room = np.minimum(values - bounds[0], bounds[1] - values) / self.scale
            room = np.where(np.isinf(room), 1, np.maximum(room, _LEAST_ROOM)) * is_free
            grams = (A * room[:, None, :]) @ A.T
            ridges = _RIDGE * np.maximum(room.max(axis=1), _LEAST_ROOM)
            grams += ridges[:, None, None] * np.eye(len(A))
            misses = (values - self.centre) / self.scale @ A.T
            steps = np.linalg.solve(grams, misses[..., None])[..., 0] @ A * room
            values = np.where(
                is_free, np.clip(values - steps * self.scale, *bounds), values
            )
        return values


def find_identities(X: Array, candidates: Array) -> Identities | None:
    """Look among as many of the candidate features as are often complete together."""
    is_gap = np.isnan(X[:, candidates])
    order = np.argsort(is_gap.sum(axis=0), kind="stable")
    is_complete = ~np.logical_or.accumulate(is_gap[:, order], axis=1)
    size = np.count_nonzero(is_complete.sum(axis=0) > np.arange(len(order)) + _SPARE_ROWS)
    if size < 2:
        return None
    features, complete = candidates[order[:size]], X[is_complete[:, size - 1]]
    features = features[np.ptp(complete[:, features], axis=0) > 0]
    X = complete[:, features]
    centre, scale = X.mean(axis=0), X.std(axis=0)
    if len(features) < 2 or not np.all((scale > 0) & np.isfinite(scale)):
        return None
    _, sigma, axes = np.linalg.svd((X - centre) / scale, full_matrices=False)
    axes = axes[sigma < _EXACT * np.sqrt(len(X))]
    if not 0 < len(axes) <= _MOST_IDENTITIES:
        return None
    used = np.linalg.norm(axes, axis=0) > 10 * _EXACT
    return Identities(features[used], centre[used], scale[used], axes[:, used])
