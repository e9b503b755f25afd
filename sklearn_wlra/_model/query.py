"""Running a model over all the blocks of some observations."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller

import numpy as np

from .._blocks.block import DENSE_ENTRIES, Block
from .._blocks.matrices import Pattern
from .._data.observations import Observations
from .._execution.executor import Blocks, LocalBlocks
from .._execution.threads import Pool
from .._floats import saturated
from .._memory import require_dense_result
from .._typing import Array
from .filling import Categorical, Filling, imputation, point_estimates
from .protocol import Conditional, Doubt, RowModel, Wrapper
from .scoring import (
    error_sums,
    feature_log_likelihoods,
    log_density_sums,
    mean_squared_error,
)
from .standardised import Standardised

_NOTHING_TO_SCORE = "X has no observed entry, so there is nothing to score."


@dataclass(eq=False)
class _Reporting(Wrapper):
    """Passes on the doubts about every block that it is conditioned on."""

    report: Callable[[Doubt], None]

    def condition(self, block: Block) -> Conditional:
        conditional = self.inner.condition(block)
        for doubt in conditional.doubts():
            self.report(doubt)
        return conditional


@dataclass(frozen=True)
class Query:
    """A model and the rows that it is asked about."""

    model: Standardised
    observations: Observations
    pool: Pool
    report: Callable[[Doubt], None] = lambda doubt: None

    @property
    def _rows(self) -> RowModel:
        return _Reporting(self.model, self.report)

    def blocks(self, dense: bool) -> Blocks[Block]:
        """Return raw blocks that suit the model, and dense results if those are wanted."""
        table, n_features = self.observations.table, self.observations.shape[1]
        if self.model.joins_rows:
            return LocalBlocks([self.observations.whole()], self.pool, True)
        most_rows = self.model.most_rows(table.unstored_are_zeros)
        if dense:
            most_rows = min(most_rows, max(1, DENSE_ENTRIES // n_features))
        return self.observations.blocks(self.pool, most_rows=most_rows)

    def conditionals(self, dense: bool = False) -> Blocks[Conditional]:
        return self.blocks(dense).map(self._rows.condition)

    def stack(self, results: Blocks[Array], width: int, has_gaps: bool = False) -> Array:
        """Join the blocks' results, in the precision of the data."""
        shape, dtype = (self.observations.shape[0], width), self.observations.dtype
        if not self.observations.is_lazy:
            require_dense_result(shape, dtype)
        return results.stack(shape, dtype, saturated if has_gaps else _representable, dtype)

    def entrywise(
        self, function: Callable[[Conditional], Array], has_gaps: bool = False
    ) -> Array:
        """Return a result in the shape of the data."""
        results = self.conditionals(dense=True).map(function)
        return self.stack(results, self.observations.shape[1], has_gaps)

    def reconstruction(self, levels: Sequence[Categorical] = ()) -> Array:
        return self.entrywise(partial(point_estimates, levels=levels))

    def deviations(self) -> Array:
        return self.entrywise(methodcaller("std"))

    def imputation(self, filling: Filling, width: int) -> Array:
        return self.stack(
            self.blocks(True).map(imputation, self._rows, filling, self.report), width
        )

    def at_entries(self, rows: Array, features: Array, with_std: bool) -> Array:
        """Return the values in a first row, and their deviations in a second."""
        order = np.argsort(rows, kind="stable")
        job = self._rows, rows[order], features[order], with_std
        pieces = self.blocks(False).sum(_at_entries, *job)
        out: Array = np.empty((1 + with_std, len(rows)), self.observations.dtype)
        if pieces:
            out[:, order] = _representable(np.hstack(pieces), self.observations.dtype)
        return out

    def _scored_blocks(self) -> Blocks[Block]:
        return self.blocks(self.observations.table.unstored_are_zeros)

    def squared_error(self, groups: Array | None = None) -> float:
        """Return the weighted mean of the squared leave-one-out errors."""
        units, unit = self.model.units, self.model.unit
        sums = self._scored_blocks().sum(error_sums, self._rows, units, groups)
        errors, weights = sums
        if not weights.any():
            raise ValueError(_NOTHING_TO_SCORE)
        is_weighted = self.observations.is_weighted
        return mean_squared_error(errors.sum(), weights, units, unit, is_weighted)

    def log_density(self, groups: Array | None = None) -> float:
        """Return the mean of the leave-one-out log densities."""
        total, count = self._scored_blocks().sum(log_density_sums, self._rows, groups)
        if not count:
            raise ValueError(_NOTHING_TO_SCORE)
        return float(total / count)

    def feature_log_likelihoods(self) -> Array:
        """Return each feature's sum of left-out log likelihoods, above their counts."""
        return self._scored_blocks().sum(feature_log_likelihoods, self.model)

    def warn_of_short_rows(self) -> None:
        needed, fate = self.model.base.short_row_warning()
        if not needed or self.observations.is_lazy:
            return
        if count := self.blocks(False).sum(_count_short_rows, needed):
            warnings.warn(
                f"{count} rows have fewer observed entries than the {needed} scores that "
                f"they must determine, so they get {fate}. Set alpha > 0.",
                stacklevel=2,
            )


def _at_entries(
    raw: Block, model: RowModel, rows: Array, features: Array, with_std: bool
) -> list[Array]:
    """Return values, and deviations below them, at those sorted ``rows`` in the block."""
    span = slice(*np.searchsorted(rows, [raw.start, raw.span.stop]))
    if span.start == span.stop:
        return []
    counts = np.bincount(rows[span] - raw.start, minlength=raw.shape[0])
    needed = np.flatnonzero(counts | model.joins_rows)
    at = Pattern.from_counts(counts[needed], features[span], raw.shape[1])
    conditional = model.condition(raw.take(needed))
    stds = [conditional.std(at)] if with_std else []
    return [np.stack([conditional.mean(at), *stds])]


def _count_short_rows(raw: Block, needed: int) -> int:
    return int(np.count_nonzero((raw.counts > 0) & (raw.counts < needed)))


def _representable(values: Array, dtype: type) -> Array:
    """Hold results at the ends of the range of ``dtype``, rather than overflow."""
    if np.isnan(values).any():
        raise ValueError(
            "X or weights are too far out of the range of the training data to compute "
            "with. Check their units."
        )
    return saturated(values, dtype)
