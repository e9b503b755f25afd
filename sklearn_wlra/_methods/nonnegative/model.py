"""The fitted non-negative model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._blocks.block import Block
from ..._caching import cached_property
from ..._model.linear import LinearConditional, LinearModel
from ..._model.protocol import LeftOut
from ..._storing import stored
from ..._typing import Array
from .rows import left_out_errors, solve_rows


@stored("nonnegative")
@dataclass(eq=False)
class NonNegativeModel(LinearModel):
    threshold: float  # of Huber's loss, or infinity

    def condition(self, block: Block) -> LinearConditional:
        return _Solution(self, block)

    def short_row_warning(self) -> tuple[int, str]:
        return 0 if self.is_penalised else self.rank, "one of many"


class _Solution(LinearConditional):
    model: NonNegativeModel

    @cached_property
    def U(self) -> Array:
        model = self.model
        return solve_rows(self.block, model.form, model.V, model.threshold).U

    def _left_out_singly(self, with_std: bool) -> LeftOut:
        block, model = self.block, self.model
        if model.threshold < np.inf:  # the weights of Huber's loss stay as they are
            block = solve_rows(block, model.form, model.V, model.threshold).block
        return LeftOut(
            left_out_errors(block, block.entries.to_sparse(), model.form, model.V)
        )
