"""Running a model over all the blocks of some observations."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._blocks.block import DENSE_ENTRIES, Block
from .._data.observations import Observations
from .._execution.executor import Blocks
from .._execution.threads import Pool
from .._floats import saturated
from .._memory import require_dense_result
from .._methods.levels.model import Levels
from .._methods.principal import model as principal
from .._methods.robust import model as outliers
from .._methods.variational.rows import rows_per_block
from .._typing import Array
from . import predictions
from .filling import Filling, imputation, likeliest
from .model import Model, Predictor
from .scoring import error_sums, mean_squared_error

_NOTHING_TO_SCORE = "X has no observed entry, so there is nothing to score."
_LOCAL_ROWS = 1024  # a row is dear with local models, so threads can share even few


@dataclass(frozen=True)
class Query:
    """A model and the rows that it is asked about."""

    model: Model
    observations: Observations
    pool: Pool
    report_wild: Callable[[Array], None] = lambda features: None

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self.model, self.observations.is_weighted, self.report_wild)

    def _blocks(self, dense: bool) -> Blocks[Block]:
        n_features, width = self.model.V.shape
        most_rows = max(16, 4 * DENSE_ENTRIES // width**2)  # bounds the rows' roots
        if self.model.covariance is not None:
            most_rows = rows_per_block(1, width)
        if dense or (self.model.outliers and self.observations.table.unstored_are_zeros):
            most_rows = min(most_rows, max(1, DENSE_ENTRIES // n_features))
        if self.model.local is not None:
            most_rows = min(most_rows, _LOCAL_ROWS)
        return self.observations.blocks(self.pool, most_rows=most_rows)

    def _stack(
        self, width: int, dense: bool, function: Callable[[Block, Predictor], Array]
    ) -> Array:
        shape, dtype = (self.observations.shape[0], width), self.observations.dtype
        if not self.observations.is_lazy:
            require_dense_result(shape, dtype)
        results = self._blocks(dense).map(function, self._predictor)
        return results.stack(shape, dtype, _representable, dtype)

    def log_likelihoods(self, variances: Array) -> Array:
        shape = (self.observations.shape[0],)
        blocks = self._blocks(True)
        return blocks.stack(
            shape, float, principal.log_likelihoods, self._predictor, variances
        )

    def scores(self) -> Array:
        if self.model.principal is not None:
            return self._stack(
                len(self.model.principal.variances), False, principal.projections
            )
        return self._stack(self.model.to_scores.shape[1], False, predictions.scores)

    def reconstruction(self) -> Array:
        return self._stack(len(self.model.V), True, predictions.reconstruction)

    def likeliest(self, levels: Sequence[Levels]) -> Array:
        return self._stack(len(self.model.V), True, partial(likeliest, levels=levels))

    def deviations(self) -> Array:
        return self._stack(len(self.model.V), True, predictions.deviations)

    def imputation(self, filling: Filling, width: int) -> Array:
        return self._stack(width, True, partial(imputation, filling=filling))

    def at_entries(self, rows: Array, features: Array, with_std: bool) -> Array:
        """Return the values in a first row, and their deviations in a second."""
        order = np.argsort(rows, kind="stable")
        job = self._predictor, rows[order], features[order], with_std
        pieces = self._blocks(self.model.local is not None).sum(
            predictions.at_entries, *job
        )
        out: Array = np.empty((1 + with_std, len(rows)), self.observations.dtype)
        if pieces:
            out[:, order] = _representable(np.hstack(pieces), self.observations.dtype)
        return out

    def outlier_probabilities(self) -> Array:
        shape, dtype = self.observations.shape, self.observations.dtype
        if not self.observations.is_lazy:
            require_dense_result(shape, dtype)
        return self._blocks(True).stack(
            shape, dtype, outliers.probabilities, self._predictor
        )

    def residual_histogram(self) -> Array:
        return self._blocks(False).sum(outliers.residual_histogram, self._predictor)

    def score(self) -> float:
        model, observations = self.model, self.observations
        blocks = self._blocks(
            observations.table.unstored_are_zeros or model.groups is not None
        )
        if model.outliers is not None:
            total, count = blocks.sum(outliers.log_density_sums, self._predictor)
            if not count:
                raise ValueError(_NOTHING_TO_SCORE)
            return float(total / count)
        errors, weights = blocks.sum(error_sums, self._predictor)
        if not weights.any():
            raise ValueError(_NOTHING_TO_SCORE)
        return -mean_squared_error(
            errors.sum(), weights, model.units, model.unit, observations.is_weighted
        )

    def warn_of_short_rows(self) -> None:
        model = self.model
        if model.is_regularised or self.observations.is_lazy:
            return
        needed = model.V.shape[1] - 1
        if count := self._blocks(False).sum(_count_short_rows, needed):
            warnings.warn(
                f"{count} rows have fewer observed entries than the {needed} scores "
                "that they must determine, so they get "
                + (
                    "the minimum-norm solution"
                    if model.threshold is None
                    else "one of many"
                )
                + ". Set alpha > 0.",
                stacklevel=2,
            )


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
