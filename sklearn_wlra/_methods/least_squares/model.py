"""The fitted least-squares model, which solves new rows just as the fit did.

Without entry i the residual is ``r_i / (1 - h_i)``, where ``h_i = w_i a_i' G^-1 a_i`` is
its leverage. As that nears 1 the entry alone determines some direction and the formula
fails, so such rows are solved again.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._blocks.block import Block
from ..._caching import cached_property
from ..._kernels.products import whiten_entries
from ..._model.linear import LinearConditional, LinearModel
from ..._model.protocol import LeftOut
from ..._objective.rows import solve_rows
from ..._storing import stored
from ..._typing import Array

_LEAST_FREEDOM = 1e-5  # of 1 - h


@stored("least_squares")
@dataclass(eq=False)
class LeastSquaresModel(LinearModel):
    def condition(self, block: Block) -> LinearConditional:
        return _Solution(self, block)

    def short_row_warning(self) -> tuple[int, str]:
        return 0 if self.is_penalised else self.V.shape[1] - 1, "the minimum-norm solution"


class _Solution(LinearConditional):
    @cached_property
    def U(self) -> Array:
        return solve_rows(self.block, self.model.form, self.model.V).U

    def _left_out_singly(self, with_std: bool) -> LeftOut:
        V, form, entries = self.model.V, self.model.form, self.entries
        solved = solve_rows(self.block, form, V, with_roots=True)
        rows = entries.pattern.indptr, entries.pattern.indices, solved.roots
        whitened = whiten_entries(*rows, V)
        leverage = np.einsum("ij,ij->i", whitened, whitened)
        residuals = entries.residuals(solved.U, V)
        if form.missing_weight > 0:  # a missing entry is pulled: another update of rank 1
            core = V * (np.arange(V.shape[1]) < form.rank(V))
            pulled = whiten_entries(*rows, core)
            overlap = np.einsum("ij,ij->i", whitened, pulled)
            gain = overlap / (
                1 / form.missing_weight + np.einsum("ij,ij->i", pulled, pulled)
            )
            leverage -= gain * overlap
            residuals += gain * entries.products(solved.U, core)
        freedom = 1 - entries.weigh(leverage)
        errors = residuals / np.maximum(freedom, _LEAST_FREEDOM)
        if len(hard := np.flatnonzero(freedom < _LEAST_FREEDOM)):
            errors[hard] = self._by_hiding(hard, None, False).errors
        return LeftOut(errors)
