"""Moderated variances for features that were seen only a few times.

A variance ``s^2`` with ``d`` degrees of freedom is itself uncertain, so the predictive law
is Student's. The features' variances share a scaled inverse chi-square prior with scale
``s0^2`` and ``d0`` degrees of freedom, fitted by the moments of ``log s^2``. Then::

    moderated variance = (d0 s0^2 + d s^2) / (d0 + d),   with d0 + d degrees of freedom

``s0`` may grow with the feature's mean, as it does where features differ in units. Users
draw Gaussian intervals, so the result is widened until those of 90% are Student's.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, ndtri, polygamma, stdtrit

from ..._typing import Array

_QUANTILE = 0.95
_PRIOR_FREEDOM = 1.0, 100.0  # from the Cauchy law to next to no spread


def _log_bias(freedom: Array | float) -> Array:
    """Return the mean of ``log(s^2 / sigma^2)``."""
    return digamma(freedom / 2) - np.log(freedom / 2)


def _prior(log_variances: Array, freedom: Array, log_sizes: Array) -> tuple[Array, float]:
    """Return ``log s0^2`` for every feature, and ``d0``."""
    known = np.isfinite(log_variances) & (freedom >= 1)
    logs, sizes = log_variances[known] - _log_bias(freedom[known]), log_sizes[known]
    sampling = polygamma(1, freedom[known] / 2)
    weights = 1 / (1 + sampling)
    centre, size = (np.average(values, weights=weights) for values in (logs, sizes))
    slope = (
        weights @ ((logs - centre) * (sizes - size)) / (weights @ (sizes - size) ** 2 + 1)
    )
    trend = centre + np.clip(slope, 0, 2) * (log_sizes - size)
    # One imaginary feature far off keeps a handful of real ones from agreeing by chance.
    excess = (weights @ ((logs - trend[known]) ** 2 - sampling) + 4) / weights.sum()
    least, most = _PRIOR_FREEDOM
    excess = np.clip(excess, polygamma(1, most / 2), polygamma(1, least / 2))
    prior_freedom = brentq(lambda d: polygamma(1, d / 2) - excess, least / 2, 2 * most)
    return trend + _log_bias(prior_freedom), prior_freedom


def moderated(log_variances: Array, freedom: Array, log_sizes: Array) -> Array:
    """Return the log of the variance that each feature's intervals should use.

    All arrays have shape (n_features,). A log variance may be ``-inf``, but some feature
    must have a finite one and a degree of freedom.
    """
    log_prior, prior_freedom = _prior(log_variances, freedom, log_sizes)
    total = prior_freedom + freedom
    own = np.log(np.maximum(freedom, 1e-300) / total) + log_variances
    mean = np.logaddexp(np.log(prior_freedom / total) + log_prior, own)
    return mean + 2 * np.log(stdtrit(total, _QUANTILE) / ndtri(_QUANTILE))
