"""The three systems of units.

* The **caller's** are those of ``X`` and ``weights``.
* The **model's** make data and weights about 1: ``(x - shift) / spread``, where
  ``spread = scale_ * unit``. That makes every tolerance relative, and keeps squares inside
  the floating-point range. Fitted models are stored in them.
* The **solver's** are the model's, except in a weighted fit with no penalty, where each
  feature's mean weight is moved into its values (`equilibrated`).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._blocks.summary import Statistics
from .._blocks.units import Units
from .._floats import (
    LARGEST,
    SQUARABLE,
    TINY,
    TRAINING_LIMIT,
    bounded_exp,
    safe_log,
    scaled_difference,
    share,
)
from .._objective.form import Form
from .._typing import Array, Center
from .settings import Settings

_SCALE_PRIOR_COUNT = 20  # imaginary entries that have the pooled scale
_LOG_PENALTY_RANGE = 80  # a standardised penalty must fit in single precision


@dataclass(frozen=True)
class Scaling:
    """The model's units, and how penalties and objectives convert."""

    units: Units
    scale: Array  # the public scale_
    unit: float  # of the scaled data
    log_weight_unit: float
    weighted: bool

    def objective(self, value: float) -> float:
        """Convert a standardised objective to the caller's units."""
        root = self.unit * float(np.exp(self.log_weight_unit / 2))
        return float(value) * root * root if value else 0.0

    def ridge(self, alpha: float) -> float:
        """Convert a standardised penalty on the factors to the caller's units."""
        return float(
            bounded_exp(safe_log(alpha) + np.log(self.unit) + self.log_weight_unit)
        )

    def form(self, alpha: float, missing_weight: float, center: Center) -> Form:
        """Return the standardised form, with samples for rows."""

        def convert(amount: float, log_unit: float) -> float:
            return (
                float(bounded_exp(np.log(amount) - log_unit, _LOG_PENALTY_RANGE))
                if amount > 0
                else 0.0
            )

        both, log_weight = center == "both", self.log_weight_unit
        return Form(
            convert(alpha, log_weight + np.log(self.unit)),
            convert(alpha, log_weight) if both else 0.0,
            convert(missing_weight, log_weight),
            row_offsets=both,
            column_offsets=bool(center),
        )

    def weight_totals(self, statistics: Statistics, units: Units) -> Array:
        return (
            statistics.weight * units.weight_factor if self.weighted else statistics.weight
        )


def mean_squares(statistics: Statistics, units: Units) -> Array:
    """Return the weighted mean square of each standardised feature."""
    offset = scaled_difference(statistics.mean, units.shift, units.spread)
    size = np.minimum(np.hypot(statistics.std / units.spread, offset), TRAINING_LIMIT)
    return np.where(statistics.mass > 0, size**2, 0)


def typical_weights(statistics: Statistics) -> Array:
    """Return each feature's geometric mean weight; an empty one takes the overall."""
    overall = statistics.log_weights.sum() / statistics.mass.sum()
    own = share(statistics.log_weights, statistics.mass)
    return np.exp(np.where(statistics.mass > 0, own, overall))


def _feature_scales(statistics: Statistics, settings: Settings) -> Array:
    varies = statistics.std > 0
    if not settings.scale or not varies.any():
        return np.ones(len(varies))
    scales = np.where(varies, statistics.std, 1.0)
    if settings.center != "both" or not settings.is_variational:
        return scales
    # Sample offsets act in proportion to the scale, which few ratings cannot estimate.
    evidence = np.where(varies, np.maximum(statistics.mass - 1, 1e-3), 0)
    pooled = np.average(np.log(scales), weights=evidence)
    trust = evidence / (evidence + _SCALE_PRIOR_COUNT)
    return np.exp(trust * np.log(scales) + (1 - trust) * pooled)


def choose_scaling(statistics: Statistics, settings: Settings, weighted: bool) -> Scaling:
    scale, seen = _feature_scales(statistics, settings), statistics.mass > 0
    shift = statistics.mean if settings.center else np.zeros(len(scale))
    if settings.center == "both":
        overall = statistics.mean @ (statistics.weight / statistics.weight.sum())
        overall = np.clip(overall, statistics.mean[seen].min(), statistics.mean[seen].max())
        # Unpenalised offsets can start from the features' own means.
        shift = np.where(seen & (settings.alpha == 0), statistics.mean, overall)

    log_totals = safe_log(statistics.weight) + 2 * np.log(scale) * weighted
    log_total = float(np.logaddexp.reduce(log_totals))
    log_weight_unit = log_total - np.log(statistics.mass.sum()) if weighted else 0.0
    half_size = np.hypot(statistics.std / 2, statistics.mean / 2 - shift / 2)
    log_squares = 2 * (safe_log(half_size) + np.log(2) - np.log(scale))
    unit = 1.0
    if (half_size[seen] > 0).any():
        unit = float(
            bounded_exp(
                (np.logaddexp.reduce((log_squares + log_totals)[seen]) - log_total) / 2
            )
        )
    with np.errstate(over="ignore"):
        spread = np.clip(scale * unit, TINY, LARGEST)
    factor = bounded_exp(2 * np.log(scale) - log_weight_unit)
    if weighted:  # the weights of a feature that vanishes beside the others are divisors
        factor = np.maximum(factor, 1 / SQUARABLE / typical_weights(statistics))
    return Scaling(Units(shift, spread, factor), scale, unit, log_weight_unit, weighted)


def equilibrated(scaling: Scaling, statistics: Statistics) -> Units:
    """Move each feature's mean weight into its values, which is exact with no penalty."""
    units = scaling.units
    mean_weight = share(scaling.weight_totals(statistics, units), statistics.mass)
    mean_weight = np.where(mean_weight > 0, np.maximum(mean_weight, 1e-100), 1.0)
    with np.errstate(over="ignore"):
        spread = np.minimum(units.spread / np.sqrt(mean_weight), LARGEST)
    return Units(units.shift, spread, units.weight_factor * (spread / units.spread) ** 2)
