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
from ..._model.probabilistic import ProbabilisticConditional, probabilistic_base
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
from .moments import Tilted

# A row's gaps are updated together, so they would overshoot undamped. The number of steps
# is fixed, so that a row's result does not depend on the rows that come with it.
_STEPS, _DAMPING = 5, 0.8
# Where some gaps are random, h can be negative. The floor, in units of 1 / s2, keeps the
# pseudo-observation near, and leaves the fixed point's means as they are.
_CURVATURE_FLOOR, _LEAST_CURVATURE = 0.1, 1e-8
_LEAST_SHRINKAGE = 1e-3  # of a cavity's variance by one site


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


@stored("censored")
@dataclass(eq=False)
class Censored(Wrapper):
    curve: Curve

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
            means, signal, of_parameters = _cavities(base.condition(pseudo), at)
            tilted = Tilted(means, signal + of_parameters + noise, low, high, *shape)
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
        return Sites(at, tilted, pseudo, 1 + noise * (as_entry - slope**2 + curvature))


def _cavities(rows: Conditional, at: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Return the signal's mean, and the variances that its row and the parameters cause."""
    assert isinstance(rows, ProbabilisticConditional)
    entries, base = rows.block.entries.to_dense(), probabilistic_base(rows.model)
    errors, variances = rows.cavity(entries, np.zeros(entries.shape, bool))
    of_parameters = rows.parameter_leverages(entries)[at] * base.noise(
        entries.weights[at], at[1]
    )
    return entries.values[at] - errors[at], np.maximum(variances[at], 0), of_parameters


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
        self.at, self.tilted, _, self.counts = sites
        if model.joins_rows:
            rows, tilted = cast(_JoinedRows, self.inner), self.tilted
            mean, variance = rows.sharpened(
                self.at, (tilted.mean, tilted.variance), partial(_natural_sites, tilted)
            )
            self.tilted = replace(tilted, mean=mean, variance=variance)

    def mean(self, at: Pattern | None = None) -> Array:
        values = self.inner.mean()
        values[self.at] = self.tilted.moments()[0]
        return picked(values, at)

    def std(self, at: Pattern | None = None) -> Array:
        stds, inflation = self.inner.std(), probabilistic_base(self.model).inflation
        stds[self.at] = np.sqrt(self.tilted.moments()[1] * inflation[self.at[1]])
        return picked(stds, at)

    def log_masses(self) -> Array:
        masses = np.zeros(self.block.shape)
        masses[self.at] = self.tilted.log_mass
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
            random.stream(2).uniform(n_features),
        )
        entries = block.entries.to_dense()
        values, weights = entries.values.copy(), entries.weights.copy()
        values[self.at] = self.tilted.draw(ranks, normals[self.at], uniforms[self.at])
        weights[self.at] = probabilistic_base(model).typical_weights[self.at[1]]
        rest = model.inner.condition(replace(block, entries=Dense(values, weights)))
        return np.where(weights > 0, values, rest.draw(random.stream(3)))
