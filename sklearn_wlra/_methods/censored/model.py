"""The likelihood that hands its inner model pseudo-observations of the censored gaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol, cast

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._blocks.matrices import Pattern
from ..._blocks.terms import Dense
from ..._caching import cached_property
from ..._model.probabilistic import probabilistic_base
from ..._model.protocol import (
    Conditional,
    Filtered,
    LeftOut,
    RowModel,
    Wrapped,
    Wrapper,
    picked,
)
from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array
from .moments import HeavyTailed, Tilted

# A row's gaps are updated together, so they would overshoot undamped. The number of steps
# is fixed, so that a row's result does not depend on the rows that come with it.
_STEPS, _DAMPING = 4, 0.8
_LEAST_SHRINKAGE = 1e-3  # of a cavity's variance by one site
# Where some gaps are random, h can be negative. The floor, in units of 1 / s2, keeps the
# pseudo-observation near, and leaves the fixed point's means as they are.
_CURVATURE_FLOOR, _LEAST_CURVATURE = 0.5, 1e-8
# No entry shows what lies beyond a limit, so none can calibrate the intervals there.
# They are right on Gaussian data, but too narrow if the residuals have heavy tails.
# Without this widening for each unit of `tail_spread`, 90% cover 81% on real tables.
_WIDENING = 0.5


@stored("dropout_curve")
@dataclass(frozen=True)
class Curve:
    """How the chance of a gap depends on the value. Arrays have shape (n_features,)."""

    shift: Array  # of the limits that the blocks carry
    softness: Array
    random_share: Array  # 1 makes a feature's gaps ordinary ones

    @classmethod
    def sharp(cls, n_features: int) -> Curve:
        return cls(*np.zeros((3, n_features)))


class Sites(NamedTuple):
    """The censored gaps of a block, row after row."""

    at: tuple[Array, ...]
    tilted: Tilted
    block: Block  # with pseudo-observations there
    counts: Array  # as how many entries each is to count, when the noise is estimated
    residuals: Array  # of the observed entries, left out and standardised


@stored("censored")
@dataclass(eq=False)
class Censored(Wrapper):
    curve: Curve
    tail_spread: float = 0.0

    @classmethod
    def around(cls, inner: RowModel) -> Censored:
        return cls(inner, Curve.sharp(len(probabilistic_base(inner).noise_precision)))

    def condition(self, block: Block) -> Conditional:
        if block.limits is None:
            return Filtered(self, block, None)
        return WithIntervals(self, block, self.sites(block))

    def most_rows(self, has_zeros: bool) -> int:
        dense_rows = max(1, DENSE_ENTRIES // len(self.curve.shift))
        return min(super().most_rows(has_zeros), dense_rows)

    def sites(self, block: Block) -> Sites:
        """Run expectation propagation against the base."""
        assert block.limits is not None
        base, curve, entries = (
            probabilistic_base(self),
            self.curve,
            block.to_dense().entries.to_dense(),
        )
        is_censored = np.isfinite(block.limits).any(axis=0) & (curve.random_share < 1)
        at = _, features = np.nonzero(is_censored & ~entries.observed)
        low, high = block.limits[:, at[0], features] + curve.shift[features]
        shape = curve.softness[features], curve.random_share[features]
        noise, typical = base.noise(0, features), base.typical_weights[features]
        values, weights = entries.values.copy(), entries.weights.astype(float)
        for step in range(_STEPS + 1):
            pseudo = replace(block, entries=Dense(values, weights), zeros=None, limits=None)
            rows = base.condition(pseudo)
            cavity = rows.cavity(pseudo.entries, np.zeros(block.shape, bool))
            signal = np.maximum(cavity.variances[at], 0)
            if step == 0:  # no more than this is needed of what the parameters leave open
                extra = noise * (1 + rows.parameter_leverages(pseudo.entries)[at])
            tilted = Tilted(
                values[at] - cavity.errors[at], signal + extra, low, high, *shape
            )
            if step == _STEPS:
                break
            slope, curvature = _floored_derivatives(tilted)
            new = _DAMPING * typical * noise / np.maximum(1 / curvature - signal, noise)
            old = (1 - _DAMPING) * weights[at]
            values[at] = (old * values[at] + new * (tilted.mean + slope / curvature)) / (
                old + new
            )
            weights[at] = old + new
        # A fit moves the noise by (g^2 - h) / w for a pseudo-observation, and should by
        # g^2 - h. The count of the entry makes up the difference.
        slope, curvature = tilted.derivatives
        share = weights[at] / typical
        total = signal + noise / share
        as_entry = (np.square(values[at] - tilted.mean) / total - 1) / total / share
        counts = 1 + noise * (as_entry - slope**2 + curvature)
        residuals = cavity.errors / base.measurement_std(cavity.variances, weights)
        return Sites(at, tilted, pseudo, counts, residuals[entries.observed])


class _JoinedRows(Protocol):
    def sharpened(
        self,
        at: tuple[Array, ...],
        cavities: tuple[Array, Array],
        sites_of: Callable[[Array, Array], tuple[Array, Array]],
    ) -> tuple[Array, Array]:
        """Add what other rows say to the means and variances of some cavities."""


def _floored_derivatives(tilted: Tilted) -> tuple[Array, Array]:
    slope, curvature = tilted.derivatives
    floor = np.clip(slope**2 * tilted.variance, _LEAST_CURVATURE, _CURVATURE_FLOOR)
    return slope, np.maximum(curvature, floor / tilted.variance)


def _natural_sites(tilted: Tilted, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the sites that the limits give other cavities, in natural parameters."""
    tilted = replace(tilted, mean=mean, variance=variance)
    slope, curvature = _floored_derivatives(tilted)
    precision = curvature / np.maximum(1 - variance * curvature, _LEAST_SHRINKAGE)
    return precision, precision * (tilted.mean + slope / curvature)


