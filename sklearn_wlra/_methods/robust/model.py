"""What a robust model says about the entries of one raw block."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blocks.block import Block
from ..._blocks.terms import Dense, Entries
from ..._kernels.packed import packed_size
from ..._model.model import Model, Predictor
from ..._model.predictions import predicted
from ..._model.scoring import left_out_errors
from ..._typing import Array
from ..screening.model import verdicts
from .law import Law, histogram
from .rows import Verdicts


def _law(predictor: Predictor) -> Law:
    assert predictor.model.outliers is not None
    return predictor.model.outliers.law


def _stored(entries: Entries, values: Array) -> Array:
    """Return a value for each observed entry, row after row."""
    return values[entries.observed] if isinstance(entries, Dense) else values


def _judged(raw: Block, predictor: Predictor) -> tuple[Block, Verdicts]:
    block = predictor.standardise(raw).spelled_out()
    return block, Verdicts(*(_stored(block.entries, a) for a in verdicts(block, predictor)))


def _contrasts(block: Block, found: Verdicts, predictor: Predictor) -> Array:
    features = block.entries.to_sparse().pattern.indices
    return predictor.judge.deviation[features] / found.stds


def _copies(block: Block) -> Array:
    return np.repeat(block.intercept**2, block.counts)


def flags(raw: Block, predictor: Predictor) -> Array:
    """Tell, for each observed entry in turn, whether it is an outlier."""
    return _judged(raw, predictor)[1].is_flagged


def residual_histogram(raw: Block, predictor: Predictor) -> Array:
    block, found = _judged(raw, predictor)
    return histogram(found.z, _contrasts(block, found, predictor), _copies(block))


def probabilities(raw: Block, predictor: Predictor) -> Array:
    """Return the probability that each entry is an outlier, with NaN at the gaps."""
    block, found = _judged(raw, predictor)
    own = _law(predictor).probability(found.z, _contrasts(block, found, predictor))
    out = np.full(block.shape, np.nan)
    # The rest of a junk row is flagged for the company that it keeps.
    out[block.entries.to_dense().observed] = np.where(
        found.is_flagged & (own < 0.5), 1 - own, own
    )
    return out


def log_density_sums(raw: Block, predictor: Predictor) -> Array:
    """Add up the log densities of the leave-one-out residuals, and count them."""
    (block, found), model = _judged(raw, predictor), predictor.model
    entries, z, copies = block.entries.to_sparse(), found.z, _copies(block)
    rows, features = entries.pattern.row_numbers(), entries.pattern.indices
    if model.local is not None or model.groups is not None:
        rest = replace(block, entries=entries).without(found.is_flagged)
        errors = entries.values - predicted(rest, predictor)[rows, features]
        errors[~found.is_flagged] = left_out_errors(
            rest, rest.entries.to_sparse(), predictor
        )
        z = errors / np.sqrt(copies) / found.stds
    if model.groups is not None:
        copies = copies / np.bincount(model.groups)[model.groups[features]]
    logs = (
        _law(predictor).log_density(np.abs(z), _contrasts(block, found, predictor))
        - np.log(found.stds)
        - np.log(model.spread)[features]
    )
    return np.array([copies @ logs, copies.sum()])


def as_probabilistic_pca(model: Model) -> Model:
    """Return the robust model that has the principal components and their noise alone."""
    principal = model.principal
    assert principal is not None and model.noise_precision is not None
    signal = np.maximum(principal.variances - principal.noise, 0)
    V = np.pad(
        principal.axes * np.sqrt(signal) / principal.stretch[:, None], ((0, 0), (0, 1))
    )
    precision = model.noise_precision
    if model.typical_weights is None:
        precision = principal.stretch**2 / max(
            principal.noise, 1e-12 * signal.max(), 1e-100
        )
    return replace(
        model,
        shift=model.units.restore(principal.mean),
        V=V,
        covariance=np.zeros((len(V), packed_size(V.shape[1]))),
        noise_precision=precision,
        variance_inflation=None,
        principal=None,
    )
