"""Bases that know their noise. Likelihoods and refinements see a base only through these.

An entry is a Gaussian signal plus noise of variance ``1 / (weight * precision)``.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from .._blocks.block import Block
from .._blocks.terms import Entries
from .._floats import SQUARABLE
from .._typing import Array
from .protocol import Conditional, RowModel

Self = TypeVar("Self", bound="ProbabilisticModel")


class Gaussian(NamedTuple):
    """With a covariance of ``loadings @ loadings.T + diag(noise)``."""

    mean: Array  # (n_features,)
    loadings: Array  # (n_features, rank)
    noise: Array

    def marginal(self, features: Array) -> Gaussian:
        return Gaussian(*(field[features] for field in self))

    def in_units(self, centre: Array, scale: Array) -> Gaussian:
        """Return the distribution of ``(x - centre) / scale``."""
        return Gaussian(
            (self.mean - centre) / scale,
            self.loadings / scale[:, None],
            self.noise / scale**2,
        )


class Cavity(NamedTuple):
    """The distribution of each entry's signal without that entry."""

    errors: Array  # the entry less the mean
    variances: Array


@dataclass(eq=False)
class ProbabilisticModel(RowModel):
    """Its arrays have shape (n_features,)."""

    noise_precision: Array  # at weight 1
    typical_weights: Array
    inflation: Array  # of the predictive variances of rarely seen features

    @abstractmethod
    def condition(self, block: Block) -> ProbabilisticConditional: ...

    @property
    @abstractmethod
    def signal_variances(self) -> Array:
        """Those of a row without entries."""

    @abstractmethod
    def gaussian(self, observed_shares: Array) -> Gaussian:
        """Return the distribution of a typical row, with its noise."""

    def with_least_noise(self: Self, variances: Array) -> Self:
        """Put a floor under the noise of an entry of typical weight."""
        noise = np.maximum(1 / self.noise_precision, variances * self.typical_weights)
        return replace(self, noise_precision=1 / noise)

    def noise(self, weights: Array | float, features: Array | slice = slice(None)) -> Array:
        """Return the variance at these weights, and at the typical one where they are 0."""
        weights = np.where(np.greater(weights, 0), weights, self.typical_weights[features])
        return 1 / np.maximum(self.noise_precision[features] * weights, SQUARABLE**-3)

    def measurement_std(
        self, signal: Array, weights: Array | float, features: Array | slice = slice(None)
    ) -> Array:
        """Add the noise to variances of the signal, which may have rounded below zero."""
        variances = np.maximum(signal, 0) + self.noise(weights, features)
        return np.sqrt(variances * self.inflation[features])


class ProbabilisticConditional(Conditional):
    @abstractmethod
    def cavity(self, entries: Entries, is_absent: Array) -> Cavity:
        """Leave out each entry by the cheap rule that expectation propagation uses.

        ``entries`` are those of the block, and further ones that are marked as absent from
        it. The mask and the results are shaped like their stored values.
        """

    @abstractmethod
    def parameter_leverages(self, entries: Entries) -> Array:
        """Return the pull of each absent entry on its prediction, if `fit` saw it."""


def probabilistic_base(model: RowModel) -> ProbabilisticModel:
    assert isinstance(model.base, ProbabilisticModel)
    return model.base


def weights_and_features(entries: Entries) -> tuple[Array | float, Array | slice]:
    """Return the last two arguments of `measurement_std`, for the stored values."""
    return 1.0 if entries.weights is None else entries.weights, entries.columns
