"""Scores and likelihoods under principal components, for one raw block."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.block import Block, spans
from ..._blocks.terms import Dense
from ..._floats import SQUARABLE, TINY
from ..._kernels.packed import packed_size
from ..._model.linear import LinearConditional
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import Conditional
from ..._model.standardised import Standardised
from ..._objective.form import Form
from ..._objective.rows import chunk_rows
from ..._storing import stored
from ..._typing import Array
from ..scatter.model import Scatter
from ..variational.model import VariationalModel
from ..variational.rows import solve_definite

_LEAST_NOISE = 1e-30  # of the first component's variance, so that there is a density


@stored("principal")
@dataclass(frozen=True, eq=False)
class Principal:
    """Principal components of ``(x - mean) * stretch``, for x in the model's units."""

    axes: Array  # (n_features, n_components)
    variances: Array
    noise: float  # the mean variance along the other axes
    mean: Array
    stretch: Array
    unit: float  # from these units to those of the scaled data


def projections(conditional: Conditional, principal: Principal, is_noisy: bool) -> Array:
    """Project each row's expected values, in the units of the scaled data.

    Entries that are noisy measurements count through the model alone.
    """
    rows = conditional.find(LinearConditional)
    block, entries = rows.block, rows.block.entries
    axes = principal.axes * principal.stretch[:, None]
    if isinstance(entries, Dense) and not entries.is_weighted and entries.observed.all():
        scores = entries.values @ axes
    else:
        U, V = rows.U, rows.model.V
        scores = U @ (V.T @ axes)
        for part in [] if is_noisy else block.parts():
            scores += part.term.weighted_residuals(U, V) @ axes
    return (scores - principal.mean @ axes) * (principal.variances > 0) * principal.unit


def log_likelihoods(
    raw: Block, model: Standardised, principal: Principal, variances: Array
) -> Array:
    """Return the log density of each row's observed entries, in the caller's units.

    The covariance has ``variances`` along the axes, and the principal noise across them.
    """
    block, scatter = model.standardise(raw), model.find(Scatter)
    block = block if scatter is None else scatter.effective(block)
    entries, axes = block.to_dense().entries.to_dense(), principal.axes
    is_weighted = entries.is_weighted
    noise = variances.min() if axes.shape[0] == axes.shape[1] else principal.noise
    noise = max(noise, _LEAST_NOISE * variances.max(), TINY**0.5)
    variances = np.maximum(variances, noise)
    deviations = entries.observed * (entries.values - principal.mean) * principal.stretch
    np.clip(deviations, -SQUARABLE, SQUARABLE, out=deviations)

    costs = np.empty(len(deviations))
    is_whole = entries.observed.all(axis=1) & (not is_weighted)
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
        if is_weighted:
            errors = probabilistic_base(model).noise(entries.weights[rows])
        precisions = entries.observed[rows] / (noise + errors * principal.stretch**2)
        costs[rows] = _costs(Dense(deviations[rows], precisions), loadings)
    log_units = np.log(2 * np.pi) + 2 * (
        np.log(model.units.spread) - np.log(principal.stretch)
    )
    return -(costs + entries.observed @ log_units) / 2


def as_probabilistic_pca(model: Standardised, principal: Principal) -> Standardised:
    """Put the components and their noise in the place of the base."""
    base, signal = (
        probabilistic_base(model),
        np.maximum(principal.variances - principal.noise, 0),
    )
    V = np.pad(
        principal.axes * np.sqrt(signal) / principal.stretch[:, None], ((0, 0), (0, 1))
    )
    precision = base.noise_precision
    if model.typical_weights is None:
        precision = principal.stretch**2 / max(
            principal.noise, 1e-12 * signal.max(), 1e-100
        )
    ppca = VariationalModel(
        V,
        Form(alpha=1.0),
        np.eye(len(signal)),
        precision,
        base.typical_weights,
        inflation=np.ones(len(V)),
        covariance=np.zeros((len(V), packed_size(V.shape[1]))),
    )
    units = replace(model.units, shift=model.units.restore(principal.mean))
    return replace(model.with_base(ppca), units=units)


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
