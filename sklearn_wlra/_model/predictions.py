"""Scores, reconstructions and their deviations, for one raw block."""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block
from .._blocks.matrices import Pattern
from .._data.sparse import look_up
from .._kernels.products import entry_products
from .._methods.local.model import refine_gaps
from .._methods.screening.model import believed
from .._typing import Array
from .model import Predictor
from .variances import all_stds, measurement_std, noise_variance, row_moments


def scores(raw: Block, predictor: Predictor) -> Array:
    U = predictor.infer(believed(raw, predictor)).U
    return U[:, :-1] @ predictor.model.to_scores * predictor.model.unit


def predicted(block: Block, predictor: Predictor) -> Array:
    """Return every entry's value, in the model's units, given a block of believed ones."""
    inference = predictor.infer(block)
    values = inference.U @ predictor.V.T
    refine_gaps(inference, predictor, values, None)
    return values


def reconstruction(raw: Block, predictor: Predictor) -> Array:
    return predictor.model.units.restore(predicted(believed(raw, predictor), predictor))


def deviations(raw: Block, predictor: Predictor) -> Array:
    """Return the predictive standard deviation of every entry."""
    inference = predictor.infer(believed(raw, predictor), roots=True)
    stds = all_stds(inference, predictor)
    refine_gaps(inference, predictor, inference.U @ predictor.V.T, stds)
    return stds * predictor.model.spread


def at_entries(
    raw: Block, predictor: Predictor, rows: Array, features: Array, with_std: bool
) -> list[Array]:
    """Return values, and deviations below them, at those sorted ``rows`` in the block."""
    span = slice(*np.searchsorted(rows, [raw.start, raw.start + raw.shape[0]]))
    if span.start == span.stop:
        return []
    needed, counts = np.unique(rows[span] - raw.start, return_counts=True)
    features = features[span]
    if predictor.model.local is not None:  # it works on whole rows, of few features
        taken, where = raw.take(needed), (np.arange(len(needed)).repeat(counts), features)
        functions = [reconstruction, deviations][: 1 + with_std]
        return [np.stack([function(taken, predictor)[where] for function in functions])]
    pattern = Pattern.from_counts(counts, features, raw.shape[1])
    at = pattern.indptr, pattern.indices
    inference = predictor.infer(believed(raw.take(needed), predictor), roots=with_std)
    units = predictor.model.units
    values = units.restore(entry_products(*at, inference.U, predictor.V), features)
    if not with_std:
        return [values[None]]
    variance = entry_products(*at, row_moments(inference), predictor.variance_factor)
    noise = noise_variance(predictor, _weights_at(inference.block, pattern), features)
    std = measurement_std(predictor, variance, noise, features) * units.spread[features]
    return [np.stack([values, std])]


def _weights_at(block: Block, pattern: Pattern) -> Array:
    entries = block.entries.to_sparse()
    weights = look_up(entries.pattern, entries.entry_weights(), pattern)
    if block.zeros is None:
        return weights
    everywhere, stored, _ = block.zeros
    is_stored = look_up(stored, np.ones(len(stored.indices), bool), pattern)
    return np.where(is_stored, weights, -everywhere.cancelled_on(pattern).entry_weights())
