"""The errors that ``score`` adds up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from .._blocks.block import Block
from .._blocks.terms import Sparse
from .._blocks.units import Units
from .._execution.executor import add
from .._floats import safe_log
from .._methods.screening.model import screen
from .._typing import Array
from .leave_one_out import entry_errors
from .model import Predictor
from .predictions import predicted


def left_out_errors(block: Block, entries: Sparse, predictor: Predictor) -> Array:
    """Return the error at each entry when it is missing, with the rest of its group.

    The linear model has a formula for that. Otherwise each group is hidden in turn.
    """
    model, columns = predictor.model, entries.pattern.indices
    groups = np.arange(block.shape[1]) if model.groups is None else model.groups
    if model.local is None:
        errors = entry_errors(block, entries, predictor)
        hidden = np.flatnonzero(np.bincount(groups) > 1)
    else:
        errors, hidden = np.empty(len(columns)), np.unique(groups[columns])
    for group in hidden:
        is_out = groups[columns] == group
        rows, where = np.unique(entries.pattern.row_numbers()[is_out], return_inverse=True)
        rest = replace(block, entries=entries.select(~is_out)).take(rows).compact()
        errors[is_out] = (
            entries.values[is_out] - predicted(rest, predictor)[where, columns[is_out]]
        )
    return errors


def error_sums(raw: Block, predictor: Predictor) -> tuple[Array, Array]:
    """Return each feature's weighted squared leave-one-out errors, and its weights."""
    block = predictor.standardise(raw)
    block, wild = screen(block.spelled_out(), predictor)
    entries = block.entries.to_sparse()

    def totals(entries: Sparse, errors: Array) -> tuple[Array, Array]:
        weights = entries.entry_weights()
        counted = weights * entries.by_row(block.intercept**2)
        return entries.column_totals(weights * errors**2), entries.column_totals(counted)

    errors, weights = totals(entries, left_out_errors(block, entries, predictor))
    if wild is not None:
        rows = np.flatnonzero(wild.counts)
        taken = wild.take(rows)
        values = predicted(block.take(rows), predictor)[
            taken.pattern.row_numbers(), taken.pattern.indices
        ]
        errors, weights = add((errors, weights), totals(wild, wild.values - values))
    if (groups := predictor.model.groups) is None:
        return errors, weights
    # A column counts once, however it is encoded, and its indicators by their variances.
    sizes = np.bincount(groups)[groups]
    variances = np.where(sizes > 1, predictor.model.spread, 1) ** 2
    shares = variances / np.bincount(groups, variances)[groups]
    return errors * shares, weights * shares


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
    return float(np.exp(np.log(error) + log_unit - logsumexp(log_weights)))
