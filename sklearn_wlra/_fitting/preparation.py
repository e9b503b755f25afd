"""Summarising the observations, and laying them out for the solvers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._blocks.block import Block, rows_per_block
from .._blocks.ranges import Ranges, column_ranges
from .._blocks.summary import Summary, column_counts, summarise
from .._blocks.units import Units, standardise
from .._caching import cached_property
from .._data.observations import Observations
from .._execution.executor import Blocks
from .._execution.threads import Pool
from .._floats import TRAINING_LIMIT
from .._objective.problem import Data, Problem
from .._typing import Array
from .scaling import Scaling, choose_scaling, equilibrated, mean_squares
from .settings import Settings

# Below this, single precision would save less time than compiling its kernels takes.
_FEWEST_SINGLE_ENTRIES = 100_000
_USUAL_RANK = 48  # that a variational fit reaches, for sizing its blocks


@dataclass(eq=False)
class Prepared:
    """Observations with their statistics and units."""

    observations: Observations
    settings: Settings
    pool: Pool
    summary: Summary
    scaling: Scaling
    solver_units: Units  # they may differ from the model's in each spread

    @property
    def has_closed_form(self) -> bool:
        settings = self.settings
        return (
            self.summary.is_complete
            and not self.observations.is_weighted
            and settings.center != "both"
            and settings.solver == "auto"
            and settings.is_least_squares
        )

    @property
    def transposed(self) -> bool:
        """Whether the solvers' rows are features: the longer side is solved exactly."""
        n_samples, n_features = self.observations.shape
        may_flip = self.settings.is_least_squares and not self.observations.is_lazy
        return may_flip and n_features > n_samples

    @property
    def stretch(self) -> Array:
        """What takes each feature's loadings from the model's units to the solver's."""
        return self.scaling.units.spread / self.solver_units.spread

    def varied(self, **changes: Any) -> Prepared:
        """Change the rank or the penalty, and share the blocks."""
        other = replace(self, settings=replace(self.settings, **changes))
        other.data = self.data
        return other

    @property
    def _has_zeros(self) -> bool:
        return self.summary.n_stored < self.summary.n_observed

    @property
    def _dtype(self) -> type:
        settings = self.settings
        needs_double = (
            self.summary.n_stored < _FEWEST_SINGLE_ENTRIES
            or not settings.is_least_squares
            or settings.missing_weight > 0
            or self.observations.table.unstored_are_zeros
            or self.has_closed_form
        )
        return np.float64 if needs_double else self.observations.dtype

    def blocks(
        self, observations: Observations, transposed: bool
    ) -> Callable[[], Blocks[Block]]:
        """Return a maker of the solvers' blocks, for these or for held-out entries."""
        most_rows = None
        if self.settings.is_variational:
            n_features = observations.shape[1]
            rank = self.settings.rank or min(n_features, _USUAL_RANK)
            most_rows = rows_per_block(n_features, rank + 1)
        # The maker must not refer to self: in a cycle, the blocks would outlive the fit.
        pool, units, dtype = self.pool, self.solver_units, self._dtype

        def make() -> Blocks[Block]:
            intercept = _sample_intercept(observations) if transposed else None
            raw = observations.blocks(pool, transposed=transposed, most_rows=most_rows)
            blocks = raw.map(
                standardise, units, observations.is_weighted, TRAINING_LIMIT, intercept
            )
            return blocks.map(Block.astype, dtype)

        return make

    @cached_property
    def ranges(self) -> Ranges:
        return self.observations.blocks(self.pool).sum(column_ranges)

    @cached_property
    def data(self) -> Data:
        observations, summary, flip = self.observations, self.summary, self.transposed
        units, statistics = self.solver_units, summary.statistics
        n_samples, n_features = observations.shape
        rows = self.blocks(observations, flip)()
        if flip:
            n_pairs = np.square(summary.feature_counts, dtype=float).sum() / 2
        else:
            n_pairs = summary.row_lengths @ np.arange(n_features + 1.0) ** 2 / 2
        totals = self.scaling.weight_totals(statistics, units)
        counts = summary.feature_counts
        if flip and not self.has_closed_form:  # the summary does not count each sample
            rows, counts = rows.keep_and_sum(column_counts)
        elif not self.has_closed_form:
            rows = rows.persist()
        return Data(
            rows=rows,
            column_counts=counts,
            make_columns=self.blocks(observations, not flip),
            in_memory=observations.in_memory,
            column_intercept=_sample_intercept(observations)
            if flip
            else np.ones(n_features),
            n_rows=n_features if flip else n_samples,
            n_stored=summary.n_stored,
            n_pairs=float(n_pairs),
            density=totals.sum() / (summary.total_sample_weight * n_features),
            total=totals @ mean_squares(statistics, units) / 2,
            has_zeros=self._has_zeros,
            is_weighted=observations.is_weighted,
            dtype=self._dtype,
        )

    @cached_property
    def samples(self) -> Blocks[Block]:
        """The samples in the model's units."""
        if not self.transposed and self.solver_units is self.scaling.units:
            return self.data.rows
        raw = self.observations.blocks(self.pool)
        return raw.map(
            standardise, self.scaling.units, self.scaling.weighted, TRAINING_LIMIT
        )

    def problem(self, alpha: float) -> Problem:
        settings = self.settings
        form = self.scaling.form(alpha, settings.missing_weight, settings.center)
        return Problem(self.data, form.T if self.transposed else form)


def _sample_intercept(observations: Observations) -> Array:
    sample_weight = observations.table.sample_weight
    return (
        np.ones(observations.shape[0]) if sample_weight is None else np.sqrt(sample_weight)
    )


def summary_of(observations: Observations, pool: Pool) -> Summary:
    summary = observations.blocks(pool).sum(summarise)
    if summary.n_observed == 0:
        raise ValueError(
            "X has no observed entry: all are missing or have a weight of zero. Check "
            "the weights, and how missing values are marked."
        )
    if not np.isfinite(summary.statistics.weight.sum()):
        raise ValueError("The sum of the weights overflows. Divide them by a constant.")
    return summary


def prepare(
    observations: Observations, settings: Settings, pool: Pool, equilibrate: bool = True
) -> Prepared:
    return prepared_from(
        summary_of(observations, pool), observations, settings, pool, equilibrate
    )


def prepared_from(
    summary: Summary,
    observations: Observations,
    settings: Settings,
    pool: Pool,
    equilibrate: bool = True,
) -> Prepared:
    scaling = choose_scaling(summary.statistics, settings, observations.is_weighted)
    units = scaling.units
    if (
        equilibrate
        and scaling.weighted
        and settings.is_unpenalised
        and settings.center != "both"
    ):
        units = equilibrated(scaling, summary.statistics)
    return Prepared(observations, settings, pool, summary, scaling, units)
