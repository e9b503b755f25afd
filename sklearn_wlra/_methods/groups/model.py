"""The fitted model of rows in groups.

Random effects are linear, and the groups of real tables differ in slope and spread too. So
the model of single rows is a second one, whose rows are twice as wide: each feature, and
its mean over the *other* rows of the group.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.block import Block
from ..._blocks.matrices import Pattern
from ..._blocks.terms import Dense
from ..._floats import share
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import Conditional, LeftOut, RowModel, picked
from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array
from ..related.model import InPieces, Moments, Related
from ..related.rows import Rows, summing
from .effects import Effects
from .posterior import GroupPosterior

_MANY_GROUPS = 50  # with fewer, a model of wide rows knows each by heart


@stored("two_levels")
@dataclass(eq=False)
class TwoLevels:
    effects: Effects

    def posterior(self, rows: Rows) -> GroupPosterior:
        """Assume a balanced design only as far as these rows bear it out."""
        effects, groups = (
            self.effects,
            np.unique(rows.keys["group"], return_inverse=True)[1],
        )
        plain = GroupPosterior(effects.unbalanced(True), rows.values, rows.noise, groups)
        if (effects.ratios >= 0).all():
            return plain
        sums = plain.by_group @ (plain.mean - effects.mean) @ effects.whitener
        is_refuted = np.mean(sums**2 / plain.sizes[:, None], axis=0) > 1
        return GroupPosterior(
            effects.unbalanced(is_refuted), rows.values, rows.noise, groups
        )


def with_group_means(block: Block, trust: Array, typical_weights: Array) -> Block:
    """Append each feature's mean over the other rows of the group, where there is one."""
    assert block.keys is not None
    entries, labels = block.entries.to_dense(), block.keys["group"] + 1
    by_group, trust = summing(labels, labels.max() + 1), trust * (labels > 0)[:, None]
    sums, totals, counts = (
        (by_group @ own)[labels] - own for own in (trust * entries.values, trust, trust > 0)
    )
    is_known = counts > 0
    weights = is_known * typical_weights if entries.is_weighted else is_known
    means = share(sums, totals) * is_known
    wide = Dense(np.hstack([entries.values, means]), np.hstack([entries.weights, weights]))
    return replace(block, entries=wide, limits=None)


@stored("groups")
@dataclass(eq=False)
class Groups(Related):
    wide: RowModel  # of rows `with_group_means`
    n_groups: int  # in training

    def sets(self, keys: Array) -> Array:
        return keys["group"]

    def single_rows(self, block: Block, trust: Array) -> Conditional:
        return _GivenMeans(self, block, trust)

    def unseen(self, joint: Moments, single: Moments, shares: Array) -> Moments:
        found = joint.blended(single, shares / (1 + _MANY_GROUPS / self.n_groups))
        return found._replace(variances=np.maximum(found.variances, joint.variances))


class _GivenMeans(Conditional):
    """Rows under the wide model, or under the inner one if no other row informs them."""

    def __init__(self, model: Groups, block: Block, trust: Array) -> None:
        super().__init__(model, block)
        wide = with_group_means(block, trust, probabilistic_base(model).typical_weights)
        has_means = wide.counts > block.counts
        choices = (has_means, model.wide, wide), (~has_means, model.inner, block)
        self.parts = [
            (rows, InPieces(own, whole.take(rows)))
            for is_chosen, own, whole in choices
            if len(rows := np.flatnonzero(is_chosen))
        ]

    def _joined(self, results: list[Array]) -> Array:
        out = np.empty(self.block.shape)
        for (rows, _), result in zip(self.parts, results, strict=True):
            out[rows] = result[:, : out.shape[1]]
        return out

    def mean(self, at: Pattern | None = None) -> Array:
        return picked(self._joined([part.mean() for _, part in self.parts]), at)

    def std(self, at: Pattern | None = None) -> Array:
        return picked(self._joined([part.std() for _, part in self.parts]), at)

    def draw(self, random: RowRandom) -> Array:
        return self._joined([part.draw(random.take(rows)) for rows, part in self.parts])

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        tables = []
        for _, part in self.parts:
            own = groups if part.block.shape[1] == self.block.shape[1] else doubled(groups)
            table = np.zeros((2, *part.block.shape))
            table[:, part.block.entries.to_dense().observed] = part.left_out(own, True)
            tables.append(table)
        errors, stds = (
            self.block.listed(self._joined(list(own))) for own in zip(*tables, strict=True)
        )
        return LeftOut(errors, stds if with_std else None)


def doubled(columns: Array | None) -> Array | None:
    """Extend the column of each feature to the features of a wide row."""
    return None if columns is None else np.concatenate([columns, columns + columns[-1] + 1])
