"""The rows of a block, conditioned on their observed entries."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block, spans
from ..._caching import cached_property
from ..._kernels.cholesky import Solutions
from ..._kernels.packed import positions
from ..._typing import Array
from ..variational.rows import solve_definite

_EXACT = 1e-9  # a weight this near to 1 is 1
_KEPT_NOISE = 1e-6  # share of the noise that no weight removes, so that C stays definite


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The law of a row whose weights are all 1."""

    mean: Array  # (n_features,)
    covariance: Array  # (n_features, n_features), positive definite
    noise: Array  # (n_features,): the part of the diagonal that weights divide

    @classmethod
    def of_factors(cls, mean: Array, loadings: Array, noise: Array) -> Gaussian:
        return cls(mean, loadings @ loadings.T + np.diag(noise), noise)

    @cached_property
    def precision(self) -> Array:
        inverse = np.linalg.inv(self.covariance)
        return (inverse + inverse.T) / 2

    @cached_property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.covariance)[1])

    def at_weight(self, weight: float) -> Gaussian:
        """Return the law of a row whose weights all have this value."""
        noise = self.noise * max(1 / weight, _KEPT_NOISE)
        return Gaussian(self.mean, self.covariance + np.diag(noise - self.noise), noise)


_triangle = lru_cache(maxsize=128)(np.tril_indices)


class Batch(NamedTuple):
    """Rows that have the same number of unknown entries."""

    rows: Array  # (n_rows, 1)
    features: Array  # (n_rows, order), rising
    pairs: Array  # (n_rows, packed order): the flat positions of K in P
    solved: Solutions

    @property
    def variances(self) -> Array:
        return self.solved.inverses[:, positions(self.features.shape[1]).diagonal()]


class Cavity(NamedTuple):
    """The law of each entry at weight 1, given the other entries of its row."""

    mean: Array
    variance: Array


class Rows:
    """A standardised block under a Gaussian. Results are for one copy of each row."""

    def __init__(self, gaussian: Gaussian, block: Block) -> None:
        entries = block.to_dense().entries.to_dense()
        self.copies, self.observed = block.intercept**2, entries.observed
        values = entries.values / block.divisors[:, None]
        self.deviations = (values - gaussian.mean) * self.observed
        self.extra_noise = np.zeros(len(gaussian.noise))  # of weight 1, over the law's
        self.is_unknown, self.precisions = ~self.observed, None
        if entries.is_weighted:
            # Weights above 1 would subtract noise, so they count from the largest.
            top = float(np.clip(entries.weights.max(initial=1), 1, 1 / _KEPT_NOISE))
            if top > 1:
                self.extra_noise = gaussian.noise * (1 - 1 / top)
                gaussian = gaussian.at_weight(top)
            self.is_unknown = entries.weights < top * (1 - _EXACT)
            weights = entries.weights / top * self.is_unknown
            self.precisions = weights / (gaussian.noise * (1 - weights))
        self.gaussian = gaussian

    def batches(self, *, roots: bool = False, inverses: bool = False) -> Iterator[Batch]:
        """Solve ``K x = (P d)_M`` for the rows that have unknown entries."""
        P, counts = self.gaussian.precision, self.is_unknown.sum(axis=1)
        gradients = self.deviations @ P
        for order in np.unique(counts[counts > 0]):
            alike, (i, j) = np.flatnonzero(counts == order), _triangle(order)
            for start, stop in spans(len(alike), DENSE_ENTRIES // (order * len(P))):
                rows = alike[start:stop, None]
                features = np.nonzero(self.is_unknown[rows[:, 0]])[1].reshape(-1, order)
                pairs = (features * len(P)).take(i, axis=1)
                pairs += features.take(j, axis=1)
                K = P.take(pairs)
                if self.precisions is not None:
                    K[:, i == j] += self.precisions[rows, features]
                rhs, prior = gradients[rows, features], np.zeros((order, order))
                solved = solve_definite(K, rhs, prior, roots=roots, inverses=inverses)
                yield Batch(rows, features, pairs, solved)

    @cached_property
    def expected(self) -> Array:
        """``E[x] - mu``."""
        expected = self.deviations.copy()
        for rows, features, _, solved in self.batches():
            expected[rows, features] -= solved.x
        return expected

    def cavity(self, everywhere: bool = True) -> Cavity:
        """Leave each entry out in turn. At a gap that is the conditional law itself.

        The unknown entries come at no further cost. Unless ``everywhere``, the others are
        left at their values, with no variance.
        """
        P, expected = self.gaussian.precision, self.deviations.copy()
        variance, diagonal = (
            np.zeros(expected.shape),
            np.tile(P.diagonal(), (len(expected), 1)),
        )
        for batch in self.batches(roots=everywhere, inverses=True):
            at = batch.rows, batch.features
            expected[at] -= batch.solved.x
            variance[at] = batch.variances
            if everywhere:  # the precision of the known entries is a Schur complement
                whitened = batch.solved.roots.transpose(0, 2, 1) @ P[batch.features]
                diagonal[batch.rows[:, 0]] -= np.einsum("igj,igj->ij", whitened, whitened)
        mean = expected
        if self.precisions is not None:  # divide each entry's own measurement out
            kept = np.maximum(1 - self.precisions * variance, _EXACT**2)
            mean = self.deviations + (expected - self.deviations) / kept
            variance /= kept
        if everywhere:
            own = ~self.is_unknown / np.maximum(
                diagonal, 1 / self.gaussian.covariance.diagonal()
            )
            mean, variance = mean - own * (expected @ P), variance + own
        return Cavity(
            self.gaussian.mean + mean, variance + self.extra_noise * (variance > 0)
        )
