"""Joint draws of the gaps of some rows: valid levels, and numbers that could be real."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._blocks.block import Block
from .._blocks.terms import Dense
from .._caching import cached_property
from .._typing import Array
from .identities import Identities
from .probabilistic import ProbabilisticModel
from .protocol import Conditional, RowModel, Wrapped
from .random import RowRandom
from .standardised import Standardised
from .truncation import truncated_draws

_MOST_TURNS = 16  # a row with more categorical gaps draws several in one turn


@dataclass(eq=False)
class Predictions:
    """The moments of some rows, each computed once however many columns ask for it."""

    conditional: Conditional

    @cached_property
    def means(self) -> Array:
        return self.conditional.mean()

    @cached_property
    def stds(self) -> Array | None:
        has_stds = isinstance(self.conditional.model.base, ProbabilisticModel)
        return self.conditional.std() if has_stds else None

    @cached_property
    def linear(self) -> Predictions:
        """Those of the innermost model, in its own units."""
        conditional = self.conditional
        while isinstance(conditional, Wrapped):
            conditional = conditional.inner
        return self if conditional is self.conditional else Predictions(conditional)


class Categorical(Protocol):
    """Some features that together hold one of a few patterns."""

    @property
    def features(self) -> slice: ...

    def choose(
        self, predictions: Predictions, rows: Array | slice, random: RowRandom | None
    ) -> Array:
        """Return the most probable pattern of some rows, or a drawn one."""


@dataclass(frozen=True)
class Drawing:
    """How a table is drawn."""

    seed: int
    is_whole: Array  # (n_features,)
    identities: Identities | None = None


def drawn(
    raw: Block,
    model: RowModel,
    levels: Sequence[Categorical],
    bounds: Array,
    drawing: Drawing,
    random: RowRandom,
) -> Array:
    """Draw the levels of a dense block, and then the numbers given those."""
    known = _with_levels(raw, model, levels, random.stream(1))
    entries = known.entries.to_dense()
    whole_bounds = np.array([np.ceil(bounds[0]), np.floor(bounds[1])])
    is_whole = drawing.is_whole & (whole_bounds[0] <= whole_bounds[1])
    # A whole number stands for all that rounds to it.
    wider = np.where(is_whole, whole_bounds + np.array([[-0.5], [0.5]]), bounds)
    draws = truncated_draws(model, known, wider, random.stream(0))
    values = np.where(entries.observed, entries.values, np.clip(draws, *bounds))
    is_free = ~entries.observed
    if raw.limits is not None:  # those stay as they are, on their side of the limit
        is_free &= ~np.isfinite(raw.limits).any(axis=0)
    if drawing.identities is not None:
        _restore(drawing.identities, values, is_free, is_whole, bounds)
    if is_whole.any():
        whole = _rounded(values, whole_bounds, raw.limits, random.stream(2))
        values = np.where(is_whole & ~entries.observed, whole, values)
    return values


def _with_levels(
    raw: Block, model: RowModel, levels: Sequence[Categorical], random: RowRandom
) -> Block:
    """Draw each row's levels in turn, each given those before it."""
    entries, outermost = raw.entries.to_dense(), model.find(Standardised)
    typical = None if outermost is None else outermost.typical_weights
    values, weights = entries.values.copy(), entries.weights.copy()
    is_gap = weights[:, [own.features.start for own in levels]] == 0
    counts = np.maximum(is_gap.sum(axis=1, keepdims=True), _MOST_TURNS)
    turns = np.where(is_gap, (is_gap.cumsum(axis=1) - 1) * _MOST_TURNS // counts, -1)
    for turn in range(turns.max(initial=-1) + 1):
        is_due = turns == turn
        rows = np.flatnonzero(is_due.any(axis=1) | model.joins_rows)
        known = replace(raw, entries=Dense(values, weights)).take(rows)
        predictions = Predictions(model.condition(known))
        for number in np.flatnonzero(is_due.any(axis=0)).tolist():
            own, at = levels[number], np.flatnonzero(is_due[rows, number])
            stream = random.take(rows[at]).stream(number)
            values[rows[at], own.features] = own.choose(predictions, at, stream)
            weights[rows[at], own.features] = (
                1 if typical is None else typical[own.features]
            )
    return replace(raw, entries=Dense(values, weights))


def _restore(
    identities: Identities, values: Array, is_free: Array, is_whole: Array, bounds: Array
) -> None:
    """Restore the identities in place. Whole numbers are rounded in turn, to keep them."""
    features = identities.features
    own, is_free, bounds = values[:, features], is_free[:, features], bounds[:, features]
    own = identities.restored(own, is_free, bounds)
    for j in np.flatnonzero(is_whole[features]):
        rows = np.flatnonzero(is_free[:, j])
        own[rows, j], is_free[rows, j] = np.rint(own[rows, j]), False
        own[rows] = identities.restored(own[rows], is_free[rows], bounds)
    values[:, features] = own


def _rounded(
    values: Array, bounds: Array, limits: Array | None, random: RowRandom
) -> Array:
    """Round within whole bounds and strictly within the limits, wherever there is room."""
    # A rare count has its mean far below a half, which plain rounding would lose.
    is_rare = (bounds[0] == 0) & (values < 1)
    whole = np.where(is_rare, random.uniform(values.shape[1]) < values, np.rint(values))
    low, high = bounds
    if limits is not None:
        low = np.maximum(low, np.floor(limits[0]) + 1)
        high = np.minimum(high, np.ceil(limits[1]) - 1)
    return np.where(low <= high, np.clip(whole, low, high), values) + 0.0  # no negative 0
