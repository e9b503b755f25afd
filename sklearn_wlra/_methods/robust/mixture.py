"""The mixture that standardised residuals follow, fitted to their histogram."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import betaln, expit, log_expit, stdtr

from ..._floats import SQUARABLE
from ..._storing import stored
from ..._typing import Array

_EDGES = np.concatenate([[0], np.geomspace(0.5, 2000, 45), [np.inf]])  # of |z|
_FREEDOMS = 4.0, 6.0, 10.0, 30.0, 1000.0
_SCALES = np.geomspace(0.4, 1.3, 14)
# The outliers' median |z| is their size times the entry's contrast, on a geometric grid.
_RATIO, _GRID_SIZE, _LEAST_MEDIAN = 2**0.5, 20, 6.0
_MEDIANS = _LEAST_MEDIAN * _RATIO ** np.arange(_GRID_SIZE)
_SIZE_STEPS = np.arange(-12, 12)
_USUAL_SIZE = 6.0  # deviations, for the new rows of a model that saw no outliers
_FRACTIONS = 1e-4, 1e-3, 0.003, 0.01, 0.02, 0.04, 0.07, 0.11, 0.16, 0.22, 0.3, 0.4
_WIDTH = 0.35  # of the outliers' log |z|. Their tail must be heavier than Student's.
_LEAST_FRACTION = 0.005  # new rows may have outliers where the training rows had none
_STEPS = 10  # of EM for the fraction


@stored("residual_mixture")
@dataclass(frozen=True)
class ResidualMixture:
    """An entry's ``contrast`` is its feature's deviation over that of its residual."""

    freedom: float
    scale: float
    size: float  # the outliers' median, in deviations of their features
    fraction: float

    def _log_densities(self, z: Array, contrast: Array) -> tuple[Array, Array]:
        """Return both parts, each with its share."""
        z, nu = np.clip(z, 1e-3, SQUARABLE), self.freedom
        fraction = max(self.fraction, _LEAST_FRACTION)
        inlier = -(nu + 1) / 2 * np.log1p(np.square(z / self.scale) / nu)
        inlier += np.log1p(-fraction) - betaln(nu / 2, 0.5) - np.log(nu * self.scale**2) / 2
        t = np.log(z / np.clip(self.size * contrast, *_MEDIANS[[0, -1]])) / _WIDTH
        return inlier, 2 * log_expit(t) - t + np.log(fraction / (2 * _WIDTH * z))

    def log_density(self, z: Array, contrast: Array) -> Array:
        return np.logaddexp(*self._log_densities(z, contrast))

    def probability(self, z: Array, contrast: Array) -> Array:
        """Return the probability of being an outlier."""
        inlier, outlier = self._log_densities(z, contrast)
        return expit(outlier - inlier)

    def thresholds(self) -> tuple[Array, Array]:
        """Return some contrasts, and for each the |z| where both parts are as likely."""
        z, contrasts = np.geomspace(1, 1e6, 140), _MEDIANS / self.size
        inlier, outlier = self._log_densities(z, contrasts[:, None])
        odds = np.maximum.accumulate(outlier - inlier, axis=1)
        return contrasts, np.array([np.interp(0, row, z) for row in odds])


def histogram(z: Array, contrast: Array, copies: Array) -> Array:
    """Count the entries by their contrast's place on the grid, and by bin of |z|."""
    n_bins = len(_EDGES) - 1
    places = np.rint(
        np.log(np.clip(contrast, 1, _RATIO ** (_GRID_SIZE - 1))) / np.log(_RATIO)
    )
    cells = n_bins * places.astype(int) + np.searchsorted(_EDGES[1:-1], z)
    return np.bincount(cells, copies, _GRID_SIZE * n_bins).reshape(_GRID_SIZE, n_bins) * 1.0


def _inlier_shares(freedom: float, scale: float) -> Array:
    return -np.diff(2 * stdtr(freedom, -_EDGES / scale))


def _outlier_shares() -> Array:
    return -np.diff(1 / (1 + (_EDGES / _MEDIANS[:, None]) ** (1 / _WIDTH)))


@cache
def _candidates() -> Array:
    """Return the log share of each bin, by freedom and scale, fraction, and median."""
    inliers = np.array([_inlier_shares(*pair) for pair in product(_FREEDOMS, _SCALES)])
    shares = np.array(_FRACTIONS)[:, None, None]
    return np.log((1 - shares) * inliers[:, None, None] + shares * _outlier_shares())


def fit_mixture(counts: Array) -> ResidualMixture:
    places = np.flatnonzero(counts.any(axis=1))
    counts, table = counts[places], _candidates()
    medians = np.clip(_SIZE_STEPS[:, None] + places, 0, _GRID_SIZE - 1)
    by_median = (table.reshape(-1, table.shape[-1]) @ counts.T).reshape(
        *table.shape[:-1], -1
    )
    likelihoods = by_median[:, :, medians, np.arange(len(places))].sum(axis=-1)
    inlier, share, step = np.unravel_index(likelihoods.argmax(), likelihoods.shape)
    (freedom, scale) = list(product(_FREEDOMS, _SCALES))[inlier]
    fraction = _FRACTIONS[share]
    inliers, outliers = _inlier_shares(freedom, scale), _outlier_shares()[medians[step]]
    for _ in range(_STEPS):
        odds = fraction * outliers / ((1 - fraction) * inliers + fraction * outliers)
        fraction = float(np.vdot(odds, counts) / counts.sum())
    size = float(_LEAST_MEDIAN * _RATIO ** _SIZE_STEPS[step])
    # Without outliers their size is arbitrary, and must not hide those of new rows.
    return ResidualMixture(
        freedom, float(scale), size if fraction > _LEAST_FRACTION else _USUAL_SIZE, fraction
    )
