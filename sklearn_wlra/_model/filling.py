"""Rows with their gaps filled, by predictions or by draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._blocks.block import Block
from .._typing import Array
from .drawing import Categorical, Drawing, Predictions, drawn
from .protocol import Conditional, Doubt, RowModel
from .random import RowRandom

_FEWEST_HELD, _HELD_SHARE, _CLEARLY = 5, 0.2, 2.0  # fills; of a feature's; deviations
_HELD_BACK = (
    "Features {features} were never negative in fit, so their fills are not either, but "
    "the model puts many of those clearly below zero. If they can be negative, give them "
    'a finite min_value. If their low values are the missing ones, set censoring="left".'
)


@dataclass(frozen=True)
class Filling:
    """The imputer's choices."""

    bounds: Array  # (2, n_features): lower and upper
    kept: Array | slice  # features in the output
    indicated: Array  # features whose gaps get an indicator column
    levels: Sequence[Categorical]
    has_implied_zero: Array  # whether a feature's lower bound was not the caller's choice
    drawing: Drawing | None = None


def imputation(
    raw: Block, model: RowModel, filling: Filling, report: Callable[[Doubt], None]
) -> Array:
    """Return the rows with their gaps filled, and then the indicators."""
    entries = raw.to_dense().entries.to_dense()
    filled, missing = entries.values.copy(), ~entries.observed
    if missing.any():
        rows = np.flatnonzero(missing.any(axis=1) | model.joins_rows)
        if filling.drawing is None:
            conditional = model.condition(raw.take(rows))
            needed = [own for own in filling.levels if missing[:, own.features].any()]
            values = point_estimates(conditional, needed, filling.bounds)
            is_held = (
                missing[rows] & (values == filling.bounds[0]) & filling.has_implied_zero
            )
            if len(features := _held_back(conditional, is_held, missing.sum(axis=0))):
                report(Doubt(_HELD_BACK, features))
        else:
            random = RowRandom.of(filling.drawing.seed, raw).take(rows)
            dense = raw.take(rows).to_dense()
            values = drawn(
                dense, model, filling.levels, filling.bounds, filling.drawing, random
            )
        filled[rows] = np.where(missing[rows], values, filled[rows])
    if not len(filling.indicated):
        return filled[:, filling.kept]
    return np.hstack([filled[:, filling.kept], missing[:, filling.indicated]])


def _held_back(conditional: Conditional, is_held: Array, n_gaps: Array) -> Array:
    """Return the features with many fills at zero that are clearly predicted below."""
    enough = np.maximum(_FEWEST_HELD, _HELD_SHARE * n_gaps)
    if (is_held.sum(axis=0) >= enough).any():
        is_held = is_held & (conditional.mean() < -_CLEARLY * conditional.std())
    return np.flatnonzero(is_held.sum(axis=0) >= enough)


def point_estimates(
    conditional: Conditional, levels: Sequence[Categorical], bounds: Array | None = None
) -> Array:
    """Return every entry's prediction, with a valid level in each categorical column."""
    predictions = Predictions(conditional)
    values = predictions.means
    chosen = [own.choose(predictions, slice(None), None) for own in levels]
    if bounds is not None:
        np.clip(values, bounds[0], bounds[1], out=values)
    for own, patterns in zip(levels, chosen, strict=True):
        values[:, own.features] = patterns
    return values
