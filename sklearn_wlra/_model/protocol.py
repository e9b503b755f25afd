"""What every fitted model is: a distribution of a row, given the entries that are there.

Models nest. A *base* solves a row. A *likelihood* turns each entry into a value and a
weight, and hands that weighted problem to the model inside it. A *refinement* improves the
gaps of the model inside it. Each is a dataclass of plain arrays, and is stored as such.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from .._blocks.block import DENSE_ENTRIES, Block, spans
from .._blocks.matrices import Pattern
from .._blocks.ranges import OrdinaryRange
from .._blocks.terms import Sparse
from .._caching import cached_property
from .._typing import Array
from .random import RowRandom

Kind = TypeVar("Kind")
Self = TypeVar("Self", bound="Wrapper")


class LeftOut(NamedTuple):
    """Of observed entries, row after row, each as the others in its row predict it."""

    errors: Array  # the entry less its prediction
    stds: Array | None = None  # if they were asked for


class Doubt(NamedTuple):
    """A reason to warn about some features."""

    message: str  # with "{features}" in the place of their names
    features: Array


class RowModel(ABC):
    """A fitted model."""

    @abstractmethod
    def condition(self, block: Block) -> Conditional:
        """Return the distribution of these rows. Work is put off until it is needed."""

    @abstractmethod
    def most_rows(self, has_zeros: bool) -> int:
        """Bound the size of a block, which may have unstored zeros."""

    @property
    def base(self) -> RowModel:
        return self

    @property
    def joins_rows(self) -> bool:
        """Whether rows inform each other. If so, a block holds all the rows of a call."""
        return False

    def with_base(self, base: RowModel) -> RowModel:
        return base

    def find(self, kind: type[Kind]) -> Kind | None:
        """Return the outermost of the nested models that is of this kind."""
        return self if isinstance(self, kind) else None

    def widened(self, ordinary: OrdinaryRange) -> OrdinaryRange:
        """Add the values that this model expects, though they are far from the mean."""
        return ordinary

    def short_row_warning(self) -> tuple[int, str]:
        """Return how many entries determine a row, and what is said of shorter rows."""
        return 0, ""


@dataclass(eq=False)
class Wrapper(RowModel):
    """A model around another."""

    inner: RowModel

    def most_rows(self, has_zeros: bool) -> int:
        return self.inner.most_rows(has_zeros)

    @property
    def base(self) -> RowModel:
        return self.inner.base

    @property
    def joins_rows(self) -> bool:
        return self.inner.joins_rows

    def widened(self, ordinary: OrdinaryRange) -> OrdinaryRange:
        return self.inner.widened(ordinary)

    def with_base(self: Self, base: RowModel) -> Self:
        return replace(self, inner=self.inner.with_base(base))

    def find(self, kind: type[Kind]) -> Kind | None:
        return super().find(kind) or self.inner.find(kind)


class Conditional(ABC):
    """The distribution of every entry of some rows, observed or not.

    ``at`` asks for some positions alone. Without it, results have the block's shape.
    ``groups`` numbers the features, in rising order. A group is left out as a whole.
    """

    def __init__(self, model: RowModel, block: Block) -> None:
        self.model, self.block = model, block

    @abstractmethod
    def mean(self, at: Pattern | None = None) -> Array: ...

    def std(self, at: Pattern | None = None) -> Array:
        """Return that of a measurement: at its weight, or else the typical one."""
        raise NotImplementedError

    def draw(self, random: RowRandom) -> Array:
        """Draw each row's gaps jointly. The other entries of the result mean nothing."""
        raise NotImplementedError

    @cached_property
    def entries(self) -> Sparse:
        """The observed entries, row after row. Unstored zeros are not among them."""
        return self.block.entries.to_sparse()

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        """Predict each observed entry from the rest of its row."""
        found, columns = self._left_out_singly(with_std), self.entries.pattern.indices
        if found is None:
            return self._by_hiding(np.arange(len(columns)), groups, with_std)
        if groups is not None:
            chosen = np.flatnonzero(np.bincount(groups)[groups[columns]] > 1)
            overwrite(found, chosen, self._by_hiding(chosen, groups, with_std))
        return found

    def log_densities(self, groups: Array | None = None) -> Array:
        """Return that of each observed entry, given the rest of its row."""
        errors, stds = self.left_out(groups, with_std=True)
        assert stds is not None
        return -(np.square(errors / stds) + np.log(2 * np.pi)) / 2 - np.log(stds)

    def log_masses(self) -> Array:
        """Return the log chance that each gap lies within its limits, as it is known to."""
        return np.zeros(self.block.shape)

    def doubts(self) -> Iterator[Doubt]:
        yield from ()

    def find(self, kind: type[Kind]) -> Kind:
        """Return the outermost of the nested distributions that is of this kind."""
        assert isinstance(self, kind)
        return self

    def _left_out_singly(self, with_std: bool) -> LeftOut | None:
        """Leave out each entry on its own, if there is a formula for that."""
        return None

    def _by_hiding(self, chosen: Array, groups: Array | None, with_std: bool) -> LeftOut:
        """Condition anew on copies of the rows, each without one of the chosen entries."""
        entries, n_features = self.entries, self.block.shape[1]
        groups = np.arange(n_features) if groups is None else groups
        rows, columns = (
            entries.pattern.row_numbers()[chosen],
            entries.pattern.indices[chosen],
        )
        starts = np.flatnonzero(np.diff(rows * n_features + groups[columns], prepend=-1))
        ends = np.append(starts[1:], len(chosen))
        found = LeftOut(entries.values[chosen], np.empty(len(chosen)) if with_std else None)
        step = min(self.model.most_rows(False), DENSE_ENTRIES // n_features)
        for first, last in spans(len(starts), step) if len(starts) else []:
            cases, own = starts[first:last], slice(starts[first], ends[last - 1])
            copies = entries.take(rows[cases])
            is_kept = groups[copies.pattern.indices] != copies.by_row(
                groups[columns[cases]]
            )
            block = replace(self.block.take(rows[cases]), entries=copies.select(is_kept))
            conditional = self.model.condition(block.compact())
            at = Pattern.from_counts(ends[first:last] - cases, columns[own], n_features)
            if found.stds is not None:
                found.stds[own] = conditional.std(at)
            found.errors[own] -= conditional.mean(at)
        return found


class Wrapped(Conditional):
    """The distribution under a `Wrapper`. It answers as the inner one does, by default."""

    def __init__(
        self, model: Wrapper, block: Block, inner_block: Block | None = None
    ) -> None:
        super().__init__(model, block)
        self.inner = model.inner.condition(block if inner_block is None else inner_block)

    def mean(self, at: Pattern | None = None) -> Array:
        return self.inner.mean(at)

    def std(self, at: Pattern | None = None) -> Array:
        return self.inner.std(at)

    def draw(self, random: RowRandom) -> Array:
        return self.inner.draw(random)

    def log_masses(self) -> Array:
        return self.inner.log_masses()

    def doubts(self) -> Iterator[Doubt]:
        return self.inner.doubts()

    def find(self, kind: type[Kind]) -> Kind:
        return self if isinstance(self, kind) else self.inner.find(kind)


class Filtered(Wrapped):
    """The distribution under a likelihood that gives some entries a weight of zero."""

    def __init__(self, model: Wrapper, block: Block, is_dropped: Array | None) -> None:
        """``is_dropped`` is shaped like the block's stored values, if any are dropped."""
        rest = block if is_dropped is None else block.without(is_dropped).compact()
        super().__init__(model, block, rest)
        self.is_dropped = None if is_dropped is None else block.listed(is_dropped)

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        if self.is_dropped is None:
            return self.inner.left_out(groups, with_std)
        size, dropped = len(self.is_dropped), self.entries.select(self.is_dropped)
        found = LeftOut(np.empty(size), np.empty(size) if with_std else None)
        overwrite(found, ~self.is_dropped, self.inner.left_out(groups, with_std))
        stds = self.inner.std(dropped.pattern) if with_std else None
        errors = dropped.values - self.inner.mean(dropped.pattern)
        overwrite(found, self.is_dropped, LeftOut(errors, stds))
        return found


def overwrite(whole: LeftOut, where: Array, part: LeftOut) -> None:
    whole.errors[where] = part.errors
    if whole.stds is not None:
        whole.stds[where] = part.stds


def columns_of(at: Pattern | None) -> Array | slice:
    """Return what spreads one value for each feature over a result."""
    return slice(None) if at is None else at.indices


def picked(values: Array, at: Pattern | None) -> Array:
    return values if at is None else values[at.row_numbers(), at.indices]