class WithIntervals(Wrapped):
    model: Censored

    def __init__(self, model: Censored, block: Block, sites: Sites) -> None:
        super().__init__(model, block, sites.block)
        self.sites, self.at = sites, sites.at

    @cached_property
    def _gaps(self) -> HeavyTailed:
        tilted = self.sites.tilted
        if self.model.joins_rows:
            mean, variance = cast(_JoinedRows, self.inner).sharpened(
                self.at, (tilted.mean, tilted.variance), partial(_natural_sites, tilted)
            )
            tilted = replace(tilted, mean=mean, variance=variance)
        return HeavyTailed(tilted, self.model.tail_spread)

    def mean(self, at: Pattern | None = None) -> Array:
        values = self.inner.mean()
        values[self.at] = self._gaps.moments()[0]
        return picked(values, at)

    def std(self, at: Pattern | None = None) -> Array:
        stds, inflation = self.inner.std(), probabilistic_base(self.model).inflation
        variances = self._gaps.moments()[1] * inflation[self.at[1]]
        stds[self.at] = (1 + _WIDENING * self.model.tail_spread) * np.sqrt(variances)
        return picked(stds, at)

    def log_masses(self) -> Array:
        masses = np.zeros(self.block.shape)
        masses[self.at] = self.sites.tilted.log_mass
        return masses

    def left_out(self, groups: Array | None = None, with_std: bool = False) -> LeftOut:
        errors, stds = self.inner.left_out(groups, with_std)
        is_real = self.inner.block.listed(self.block.weights_at(None) > 0)
        return LeftOut(errors[is_real], None if stds is None else stds[is_real])

    def draw(self, random: RowRandom) -> Array:
        """Draw the censored gaps, and then the others given those.

        Each has its tilted distribution. Their dependence is that of a draw without limits.
        """
        model, n_features = self.model, self.block.shape[1]
        block = replace(self.block.to_dense(), limits=None)
        free = (model.inner if model.joins_rows else model.base).condition(block)
        ranks = ((free.draw(random.stream(0)) - free.mean()) / free.std())[self.at]
        normals, uniforms = (
            random.stream(1).normal(n_features),
            random.stream(2).uniform(n_features, 2),
        )
        entries = block.entries.to_dense()
        values, weights = entries.values.copy(), entries.weights.copy()
        values[self.at] = self._gaps.draw(ranks, normals[self.at], uniforms[self.at].T)
        weights[self.at] = probabilistic_base(model).typical_weights[self.at[1]]
        rest = model.inner.condition(replace(block, entries=Dense(values, weights)))
        return np.where(weights > 0, values, rest.draw(random.stream(3)))
