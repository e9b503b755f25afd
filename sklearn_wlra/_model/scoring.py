"""The sums over left-out entries that ``score`` is made of."""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._blocks.units import Units
from .._floats import PREDICTION_LIMIT, safe_log
from .._typing import Array
from .protocol import RowModel


def error_sums(
    raw: Block, model: RowModel, units: Units, groups: Array | None = None
) -> tuple[Array, Array]:
    """Return each feature's weighted squared errors and its weights, standardised."""
    raw = raw.spelled_out()
    errors = model.condition(raw).left_out(groups).errors
    entries = raw.entries.to_sparse()  # only now, so as not to add to the peak of memory
    errors /= entries.by_column(units.spread)
    np.clip(errors, -PREDICTION_LIMIT, PREDICTION_LIMIT, out=errors)
    weights = entries.by_row(raw.intercept**2)
    if entries.weights is not None:
        weights *= entries.weights * entries.by_column(units.weight_factor)
    sums = entries.column_totals(weights * errors**2), entries.column_totals(weights)
    if groups is None:
        return sums
    # A column counts once, however it is encoded, and its indicators by their variances.
    variances = np.where(np.bincount(groups)[groups] > 1, units.spread, 1) ** 2
    shares = variances / np.bincount(groups, variances)[groups]
    return sums[0] * shares, sums[1] * shares


def log_density_sums(raw: Block, model: RowModel, groups: Array | None) -> Array:
    """Add up the log densities, and count them. A column counts once."""
    conditional = model.condition(raw.spelled_out())
    counts = conditional.entries.by_row(raw.intercept**2)
    if groups is not None:
        counts /= conditional.entries.by_column(np.bincount(groups)[groups])
    return np.array([counts @ conditional.log_densities(groups), counts.sum()])


def feature_log_likelihoods(raw: Block, model: RowModel) -> Array:
    """Add up and count all that is known of each feature: its entries, and its limits."""
    conditional, copies = model.condition(raw.spelled_out()), raw.intercept**2
    entries, masses = conditional.entries, conditional.log_masses()
    counts = entries.by_row(copies)
    sums = entries.column_totals(counts * conditional.log_densities())
    return np.array(
        [sums + copies @ masses, entries.column_totals(counts) + copies @ (masses < 0)]
    )


def mean_squared_error(
    error: float, weights: Array, units: Units, unit: float, weighted: bool
) -> float:
    """Convert a standardised ``sum w e^2``, given each feature's ``sum w``."""
    if np.isnan(error):  # some prediction overflowed
        return np.inf
    if not error:
        return 0.0
    log_weights, log_unit = safe_log(np.maximum(weights, 0)), 2 * np.log(unit)
    if weighted:  # spread**2 / weight_factor is the same for every feature
        log_factors = np.log(units.weight_factor)
        exact = np.argmin(np.abs(log_factors))  # the others may have been bounded
        log_weights = log_weights - log_factors
        log_unit = 2 * np.log(units.spread[exact]) - log_factors[exact]
    return float(np.exp(np.log(error) + log_unit - np.logaddexp.reduce(log_weights)))
