"""The reduced objective: a function of the columns' factor alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._blocks.block import DENSE_SHARE, Block
from .._blocks.terms import NormalEquations
from .._caching import cached_property
from .._execution.executor import Blocks
from .._typing import Array
from . import sums
from .form import Form
from .rows import Solved, solve_rows, solve_rows_by_pattern

_EPSILONS: dict[type, float] = {t: float(np.finfo(t).eps) for t in (np.float32, np.float64)}
_ULPS = 30  # of error in each entry of an exact fit


@dataclass(eq=False)
class Data:
    """Standardised blocks. Their rows are the side that is solved for exactly."""

    rows: Blocks[Block]
    make_columns: Callable[[], Blocks[Block]]  # of the transpose; Dask data have none
    in_memory: bool
    column_intercept: Array  # (n_columns,)
    column_counts: Array  # of stored entries
    n_rows: int
    n_stored: int
    n_pairs: float  # pairs of stored entries that share a row
    density: float  # mean weight over all entries
    total: float  # the objective of a model that is zero
    has_zeros: bool
    is_weighted: bool
    dtype: type

    @property
    def n_columns(self) -> int:
        return len(self.column_intercept)

    @property
    def is_dense(self) -> bool:
        return self.n_stored > DENSE_SHARE * self.n_rows * self.n_columns

    @cached_property
    def columns(self) -> Blocks[Block]:
        return self.make_columns().persist()

    @cached_property
    def in_double(self) -> Data:
        if self.dtype == np.float64:
            return self
        rows = self.rows.map(Block.astype, np.float64).persist()
        single = self.make_columns

        def make_columns() -> Blocks[Block]:
            return single().map(Block.astype, np.float64)

        return replace(self, rows=rows, make_columns=make_columns, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Point:
    """A factor, with the rows solved for it."""

    factor: Array  # (n_columns, size): the loadings, and then any offsets
    objective: float
    row_gram: Array  # U'U, (width, width)
    solved: Blocks[Solved]
    equations: NormalEquations | None = None  # of the columns, if asked for


@dataclass(frozen=True)
class Problem:
    """Data, and the form of the model to fit to them."""

    data: Data
    form: Form

    def rank(self, factor: Array) -> int:
        return factor.shape[1] - self.form.column_offsets

    def extend(self, factor: Array) -> Array:
        return self.form.extend_columns(factor, self.data.column_intercept)

    @property
    def has_one_term(self) -> bool:
        return not self.data.has_zeros and self.form.missing_weight == 0

    @property
    def epsilon(self) -> float:
        return _EPSILONS[self.data.dtype]

    @property
    def negligible(self) -> float:
        """The objective of a fit that is exact to rounding."""
        if self.has_one_term:
            return (_ULPS * self.epsilon) ** 2 * self.data.total
        return self.epsilon * self.data.total  # sums of squares are subtracted

    def rounding(self, objective: float) -> float:
        """Bound the error in an objective. Gram matrices lose up to half the digits."""
        return self.epsilon**0.5 * objective + 100 * self.epsilon * self.data.total

    def at(self, factor: Array, *, roots: bool = False, equations: bool = False) -> Point:
        """Solve the rows. Later passes need ``roots`` for any curvature."""
        V = self.extend(factor)
        if roots and self.data.in_memory:
            solved = self.data.rows.map(solve_rows_by_pattern, self.form, V)
        else:
            solved = self.data.rows.map(solve_rows, self.form, V, roots)
        intercept = self.data.column_intercept if equations else None
        solved, ((objective, row_gram), column_sums) = solved.keep_and_sum(
            partial(_evaluate, column_intercept=intercept)
        )
        objective += (
            np.vdot(factor * self.form.column_penalty(self.rank(factor)), factor) / 2
        )
        objective = max(objective, 0.0) if math.isfinite(objective) else np.inf
        return Point(factor, objective, row_gram, solved, column_sums)

    def row_factor(self, point: Point) -> Array:
        """Collect ``U``. Not for Dask data."""
        shape = self.data.n_rows, len(point.row_gram)
        return point.solved.stack(shape, self.data.dtype, _row_factor)

    def solve_columns(self, row_factor: Array, intercept: Array) -> Array:
        """Return the best columns' factor for the rows'. Not for Dask data."""
        V = self.form.T.extend_columns(row_factor, intercept)
        V = V.astype(self.data.dtype, copy=False)
        solved = self.data.columns.map(solve_rows, self.form.T, V)
        shape = self.data.n_columns, V.shape[1]
        return solved.stack(shape, float, _row_factor)[:, :-1]


def _evaluate(
    solved: Solved, column_intercept: Array | None
) -> tuple[sums.Value, NormalEquations | None]:
    """Do in one pass what would read streamed data twice."""
    if column_intercept is None:
        return sums.value(solved), None
    return sums.value(solved), sums.column_equations(solved, column_intercept)


def _row_factor(solved: Solved) -> Array:
    return solved.U
