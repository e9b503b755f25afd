"""The predictive variances of rarely seen features, from those of all the features."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._fitting.preparation import Prepared
from ..._fitting.scaling import typical_weights
from ..._floats import TINY, bounded_exp, safe_log, share
from ..._typing import Array
from .moderation import moderated

# With this many entries a feature speaks for itself, and its intervals do not depend on
# the units of the others.
_ENOUGH_ENTRIES = 30
_CONSTANT_ENTRIES = 5  # equal values that make a feature a constant, and not a chance
_CONSTANT_PRECISION = 1e30
_LOG_INFLATION_RANGE = 60


class Calibration(NamedTuple):
    noise_precision: Array  # (n_features,)
    variance_inflation: Array  # (n_features,)


def calibrate(prepared: Prepared, noise_precision: Array, distances: Array) -> Calibration:
    """Complete a variational fit, which leaves out the features that do not vary.

    ``distances`` are the squared Mahalanobis distances of the features' entries, which
    would equal their degrees of freedom if the model had each feature's scale right.
    """
    statistics, units = prepared.summary.statistics, prepared.solver_units
    active, mass = noise_precision > 0, statistics.mass
    freedom = np.maximum(mass - bool(prepared.settings.center), 0)
    # A constant has no noise; an empty feature is as uncertain as the data are large.
    idle = np.where(mass > 0, _CONSTANT_PRECISION, 1.0)
    precision, inflation = np.where(active, noise_precision, idle), np.ones(len(mass))
    is_rare = (mass > 0) & (mass < _ENOUGH_ENTRIES)
    if not is_rare.any() or not (active & (freedom >= 1) & (distances > 0)).any():
        return Calibration(precision, inflation)

    log_sizes = safe_log(np.abs(statistics.mean))
    sizes = np.hypot(statistics.mean / 2, statistics.std / 2)[active]
    log_sizes[np.isinf(log_sizes)] = np.median(np.log(np.maximum(sizes, TINY)))
    # From a standardised noise variance to that of a typical entry, in X's units.
    log_unit = 2 * np.log(units.spread)
    if prepared.scaling.weighted:
        log_unit -= np.log(typical_weights(statistics)) + np.log(units.weight_factor)
    log_noise = log_unit - np.log(precision)
    log_misfit = safe_log(share(distances * active, freedom))
    log_inflation = moderated(log_noise + log_misfit, freedom, log_sizes) - log_noise
    widened = is_rare & active
    inflation[widened] = bounded_exp(log_inflation[widened], _LOG_INFLATION_RANGE)

    by_chance = is_rare & ~active & (mass < _CONSTANT_ENTRIES)
    log_totals = 2 * safe_log(statistics.std) + safe_log(share(mass, freedom))
    if by_chance.any() and (np.isfinite(log_totals) & (freedom >= 1)).any():
        log_variances = moderated(log_totals, freedom, log_sizes)[by_chance]
        log_variances += np.log1p(1 / mass[by_chance])  # their means are uncertain too
        precision[by_chance] = bounded_exp(log_unit[by_chance] - log_variances)
    return Calibration(precision, inflation)
