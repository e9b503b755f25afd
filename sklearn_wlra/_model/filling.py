"""Rows with their gaps filled, by predictions or by draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._blocks.block import Block
from .._blocks.terms import Dense
from .._methods.levels.model import Levels
from .._methods.local.ensemble import Draw
from .._methods.local.model import local_gaps, redraw
from .._methods.screening.model import believed
from .._typing import Array
from .model import Inference, Predictor
from .predictions import deviations, reconstruction
from .truncation import Drawer, truncated_draws
from .variances import measurement_std, noise_variance, outer_products


@dataclass(frozen=True)
class Filling:
    """The imputer's choices."""

    bounds: Array  # (2, n_features): lower and upper
    kept: Array | slice  # features in the output
    indicated: Array  # features whose gaps get an indicator column
    seed: int | None  # for draws from the posterior
    levels: Sequence[Levels] = ()  # of the categorical columns


def imputation(raw: Block, predictor: Predictor, filling: Filling) -> Array:
    """Return the rows with their gaps filled, and then the indicators."""
    entries = raw.to_dense().entries.to_dense()
    filled, missing = entries.values.copy(), ~entries.observed
    rows = np.flatnonzero(missing.any(axis=1))
    if len(rows):
        if filling.seed is None:
            values = likeliest(raw.take(rows), predictor, filling.levels, filling.bounds)
        else:
            rng = np.random.default_rng([filling.seed, raw.start])
            values = _drawn(raw.take(rows).to_dense(), predictor, filling, rng)
        filled[rows] = np.where(missing[rows], values, filled[rows])
    if not len(filling.indicated):
        return filled[:, filling.kept]
    return np.hstack([filled[:, filling.kept], missing[:, filling.indicated]])


def _stds_for(levels: Sequence[Levels], raw: Block, predictor: Predictor) -> Array | None:
    is_needed = predictor.expected is not None and any(own.is_number for own in levels)
    return deviations(raw, predictor) if is_needed else None


def likeliest(
    raw: Block, predictor: Predictor, levels: Sequence[Levels], bounds: Array | None = None
) -> Array:
    """Return every entry's prediction, with a valid level in each categorical column."""
    values, stds = reconstruction(raw, predictor), _stds_for(levels, raw, predictor)
    chosen = [own.choose(values, stds, None) for own in levels]
    if bounds is not None:
        np.clip(values, bounds[0], bounds[1], out=values)
    for own, patterns in zip(levels, chosen, strict=True):
        values[:, own.features] = patterns
    return values


def _drawn(
    raw: Block, predictor: Predictor, filling: Filling, rng: np.random.Generator
) -> Array:
    """Draw the levels in turn, each given those before it, and then the numbers."""
    entries, typical = raw.entries.to_dense(), predictor.model.typical_weights
    values, weights = entries.values.copy(), entries.weights.copy()
    for own in filling.levels:
        rows = np.flatnonzero(weights[:, own.features.start] == 0)
        if len(rows):
            asked = Block(Dense(values[rows], weights[rows]), raw.intercept[rows])
            means = reconstruction(asked, predictor)
            stds = _stds_for([own], asked, predictor)
            values[rows, own.features] = own.choose(means, stds, rng)
            weights[rows, own.features] = 1 if typical is None else typical[own.features]
    block = believed(replace(raw, entries=Dense(values, weights)), predictor)
    draws = truncated_draws(
        _drawer(block, predictor), weights == 0, filling.bounds[0], filling.bounds[1], rng
    )
    return np.where(
        weights == 0, np.clip(draws, filling.bounds[0], filling.bounds[1]), values
    )


def _drawer(block: Block, predictor: Predictor) -> Drawer:
    inference, model = predictor.infer(block, roots=True), predictor.model
    gaps = None if model.local is None else local_gaps(inference, predictor)

    def draw(rows: Array, rng: np.random.Generator) -> Draw:
        result = _linear_draw(inference, predictor, rows, rng)
        if gaps is not None and model.local is not None:
            redraw(gaps, model.local, rows, result, rng)
        values, means = map(model.units.restore, result[:2])
        return Draw(values, means, result.stds * model.spread)

    return draw


def _linear_draw(
    inference: Inference, predictor: Predictor, rows: Array, rng: np.random.Generator
) -> Draw:
    """Draw the scores of some rows. Given those, their entries are independent."""
    U, V, inflation = inference.U[rows], predictor.V, predictor.model.variance_inflation
    shocks = np.zeros(U.shape)
    normals = rng.standard_normal((len(U), U.shape[1] - 1))
    shocks[:, :-1] = np.einsum("nij,nj->ni", inference.roots[rows], normals)
    outer = outer_products(U + shocks)
    signal = outer @ predictor.variance_factor[:, : outer.shape[1]].T
    noise = noise_variance(predictor, np.zeros(len(V)), slice(None))
    means = U @ V.T + np.sqrt(1.0 if inflation is None else inflation) * (shocks @ V.T)
    stds = measurement_std(predictor, signal, noise, slice(None))
    return Draw(means + stds * rng.standard_normal(means.shape), means, stds)
