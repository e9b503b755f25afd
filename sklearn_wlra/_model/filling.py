"""Rows with their gaps filled, by predictions or by draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._blocks.block import Block
from .._blocks.terms import Dense
from .._typing import Array
from .probabilistic import ProbabilisticModel
from .protocol import Conditional, RowModel
from .random import RowRandom
from .standardised import Standardised
from .truncation import truncated_draws


class Categorical(Protocol):
    """Some features that together hold one of a few patterns."""

    @property
    def features(self) -> slice: ...

    @property
    def needs_stds(self) -> bool: ...

    def choose(self, means: Array, stds: Array | None, random: RowRandom | None) -> Array:
        """Return each row's most probable pattern, or a drawn one."""


@dataclass(frozen=True)
class Filling:
    """The imputer's choices."""

    bounds: Array  # (2, n_features): lower and upper
    kept: Array | slice  # features in the output
    indicated: Array  # features whose gaps get an indicator column
    seed: int | None  # for draws from the posterior
    levels: Sequence[Categorical] = ()


def imputation(raw: Block, model: RowModel, filling: Filling) -> Array:
    """Return the rows with their gaps filled, and then the indicators."""
    entries = raw.to_dense().entries.to_dense()
    filled, missing = entries.values.copy(), ~entries.observed
    if missing.any():
        rows = np.flatnonzero(missing.any(axis=1) | model.joins_rows)
        if filling.seed is None:
            conditional = model.condition(raw.take(rows))
            values = point_estimates(conditional, filling.levels, filling.bounds)
        else:
            random = RowRandom.of(filling.seed, raw).take(rows)
            values = _drawn(raw.take(rows).to_dense(), model, filling, random)
        filled[rows] = np.where(missing[rows], values, filled[rows])
    if not len(filling.indicated):
        return filled[:, filling.kept]
    return np.hstack([filled[:, filling.kept], missing[:, filling.indicated]])


def _stds_for(levels: Sequence[Categorical], conditional: Conditional) -> Array | None:
    has_stds = isinstance(conditional.model.base, ProbabilisticModel)
    return conditional.std() if has_stds and any(own.needs_stds for own in levels) else None


def point_estimates(
    conditional: Conditional, levels: Sequence[Categorical], bounds: Array | None = None
) -> Array:
    """Return every entry's prediction, with a valid level in each categorical column."""
    stds, values = _stds_for(levels, conditional), conditional.mean()
    chosen = [own.choose(values, stds, None) for own in levels]
    if bounds is not None:
        np.clip(values, bounds[0], bounds[1], out=values)
    for own, patterns in zip(levels, chosen, strict=True):
        values[:, own.features] = patterns
    return values


def _drawn(raw: Block, model: RowModel, filling: Filling, random: RowRandom) -> Array:
    """Draw the levels in turn, each given those before it, and then the numbers."""
    entries, outermost = raw.entries.to_dense(), model.find(Standardised)
    typical = None if outermost is None else outermost.typical_weights
    values, weights = entries.values.copy(), entries.weights.copy()
    for number, own in enumerate(filling.levels, 1):
        is_gap = weights[:, own.features.start] == 0
        if is_gap.any():
            rows = np.flatnonzero(is_gap | model.joins_rows)
            known = replace(raw, entries=Dense(values, weights)).take(rows)
            conditional = model.condition(known)
            stds, stream = _stds_for([own], conditional), random.stream(number).take(rows)
            patterns = own.choose(conditional.mean(), stds, stream)
            values[is_gap, own.features] = patterns[is_gap[rows]]
            weights[is_gap, own.features] = 1 if typical is None else typical[own.features]
    known = replace(raw, entries=Dense(values, weights))
    draws = truncated_draws(model, known, filling.bounds, random.stream(0))
    return np.where(weights == 0, draws, values)
