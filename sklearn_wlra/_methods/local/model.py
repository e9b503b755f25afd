"""The linear model's predictions for the gaps, refined by the local models."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._model.model import Inference, Predictor
from ..._typing import Array
from .ensemble import Draw, Ensemble, Moments


class Gaps(NamedTuple):
    """The rows of a block that the local models take, and their gaps row after row."""

    X: Array  # (n_rows, n_local_features), in the local units, with NaN at the gaps
    rows: Array  # (n_gaps,): in the block
    features: Array  # among all
    scale: Array  # these two go from the local units to the model's
    centre: Array


def without_weights(inference: Inference, predictor: Predictor) -> Array:
    """Return rows as the local models see them, with NaN at the gaps.

    Those know no error bars. So an entry of less than the typical weight is first moved
    toward the linear model, until its noise is the typical one.
    """
    entries = inference.block.to_dense().entries.to_dense()
    values = entries.values
    if predictor.weighted:
        trust = np.sqrt(np.minimum(entries.weights / predictor.typical_weights, 1))
        values = trust * values + (1 - trust) * (inference.U @ predictor.V.T)
    intercept = inference.block.divisors[:, None]
    return np.where(entries.observed, values / intercept, np.nan)


def local_gaps(inference: Inference, predictor: Predictor) -> Gaps:
    local = predictor.model.local
    assert local is not None
    X = without_weights(inference, predictor)[:, local.features]
    # Rows that are far out have no neighbours, and are left to the linear model.
    middle, width = (part[local.features] for part in predictor.plausible)
    is_near = ~(np.abs(X - middle) > width).any(axis=1)
    taken = np.flatnonzero(
        is_near & (inference.block.intercept > 0) & np.isnan(X).any(axis=1)
    )
    rows, columns = np.nonzero(np.isnan(X[taken]))
    X = (X[taken] - local.centre) / local.scale
    return Gaps(
        X, taken[rows], local.features[columns], local.scale[columns], local.centre[columns]
    )


def refine_gaps(
    inference: Inference, predictor: Predictor, values: Array, stds: Array | None
) -> None:
    """Replace the linear values of the gaps, and their deviations, in the model's units."""
    if predictor.model.local is None:
        return
    X, rows, features, scale, centre = local_gaps(inference, predictor)
    intercept = inference.block.intercept[rows]
    means = (values[rows, features] / intercept - centre) / scale
    variances = 0 * means if stds is None else (stds[rows, features] / scale) ** 2
    means, variances = predictor.model.local.moments(X, Moments(means, variances))
    values[rows, features] = (means * scale + centre) * intercept
    if stds is not None:
        stds[rows, features] = np.sqrt(variances) * scale


def redraw(
    gaps: Gaps, local: Ensemble, rows: Array, draw: Draw, rng: np.random.Generator
) -> None:
    """Replace a share of the linear draws of these sorted ``rows``, in place."""
    taken, row_of_gap = np.unique(gaps.rows, return_inverse=True)
    choices = np.where(np.isin(taken, rows), local.choose_views(len(taken), rng), -1)
    for number, view in enumerate(local.views):
        own = choices[row_of_gap] == number
        at = np.searchsorted(rows, gaps.rows[own]), gaps.features[own]
        values, means, stds = view.draw(gaps.X[choices == number], local.widening, rng)
        draw.values[at] = values * gaps.scale[own] + gaps.centre[own]
        draw.means[at] = means * gaps.scale[own] + gaps.centre[own]
        draw.stds[at] = stds * gaps.scale[own]
