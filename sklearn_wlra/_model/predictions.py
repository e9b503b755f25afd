"""Scores, reconstructions and imputations of one raw block."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._input.sparse import look_up
from .._kernels.packed import pack, second_moments
from .._kernels.products import entry_products
from .._passes.block import Block
from .._passes.matrices import Pattern
from .._typing import Array
from .model import Inference, Predictor


def scores(raw: Block, predictor: Predictor) -> Array:
    U = predictor.infer(predictor.standardise(raw)).U
    return U[:, :-1] @ predictor.model.to_scores * predictor.model.unit


def reconstruction(raw: Block, predictor: Predictor) -> Array:
    U = predictor.infer(predictor.standardise(raw)).U
    return predictor.model.units.restore(U @ predictor.V.T)


def _outer(U: Array, covariance: Array | None = None) -> Array:
    return second_moments(np.clip(U, -1e100, 1e100), covariance)  # squares stay finite


def _row_moments(inference: Inference) -> Array:
    """Return what `Predictor.variance_factor` multiplies."""
    covariance = pack(inference.roots @ inference.roots.transpose(0, 2, 1))
    return np.hstack([_outer(inference.U, covariance), covariance])


def _noise_variance(predictor: Predictor, weights: Array, features: Array | slice) -> Array:
    """Return the noise at these weights, and at the typical one where they are zero."""
    model, typical = predictor.model, np.ones(len(predictor.V))
    if model.typical_weights is not None:
        typical = model.typical_weights * model.weight_factor
    assert model.noise_precision is not None
    weights = np.where(weights > 0, weights, typical[features])
    return 1 / np.maximum(model.noise_precision[features] * weights, 1e-300)


def deviations(raw: Block, predictor: Predictor) -> Array:
    """Return the predictive standard deviation of every entry."""
    inference = predictor.infer(predictor.standardise(raw), roots=True)
    variance = _row_moments(inference) @ predictor.variance_factor.T
    weights = inference.block.to_dense().entries.to_dense().weights
    noise = _noise_variance(predictor, weights, slice(None))
    return np.sqrt(np.maximum(variance, 0) + noise) * predictor.model.spread


def at_entries(
    raw: Block, predictor: Predictor, rows: Array, features: Array, with_std: bool
) -> list[Array]:
    """Return values, and deviations below them, at those sorted ``rows`` in the block."""
    span = slice(*np.searchsorted(rows, [raw.start, raw.start + raw.shape[0]]))
    if span.start == span.stop:
        return []
    needed, counts = np.unique(rows[span] - raw.start, return_counts=True)
    features = features[span]
    pattern = Pattern.from_counts(counts, features, raw.shape[1])
    at = pattern.indptr, pattern.indices
    inference = predictor.infer(predictor.standardise(raw.take(needed)), roots=with_std)
    units = predictor.model.units
    values = units.restore(entry_products(*at, inference.U, predictor.V), features)
    if not with_std:
        return [values[None]]
    variance = entry_products(*at, _row_moments(inference), predictor.variance_factor)
    noise = _noise_variance(predictor, _weights_at(inference.block, pattern), features)
    std = np.sqrt(np.maximum(variance, 0) + noise) * units.spread[features]
    return [np.stack([values, std])]


def _weights_at(block: Block, pattern: Pattern) -> Array:
    entries = block.entries.to_sparse()
    weights = look_up(entries.pattern, entries.entry_weights(), pattern)
    if block.zeros is None:
        return weights
    everywhere, stored, _ = block.zeros
    is_stored = look_up(stored, np.ones(len(stored.indices), bool), pattern)
    return np.where(is_stored, weights, -everywhere.cancelled_on(pattern).entry_weights())


@dataclass(frozen=True)
class Filling:
    """The imputer's choices."""

    lower: Array
    upper: Array
    kept: Array | slice  # features in the output
    indicated: Array  # features whose gaps get an indicator column
    seed: int | None  # for draws from the posterior


def imputation(raw: Block, predictor: Predictor, filling: Filling) -> Array:
    """Return the rows with their gaps filled, and then the indicators."""
    entries = raw.to_dense().entries.to_dense()
    filled, missing = entries.values.copy(), ~entries.observed
    rows = np.flatnonzero(missing.any(axis=1))
    if len(rows):
        block = predictor.standardise(raw.take(rows))
        if filling.seed is None:
            values = predictor.infer(block).U @ predictor.V.T
        else:
            rng = np.random.default_rng([filling.seed, raw.start])
            values = _draw(predictor.infer(block, roots=True), predictor, rng)
        values = predictor.model.units.restore(values)
        np.clip(values, filling.lower, filling.upper, out=values)
        filled[rows] = np.where(missing[rows], values, filled[rows])
    if not len(filling.indicated):
        return filled[:, filling.kept]
    return np.hstack([filled[:, filling.kept], missing[:, filling.indicated]])


def _draw(inference: Inference, predictor: Predictor, rng: np.random.Generator) -> Array:
    """Draw each row's scores once. Given those, its entries are independent."""
    U, V = inference.U.copy(), predictor.V
    shocks = rng.standard_normal((len(U), U.shape[1] - 1))
    U[:, :-1] += np.einsum("nij,nj->ni", inference.roots, shocks)
    outer = _outer(U)
    variance = np.maximum(outer @ predictor.variance_factor[:, : outer.shape[1]].T, 0)
    variance += _noise_variance(predictor, np.zeros(len(V)), slice(None))
    return U @ V.T + np.sqrt(variance) * rng.standard_normal(variance.shape)
