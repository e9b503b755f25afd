"""A collection of blocks, wherever they live, and the passes that run over it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._typing import Array
from .threads import Pool

Item = TypeVar("Item", covariant=True)
Out = TypeVar("Out")
Args = ParamSpec("Args")


class Blocks(Protocol[Item]):
    """What solvers see of the data. ``function`` gets a block, and then ``args``."""

    @property
    def n_threads(self) -> int:
        """The threads that the caller may use between passes."""

    def map(
        self,
        function: Callable[Concatenate[Item, Args], Out],
        *args: Args.args,
        **kwargs: Args.kwargs,
    ) -> Blocks[Out]:
        """Add a step that runs in each later pass."""

    def persist(self) -> Blocks[Item]:
        """Run the steps once and keep the results, unless the data are streamed."""

    def keep_and_sum(self, function: Callable[[Item], Out]) -> tuple[Blocks[Item], Out]:
        """Sum, and in the same pass keep the blocks if the data are in memory."""

    def sum(
        self,
        function: Callable[Concatenate[Item, Args], Out],
        *args: Args.args,
        **kwargs: Args.kwargs,
    ) -> Out:
        """Add up the results, field by field if they are tuples."""

    def stack(
        self,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        function: Callable[Concatenate[Item, Args], Array],
        *args: Args.args,
        **kwargs: Args.kwargs,
    ) -> Array:
        """Join the results, which have one row for each row of a block."""


class Step(NamedTuple):
    function: Callable[..., object]
    args: tuple[object, ...]
    kwargs: Mapping[str, object]


def run_steps(steps: Sequence[Step], block: object) -> Any:
    with np.errstate(over="ignore"):  # as in `threads`; other threads do not inherit it
        for function, args, kwargs in steps:
            block = function(block, *args, **kwargs)
    return block


def add(left: Any, right: Any) -> Any:
    """Add two results of a pass. Tuples add field by field, and None stays None."""
    if isinstance(left, tuple):
        return getattr(type(left), "_make", tuple)(map(add, left, right))
    return None if left is None else left + right


@dataclass(frozen=True)
class LocalBlocks:
    """`Blocks` in this process: held in memory, or read anew in each pass."""

    items: Sequence[object]
    pool: Pool
    in_memory: bool
    steps: tuple[Step, ...] = ()

    @property
    def n_threads(self) -> int:
        return self.pool.n_threads

    def _results(self, *last: Step) -> Iterator:
        return self.pool.map(partial(run_steps, self.steps + last), self.items)

    def map(self, function: Callable, *args: object, **kwargs: object) -> LocalBlocks:
        steps = (*self.steps, Step(function, args, kwargs))
        return LocalBlocks(self.items, self.pool, self.in_memory, steps)

    def persist(self) -> LocalBlocks:
        if not self.in_memory:
            return self
        return LocalBlocks(list(self._results()), self.pool, True)

    def keep_and_sum(self, function: Callable[..., Out]) -> tuple[LocalBlocks, Out]:
        if not self.in_memory:
            return self, self.sum(function)
        kept, total = self.sum(lambda block: ([block], function(block)))
        return LocalBlocks(kept, self.pool, True), total

    def sum(self, function: Callable[..., Out], *args: object, **kwargs: object) -> Out:
        last = Step(function, args, kwargs)
        if len(self.items) == 1:
            return run_steps((*self.steps, last), self.items[0])
        return reduce(add, self._results(last))

    def stack(
        self,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        function: Callable,
        *args: object,
        **kwargs: object,
    ) -> Array:
        out, start = np.empty(shape, dtype), 0
        if self.n_threads > 1:  # the first touch of new memory is slow, so share it out
            list(
                self.pool.map(
                    lambda part: part.fill(0), np.array_split(out, len(self.items))
                )
            )
        for rows in self._results(Step(function, args, kwargs)):
            out[start : start + len(rows)] = rows
            start += len(rows)
        return out
