"""Joint draws of the gaps of some rows: valid levels, and numbers within their bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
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


def stds_for(levels: Sequence[Categorical], conditional: Conditional) -> Array | None:
    has_stds = isinstance(conditional.model.base, ProbabilisticModel)
    return conditional.std() if has_stds and any(own.needs_stds for own in levels) else None


def drawn(
    raw: Block,
    model: RowModel,
    levels: Sequence[Categorical],
    bounds: Array,
    random: RowRandom,
) -> Array:
    """Draw the levels in turn, each given those before it, and then the numbers."""
    entries, outermost = raw.entries.to_dense(), model.find(Standardised)
    typical = None if outermost is None else outermost.typical_weights
    values, weights = entries.values.copy(), entries.weights.copy()
    for number, own in enumerate(levels, 1):
        is_gap = weights[:, own.features.start] == 0
        if is_gap.any():
            rows = np.flatnonzero(is_gap | model.joins_rows)
            known = replace(raw, entries=Dense(values, weights)).take(rows)
            conditional = model.condition(known)
            stds, stream = stds_for([own], conditional), random.stream(number).take(rows)
            patterns = own.choose(conditional.mean(), stds, stream)
            values[is_gap, own.features] = patterns[is_gap[rows]]
            weights[is_gap, own.features] = 1 if typical is None else typical[own.features]
    known = replace(raw, entries=Dense(values, weights))
    draws = truncated_draws(model, known, bounds, random.stream(0))
    return np.where(weights == 0, draws, values)
