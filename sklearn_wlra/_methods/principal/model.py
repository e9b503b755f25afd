"""Scores and likelihoods under principal components, for one raw block."""

from __future__ import annotations

import numpy as np

from ..._blocks.block import Block, spans
from ..._blocks.terms import Dense
from ..._floats import SQUARABLE, TINY
from ..._model.model import Predictor, Principal
from ..._model.variances import noise_variance
from ..._objective.rows import chunk_rows
from ..._typing import Array
from ..screening.model import believed
from ..variational.rows import solve_definite

_LEAST_NOISE = 1e-30  # of the first component's variance, so that there is a density


def _principal(predictor: Predictor) -> Principal:
    assert predictor.model.principal is not None
    return predictor.model.principal


def projections(raw: Block, predictor: Predictor) -> Array:
    """Project each row's expected values, in the units of the scaled data."""
    principal, block = _principal(predictor), believed(raw, predictor)
    axes = principal.axes * principal.stretch[:, None]
    entries = block.entries
    if isinstance(entries, Dense) and entries.observed.all() and not predictor.weighted:
        scores = entries.values @ axes
    else:
        U, V = predictor.infer(block).U, predictor.V
        scores = U @ (V.T @ axes)
        for part in [] if predictor.weighted else block.parts():
            scores += part.term.weighted_residuals(U, V) @ axes
    return (scores - principal.mean @ axes) * (principal.variances > 0) * principal.unit


def log_likelihoods(raw: Block, predictor: Predictor, variances: Array) -> Array:
    """Return the log density of each row's observed entries, in the caller's units.

    The covariance has ``variances`` along the axes, and the principal noise across them.
    """
    principal, model = _principal(predictor), predictor.model
    block = predictor.standardise(raw).to_dense()
    entries, axes = block.entries.to_dense(), principal.axes
    noise = variances.min() if axes.shape[0] == axes.shape[1] else principal.noise
    noise = max(noise, _LEAST_NOISE * variances.max(), TINY**0.5)
    variances = np.maximum(variances, noise)
    deviations = entries.observed * (entries.values - principal.mean) * principal.stretch
    np.clip(deviations, -SQUARABLE, SQUARABLE, out=deviations)

    costs = np.empty(len(deviations))
    is_whole = entries.observed.all(axis=1) & (not predictor.weighted)
    scores = deviations[is_whole] @ axes
    across = np.square(deviations[is_whole] - scores @ axes.T).sum(axis=1)
    costs[is_whole] = scores**2 @ (1 / variances) + np.log(variances).sum()
    if extra := axes.shape[0] - axes.shape[1]:
        costs[is_whole] += across / noise + extra * np.log(noise)

    others, loadings = np.flatnonzero(~is_whole), axes * np.sqrt(variances - noise)
    for start, stop in (
        spans(len(others), chunk_rows(len(variances))) if len(others) else []
    ):
        rows, errors = others[start:stop], np.zeros(1)
        if predictor.weighted:
            errors = noise_variance(predictor, entries.weights[rows], slice(None))
        precisions = entries.observed[rows] / (noise + errors * principal.stretch**2)
        costs[rows] = _costs(Dense(deviations[rows], precisions), loadings)
    log_units = np.log(2 * np.pi) + 2 * (np.log(model.spread) - np.log(principal.stretch))
    return -(costs + entries.observed @ log_units) / 2


def _costs(rows: Dense, loadings: Array) -> Array:
    """Return the squared distance plus the log determinant, by Woodbury's identity."""
    V, zeros = np.pad(loadings, ((0, 0), (0, 1))), np.zeros(rows.shape[0])
    grams, rhs = rows.normal_equations(V, zeros)
    posterior = solve_definite(grams, rhs, np.eye(loadings.shape[1]), inverses=True)
    misfits = rows.weights * np.square(rows.values - posterior.x @ loadings.T)
    misfits -= np.log(np.where(rows.observed, rows.weights, 1))
    return (
        misfits.sum(axis=1)
        + np.square(posterior.x).sum(axis=1)
        + posterior.log_determinants
    )
