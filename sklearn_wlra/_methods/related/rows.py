"""Rows as the Gaussians over many rows see them, and the algebra that both need."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..._blocks.block import Block
from ..._model.random import RowRandom
from ..._typing import Array

LEAST_VARIANCE = 1e-8  # of a standardised feature, given anything
_FARTHEST = 1e6  # standard deviations: a wilder value would swamp the others' digits
_LEAST_TRUST, _FULL_TRUST = 1e-9, 0.99


class Rows(NamedTuple):
    values: Array  # standardised, and 0 in the gaps
    noise: Array  # the extra variance of each entry: mostly 0, and infinite in the gaps
    keys: Array  # each row's "stamp" and "group"

    @classmethod
    def of(cls, values: Array, trust: Array, noise: Array | float, keys: Array) -> Rows:
        with np.errstate(divide="ignore"):
            extra = noise * (1 / trust - 1)
        values = np.where(trust > 0, np.clip(values, -_FARTHEST, _FARTHEST), 0)
        return cls(np.ascontiguousarray(values), np.ascontiguousarray(extra), keys)


class Posterior(Protocol):
    """Of the entries without their extra noise. Results are shaped like the rows."""

    @property
    def mean(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    def deviation(self, random: RowRandom) -> Array:
        """Return a joint draw, less the mean."""

    def left_out(self) -> tuple[Array, Array]:
        """Return each entry's mean and variance, given all other entries."""


class Joint(Protocol):
    """A fitted Gaussian over many rows."""

    def posterior(self, rows: Rows) -> Posterior: ...


def summing(labels: Array, n_labels: int) -> sparse.csc_array:
    """Return the matrix that adds up the rows which have the same label."""
    size = len(labels)
    return sparse.csc_array((np.ones(size), labels, np.arange(size + 1)), (n_labels, size))


def trust_in(block: Block, typical_weights: Array) -> Array:
    """Return each entry's weight over the typical one, up to 1. That of a gap is 0."""
    entries = block.to_dense().entries.to_dense()
    if not entries.is_weighted:
        return entries.observed.astype(float)
    trust = entries.weights / typical_weights
    return np.where(trust > _FULL_TRUST, 1, trust * (trust > _LEAST_TRUST))


def noise_factors(values: Array, noise: Array, mean: Array, variance: Array) -> Array:
    """Return what each feature's extra noise should be multiplied by (MacKay's update)."""
    is_noisy = (noise > 0) & (noise < np.inf)
    precisions = is_noisy / np.where(is_noisy, noise, 1)
    squares = np.sum(precisions * (values - mean) ** 2, axis=0)
    freedom = np.sum(is_noisy - precisions * variance, axis=0)
    return (squares + 1) / (freedom + 1)


def toward_diagonal(covariance: Array, n_rows: float) -> Array:
    """Shrink the correlations, by a quarter of a row for each feature."""
    out = covariance * (n_rows / (n_rows + len(covariance) / 4))
    np.fill_diagonal(out, np.maximum(np.diag(covariance), LEAST_VARIANCE))
    return out
