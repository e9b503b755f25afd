"""A covariance from an estimate of it: its ridge, and its split into signal and noise.

Both work in units of the conditional variances ``1 / P_jj``, as image factor analysis
does, so that neither depends on the features' scales or on the strength of the signal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._typing import Array

# Of the spread that sampling gives equal eigenvalues (Marchenko and Pastur). Flattening
# all of it costs up to 1% in error where the spectrum falls slowly.
_NOISE_WIDTH = 0.7
_CLEAR_GAP = 2.0  # between two eigenvalues; spectra that fall slowly stay below 1.3


class Factors(NamedTuple):
    loadings: Array  # (n_features, rank)
    noise: Array
    ends_at_gap: bool  # whether the signal has a rank of its own


def _conditional_variances(covariance: Array) -> Array:
    return 1 / np.linalg.inv(covariance).diagonal()


def with_ridge(covariance: Array, n_rows: float) -> Array:
    """Add what regressions on all the other features fit of each one's noise."""
    share = len(covariance) / n_rows
    return covariance + np.diag(share * _conditional_variances(covariance))


def factors_of(covariance: Array, n_rows: float, least_rank: int) -> Factors:
    """Take for noise what lies below a gap, or else the eigenvalues that look equal."""
    scales = np.sqrt(_conditional_variances(covariance))
    values, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
    values = np.maximum(values, 1 / len(values))  # true of any matrix, but for rounding
    counts = np.arange(1, len(values) - least_rank + 1)
    levels = np.cumsum(values[: len(counts)]) / counts
    # Nearly equal features make gaps among the very lowest eigenvalues.
    gaps = values[counts] / values[counts - 1] * (values[counts] > _CLEAR_GAP)
    edges = levels * (1 + _NOISE_WIDTH * np.sqrt(counts / n_rows)) ** 2
    has_gap = bool(gaps.max() > _CLEAR_GAP)
    count = counts[gaps.argmax()] if has_gap else counts[values[counts - 1] <= edges].max()
    level = levels[count - 1]
    loadings = scales[:, None] * vectors[:, count:] * np.sqrt(values[count:] - level)
    return Factors(loadings[:, ::-1], level * scales**2, has_gap)
