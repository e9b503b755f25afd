"""Bases whose entries are ``u'v``: a row's unknowns times its feature's loadings."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from .._blocks.block import DENSE_ENTRIES, Block
from .._blocks.matrices import Pattern
from .._kernels.products import entry_products
from .._objective.form import Form
from .._storing import stored
from .._typing import Array
from .protocol import Conditional, RowModel

stored("form")(Form)


@dataclass(eq=False)
class LinearModel(RowModel):
    V: Array  # (n_features, width), as `Form` describes; the offsets are in the units
    form: Form
    to_scores: Array  # from a row's unknowns to its standardised scores

    def __post_init__(self) -> None:
        self.V = np.array(self.V)  # a read-only array would compile kernels again

    @property
    def rank(self) -> int:
        return self.form.rank(self.V)

    @property
    def is_penalised(self) -> bool:
        return self.form.alpha > 0 or self.form.missing_weight > 0

    @abstractmethod
    def condition(self, block: Block) -> LinearConditional: ...

    def most_rows(self, has_zeros: bool) -> int:
        return max(16, 4 * DENSE_ENTRIES // self.V.shape[1] ** 2)  # bounds the rows' roots


class LinearConditional(Conditional):
    model: LinearModel

    @property
    @abstractmethod
    def U(self) -> Array:
        """The rows' unknowns and their intercepts, (n_rows, width)."""

    def mean(self, at: Pattern | None = None) -> Array:
        return products(self.U, self.model.V, at)

    def scores(self) -> Array:
        return self.U[:, :-1] @ self.model.to_scores


def linear_base(model: RowModel) -> LinearModel:
    assert isinstance(model.base, LinearModel)
    return model.base


def products(left: Array, right: Array, at: Pattern | None) -> Array:
    """Return ``left @ right.T``, or those of its elements."""
    if at is None:
        return left @ right.T
    return entry_products(at.indptr, at.indices, left, right)
