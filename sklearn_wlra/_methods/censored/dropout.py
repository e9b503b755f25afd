"""Whether low values are more often missing, and the curve by which they are.

With ``m`` and ``s2`` the mean and variance of a gap given the rest of its row, the pattern
of gaps has the log likelihood::

    sum over gaps     log(rho + (1 - rho) Phi((c - m) / sqrt(s2 + omega^2)))
    sum over entries  log((1 - rho) Phi((x - c) / omega))

Each feature has its own limit ``c``. All share ``omega``, in their own deviations, and
``rho``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_ndtr, logit, xlogy

from ..._floats import share
from ..._typing import Array
from .model import Curve
from .moments import log_normal_density

_LEAST_EVIDENCE = 3.0  # a z score
_FIRST_SOFTNESS, _SOFTNESS_RANGE = 0.5, (0.02, 3.0)
_FIRST_SHARE, _SHARE_RANGE = 0.02, (1e-4, 0.9)
_MOST_ITERATIONS = 15  # each round goes on from the last


def gaps_are_low(predictions: Array, is_gap: Array, copies: Array) -> bool:
    """Test whether gaps go with low predictions from the rest of their rows.

    The first two are (n_rows, n_features). If gaps are random, the statistic is normal.
    """
    rates = copies @ is_gap / copies.sum()
    deviations = predictions - copies @ predictions / copies.sum()
    deviations = share(deviations, np.sqrt(copies @ deviations**2))
    score = -(copies @ ((is_gap - rates) * deviations)).sum()
    variance = (rates * (1 - rates)) @ deviations.any(axis=0)
    return bool(score > _LEAST_EVIDENCE * np.sqrt(variance))


class Cells(NamedTuple):
    """Some entries or gaps. Values are measured from the limits that the blocks carry."""

    features: Array
    values: Array
    variances: Array
    copies: Array


def first_curve(is_soft: Array) -> Curve:
    return Curve(0.0 * is_soft, _FIRST_SOFTNESS * is_soft, _FIRST_SHARE * is_soft)


def improved_curve(curve: Curve, entries: Cells, gaps: Cells, may_be_random: bool) -> Curve:
    """Maximise the likelihood. The cells are those of the features whose limits are soft.

    A feature that a constant rate explains better can count as random. That is for the
    last round: before the model has moved, it would be said of too many.
    """
    size, is_soft = len(curve.shift), curve.softness > 0

    def evaluate(z: Array) -> tuple[Array, Array]:
        """Return each feature's log likelihood, and the gradient of their sum."""
        limits, omega, rho = z[:-2], np.exp(z[-2]), expit(z[-1])
        above = (entries.values - limits[entries.features]) / omega
        kept = log_ndtr(above)
        pull = entries.copies * np.exp(log_normal_density(above) - kept)
        scale = np.sqrt(gaps.variances + omega**2)
        below = (limits[gaps.features] - gaps.values) / scale
        lost = np.logaddexp(np.log(rho), np.log1p(-rho) + log_ndtr(below))
        push = gaps.copies * (1 - rho) * np.exp(log_normal_density(below) - lost)
        values = np.bincount(
            entries.features, entries.copies * (kept + np.log1p(-rho)), size
        )
        values += np.bincount(gaps.features, gaps.copies * lost, size)
        by_limit = np.bincount(gaps.features, push / scale, size)
        by_limit -= np.bincount(entries.features, pull / omega, size)
        by_omega = -pull @ above - push @ (below * (omega / scale) ** 2)
        by_rho = rho * (gaps.copies @ np.expm1(-lost) - entries.copies.sum())
        return values, np.append(by_limit, [by_omega, by_rho])

    n_seen, n_lost = (np.bincount(c.features, c.copies, size) for c in (entries, gaps))
    # In these units every unknown has about the same curvature.
    units = 1 / np.sqrt(np.append(n_lost + 1, [n_lost.sum() + 1] * 2))

    def objective(scaled: Array) -> tuple[float, Array]:
        values, gradient = evaluate(scaled * units)
        return -values.sum(), -gradient * units

    shared = np.log(curve.softness[is_soft].max()), logit(curve.random_share[is_soft].min())
    ranges = [(-np.inf, np.inf)] * size + [np.log(_SOFTNESS_RANGE), logit(_SHARE_RANGE)]
    z = (
        units
        * minimize(
            objective,
            np.append(curve.shift, shared) / units,
            jac=True,
            method="L-BFGS-B",
            bounds=np.array(ranges) / units[:, None],
            options={"maxiter": _MOST_ITERATIONS},
        ).x
    )
    rates = share(n_lost, n_lost + n_seen)
    constant = xlogy(n_lost, rates) + xlogy(n_seen, 1 - rates)
    is_random = may_be_random & (constant >= evaluate(z)[0])
    shares = np.where(is_random, 1.0, expit(z[-1]))
    return Curve(z[:-2] * is_soft, np.exp(z[-2]) * is_soft, shares * is_soft)
