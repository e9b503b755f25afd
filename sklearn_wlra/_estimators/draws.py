"""What the imputer learns for its levels and its draws, beside the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._blocks.block import DENSE_ENTRIES, Block
from .._data.sampling import sample_rows
from .._data.schema import LevelSet, Schema
from .._fitting.preparation import Prepared
from .._methods.augmentation.fit import fit_posterior, resampled
from .._methods.augmentation.margins import Mapped, QuantileMap, fit_maps
from .._methods.augmentation.model import Positive
from .._methods.augmentation.posterior import Posterior, with_drawn_base
from .._methods.levels.fit import fit_thresholds
from .._methods.levels.model import Levels
from .._methods.levels.thresholds import Thresholds
from .._methods.log_scale.model import LogScale
from .._model.drawing import Drawing
from .._model.filling import Filling
from .._model.identities import Identities, find_identities
from .._model.probabilistic import ProbabilisticConditional, probabilistic_base
from .._model.standardised import Standardised
from .._storing import stored
from .._typing import Array

_FEWEST_WHOLE = 30  # entries; fewer could be whole by chance
_SAMPLE_ROWS, _MOST_IDENTITY_FEATURES = 2000, 500
_LEAST_TRUST = 0.01  # of the typical weight, for an entry to show its feature's shape


@stored("draws")
@dataclass(frozen=True)
class Draws:
    """As it is by default, draws keep the fitted parameters and may be any numbers."""

    is_whole: Array | None = None
    lesser: Array | None = None  # of the two whole numbers that a feature holds, or NaN
    fill_thresholds: list[Thresholds] = field(default_factory=list)
    # The rest is learned only with sample_posterior=True.
    identities: Identities | None = None
    posterior: Posterior | None = None
    draw_thresholds: list[Thresholds] = field(default_factory=list)
    maps: list[QuantileMap] = field(default_factory=list)

    @classmethod
    def of_values(cls, prepared: Prepared, schema: Schema, samples: bool) -> Draws:
        """Note which values are possible. The rows are in the caller's units."""
        ranges = prepared.ranges
        is_number = schema.is_number & (ranges.highest > ranges.lowest)
        statistics, summary = prepared.summary.statistics, prepared.summary
        is_whole = ranges.is_whole & is_number
        is_whole &= np.maximum(summary.feature_counts, statistics.mass) >= _FEWEST_WHOLE
        lesser = np.where(
            is_whole & (ranges.highest == ranges.lowest + 1), ranges.lowest, np.nan
        )
        identities = None
        if samples and len(is_number) <= _MOST_IDENTITY_FEATURES:
            rows = sample_rows(prepared.observations, summary, _SAMPLE_ROWS, prepared.pool)
            identities = find_identities(rows.table.values, np.flatnonzero(is_number))
        return cls(is_whole, lesser, identities=identities)

    def with_model(
        self, prepared: Prepared, model: Standardised, schema: Schema, samples: bool
    ) -> Draws:
        """Add what depends on the model of single rows, and on the rows as it saw them."""
        columns = [Levels(*own) for own in schema.levels]
        ordered = [own for own in columns if own.is_ordered and len(own.patterns) > 2]
        found = replace(self, fill_thresholds=fit_thresholds(prepared, model, ordered))
        if not samples:
            return found
        posterior = fit_posterior(prepared, model)
        centre = model.with_base(posterior.centre(model.base))
        return replace(
            found,
            posterior=posterior,
            draw_thresholds=fit_thresholds(prepared, centre, columns + self._two_valued()),
        )

    def with_maps(self, prepared: Prepared, model: Standardised) -> Draws:
        """Add what depends on the whole model. The rows are in the caller's units."""
        if self.posterior is None or not isinstance(model, LogScale):
            return self
        raw, repeats = _rows_to_hide(prepared, model)
        block = model.inner.standardise(model.logarithms.forward(raw)).to_dense()
        inner, typical = model.inner.inner, probabilistic_base(model).typical_weights
        # Outliers do not reach the base.
        weights = (
            inner.condition(block).find(ProbabilisticConditional).block.weights_at(None)
        )
        is_used = (weights > _LEAST_TRUST * typical) & model.logarithms.is_log
        if raw.limits is not None:  # what is seen of a censored feature is not all of it
            is_used &= ~np.isfinite(raw.limits).any(axis=(0, 1))
        centre = inner.with_base(self.posterior.centre(model.base))
        return replace(self, maps=fit_maps(centre, block, is_used, repeats))

    def _two_valued(self) -> list[Levels]:
        """Such a feature is drawn as a level: rounding a Gaussian would bias its share."""
        if self.lesser is None:
            return []
        steps, shares, is_pool = np.array([[0], [1]]), np.full(2, 0.5), np.zeros(2, bool)
        return [
            Levels(slice(j, j + 1), self.lesser[j] + steps, shares, is_pool)
            for j in np.flatnonzero(np.isfinite(self.lesser)).tolist()
        ]

    def levels(self, levels: Sequence[LevelSet]) -> list[Levels]:
        """Return the levels that plain fills choose among."""
        return _with_thresholds([Levels(*own) for own in levels], self.fill_thresholds)

    def for_table(
        self,
        model: Standardised,
        filling: Filling,
        schema: Schema,
        rng: np.random.Generator,
    ) -> tuple[Standardised, Filling]:
        """Return what draws one table, in place of what fills it."""
        seed, (lower, upper) = int(rng.integers(2**63)), filling.bounds
        thresholds = self.fill_thresholds
        if self.posterior is not None:
            base = self.posterior.drawn(model.base, rng)
            thresholds = [
                own.under(base, self.posterior.leverage) for own in self.draw_thresholds
            ]
            floors = _floors(
                model, np.where(filling.has_implied_zero & schema.is_number, lower, -np.inf)
            )
            if np.isfinite(floors).any():
                base = Positive(base, floors)
            model = with_drawn_base(model, self.posterior, base)
        if self.maps:
            model = model.wrapped(partial(Mapped, maps=self.maps))
        two_valued = [
            own
            for own in self._two_valued()
            if (
                (own.patterns >= lower[own.features])
                & (own.patterns <= upper[own.features])
            ).any()
        ]
        columns = _with_thresholds([Levels(*own) for own in schema.levels], thresholds)
        # Thresholds know one row, and would dilute what its neighbours say of a number.
        columns += (
            two_valued if model.joins_rows else _with_thresholds(two_valued, thresholds)
        )
        is_whole = np.zeros(len(lower), bool) if self.is_whole is None else self.is_whole
        return model, replace(
            filling,
            levels=[own.within(lower, upper) for own in columns],
            drawing=Drawing(seed, is_whole, self.identities),
        )


def _rows_to_hide(prepared: Prepared, model: Standardised) -> tuple[Block, int]:
    """Return raw rows that each count once, and how often a short table is repeated."""
    if model.joins_rows:
        raw, repeats = prepared.observations.whole(), 1
    else:
        size = min(_SAMPLE_ROWS, 2 * DENSE_ENTRIES // prepared.observations.shape[1])
        raw = sample_rows(
            prepared.observations, prepared.summary, size, prepared.pool
        ).whole()
        repeats = max(1, size // raw.shape[0])
        raw = raw.take(resampled(raw.intercept**2, repeats * raw.shape[0]))
    return replace(raw, intercept=np.ones(raw.shape[0])).to_dense(), repeats


def _floors(model: Standardised, lower: Array) -> Array:
    """Take lower bounds to the base's units. Logarithms need none."""
    if isinstance(model, LogScale):
        return _floors(model.inner, np.where(model.logarithms.is_log, -np.inf, lower))
    return (lower - model.units.shift) / model.units.spread


def _with_thresholds(columns: list[Levels], thresholds: list[Thresholds]) -> list[Levels]:
    at = {own.start: own for own in thresholds}
    return [
        replace(own, thresholds=at[own.features.start]) if own.features.start in at else own
        for own in columns
    ]
