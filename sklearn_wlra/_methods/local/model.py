"""The refinement that blends the inner model's gaps with those of the local models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._blocks.matrices import Pattern
from ..._blocks.ranges import OrdinaryRange
from ..._caching import cached_property
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import Conditional, LeftOut, Wrapped, Wrapper, overwrite, picked
from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array
from .view import View

_MOST_ROWS = 1024  # a row takes long, so threads can share even a few of them


@stored("local")
@dataclass(eq=False)
class Local(Wrapper):
    """Local models for some features, whose values they see as ``(x - centre) / scale``."""

    ordinary: OrdinaryRange  # a row beyond it has no neighbours, and is not refined
    features: Array  # their numbers among all
    centre: Array
    scale: Array
    linear_weight: float
    widening: float  # of standard deviations, so that held-out entries are covered
    views: list[View]

    def condition(self, block: Block) -> Conditional:
        return _Blended(self, block)

    def widened(self, ordinary: OrdinaryRange) -> OrdinaryRange:
        return ordinary.up_to(self.ordinary.middle + self.ordinary.reach)

    def most_rows(self, has_zeros: bool) -> int:
        spelled_out = max(1, DENSE_ENTRIES // len(self.ordinary.middle))
        return min(super().most_rows(has_zeros), _MOST_ROWS, spelled_out)

    def is_far(self, X: Array) -> Array:
        """Tell which rows of the local features have an entry beyond the ordinary."""
        middle, reach = self.ordinary.middle, self.ordinary.reach
        return (np.abs(X - middle[self.features]) > reach[self.features]).any(axis=1)

    def blended_std(self, means: Array, stds: Array, sums: Array) -> Array:
        """Mix the inner model's moments with the views' ``sums``, in the local units."""
        mean, square = self.linear_weight * np.array([means, means**2 + stds**2]) + sums
        return np.sqrt(np.maximum(square - mean**2, 0)) * self.widening


def without_weights(conditional: Conditional) -> Array:
    """Return rows as the local models see them, with NaN at the gaps.

    Those know no error bars. So an entry of less than the typical weight is first moved
    toward the linear model, until its noise is the typical one.
    """
    entries = conditional.block.to_dense().entries.to_dense()
    values = entries.values
    if entries.is_weighted:
        base = probabilistic_base(conditional.model)
        trust = np.sqrt(np.minimum(entries.weights / base.typical_weights, 1))
        values = trust * values + (1 - trust) * conditional.mean()
    return np.where(entries.observed, values, np.nan)


class _Gaps(NamedTuple):
    """The rows of a block that are refined, and their gaps row after row."""

    taken: Array  # (n_taken,): their numbers in the block
    X: Array  # (n_taken, n_local_features), in the local units, with NaN at the gaps
    rows: Array  # (n_gaps,): of X
    at: tuple[Array, Array]  # in the block
    centre: Array
    scale: Array


class _Blended(Wrapped):
    model: Local

    @cached_property
    def gaps(self) -> _Gaps:
        model, features = self.model, self.model.features
        X = without_weights(self.inner)[:, features]
        taken = np.flatnonzero(~model.is_far(X) & np.isnan(X).any(axis=1))
        X = (X[taken] - model.centre) / model.scale
        rows, columns = np.nonzero(np.isnan(X))
        at = taken[rows], features[columns]
        return _Gaps(taken, X, rows, at, model.centre[columns], model.scale[columns])

    @cached_property
    def _sums(self) -> Array:
        """The views' share of the gaps' means and mean squares, (2, n_gaps)."""
        none = np.zeros((2, len(self.gaps.rows)))
        return sum((view.sums(self.gaps.X) for view in self.model.views), none)

    def _linear_means(self, values: Array) -> Array:
        return (values[self.gaps.at] - self.gaps.centre) / self.gaps.scale

    def mean(self, at: Pattern | None = None) -> Array:
        values, gaps = self.inner.mean(), self.gaps
        means = self.model.linear_weight * self._linear_means(values) + self._sums[0]
        values[gaps.at] = means * gaps.scale + gaps.centre
        return picked(values, at)

    def std(self, at: Pattern | None = None) -> Array:
        stds, gaps, model = self.inner.std(), self.gaps, self.model
        linear = self._linear_means(self.inner.mean())
        blended = model.blended_std(linear, stds[gaps.at] / gaps.scale, self._sums)
        stds[gaps.at] = blended * gaps.scale
        return picked(stds, at)

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        """Use the closed form, unless leaving an entry out changes more than that entry.

        It does where weights move the others, and where it may be what makes a row far.
        """
        model, entries = self.model, self.entries
        if entries.is_weighted:
            return super().left_out(groups, with_std)
        X = without_weights(self.inner)[:, model.features]
        is_far, numbers = model.is_far(X), np.full(self.block.shape[1], -1)
        numbers[model.features] = np.arange(len(model.features))
        rows, columns = entries.pattern.row_numbers(), numbers[entries.pattern.indices]
        own = np.flatnonzero((columns >= 0) & ~is_far[rows])
        X = np.where(is_far[:, None], np.nan, (X - model.centre) / model.scale)
        at = rows[own], columns[own]
        sums = self._left_out_sums(X, groups)[:, at[0], at[1]]

        found, scale = self.inner.left_out(groups, with_std), model.scale[at[1]]
        linear = X[at] - found.errors[own] / scale
        found.errors[own] = (X[at] - model.linear_weight * linear - sums[0]) * scale
        if found.stds is not None:
            found.stds[own] = (
                model.blended_std(linear, found.stds[own] / scale, sums) * scale
            )
        if len(far := np.flatnonzero(is_far[rows])):
            overwrite(found, far, self._by_hiding(far, groups, with_std))
        return found

    def _left_out_sums(self, X: Array, groups: Array | None) -> Array:
        features, none = self.model.features, np.zeros((2, *X.shape))
        groups = features if groups is None else groups[features]
        return sum((view.left_out_sums(X, groups) for view in self.model.views), none)

    def draw(self, random: RowRandom) -> Array:
        """Draw each row from the inner model or from one view, by their weights."""
        values, gaps, model = self.inner.draw(random.stream(0)), self.gaps, self.model
        odds = [model.linear_weight, *(view.level_weights.sum() for view in model.views)]
        choices = random.stream(1).take(gaps.taken).choice(np.array(odds))
        for number, view in enumerate(model.views, 1):
            is_chosen = choices == number
            stream, own = random.stream(2).take(gaps.taken[is_chosen]), is_chosen[gaps.rows]
            drawn = view.draw(gaps.X[is_chosen], model.widening, stream)
            values[gaps.at[0][own], gaps.at[1][own]] = (
                drawn * gaps.scale[own] + gaps.centre[own]
            )
        return values
