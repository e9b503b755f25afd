"""The posterior of the unknown entries of rows in groups.

A group's precision matrix is ``I kron P - 1 1' kron K``, with ``P = W^-1``. Let ``C`` be
the covariance of a row's unknown entries under ``P`` alone, and ``H`` its sum over the
group, both padded with zeros. By Woodbury's identity, with ``G = (I - K H)^-1 K``::

    Cov(row i, row k) = [i = k] C_i + C_i G C_k

An entry is unknown if it is a gap, or if it was measured with extra noise.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._caching import cached_property
from ..._model.random import RowRandom
from ..._typing import Array
from ..related.rows import summing
from .effects import Effects, Expected
from .kernels import invert_blocks


class GroupPosterior:
    """``noise`` is each entry's extra variance. The groups are numbered without holes."""

    def __init__(
        self, effects: Effects, values: Array, noise: Array, groups: Array
    ) -> None:
        self.effects, self.values, self.noise, self.groups = effects, values, noise, groups
        self.sizes, p = np.bincount(groups), values.shape[1]
        self.by_group = summing(groups, len(self.sizes))
        self.rows, self.features = np.nonzero(noise > 0)
        self.P = effects.whitener @ effects.whitener.T
        self.C = self._row_covariances()
        # Where each entry of C falls in the groups' square matrices.
        lines = groups[self.rows] * p + self.features
        self.cells = (lines * p).repeat(np.diff(self.C.indptr))
        self.cells += self.features[self.C.indices]
        self.H = np.bincount(self.cells, self.C.data, len(self.sizes) * p * p)
        self.H = self.H.reshape(-1, p, p)
        pulls = (1 - 1 / effects.dispersions(self.sizes)) / self.sizes[:, None]
        self.K = effects.whitener * pulls[:, None] @ effects.whitener.T
        self.G = np.linalg.solve(np.eye(p) - self.K @ self.H, self.K)

    def _row_covariances(self) -> sparse.csr_array:
        counts = np.bincount(self.rows, minlength=len(self.values))
        firsts, lengths = np.concatenate([[0], np.cumsum(counts)]), counts[self.rows]
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        indices = np.arange(indptr[-1]) + (firsts[self.rows] - indptr[:-1]).repeat(lengths)
        blocks, extra = np.empty(len(indices)), 1 / self.noise[self.rows, self.features]
        invert_blocks(self.P, np.ascontiguousarray(self.features), extra, firsts, blocks)
        return sparse.csr_array((blocks, indices, indptr), (len(lengths),) * 2)

    def _placed(self, unknowns: Array) -> Array:
        out = np.zeros(self.values.shape)
        out[self.rows, self.features] = unknowns
        return out

    def _within_rows(self, table: Array) -> Array:
        return self._placed(self.C @ table[self.rows, self.features])

    def _across_rows(self, matrices: Array, table: Array) -> Array:
        """Give each row its group's matrix times its group's sum."""
        return np.einsum("gjk,gk->gj", matrices, self.by_group @ table)[self.groups]

    def _completed(self, centred: Array) -> Array:
        alone = centred - self._within_rows(centred @ self.P)
        return alone + self._within_rows(self._across_rows(self.G, alone))

    @cached_property
    def mean(self) -> Array:
        return self.effects.mean + self._completed(self.values - self.effects.mean)

    @cached_property
    def _G_by_row(self) -> sparse.csr_array:
        C = self.C
        return sparse.csr_array((self.G.take(self.cells), C.indices, C.indptr), C.shape)

    @cached_property
    def _covariance(self) -> sparse.csr_array:
        """Between the unknown entries of the same row."""
        return self.C + self.C @ self._G_by_row @ self.C

    @cached_property
    def variance(self) -> Array:
        return self._placed(self._covariance.diagonal())

    def deviation(self, random: RowRandom) -> Array:
        """Return the error with which a table drawn from the prior would be filled."""
        white, other = random.normal(2, self.values.shape[1]).transpose(1, 0, 2)
        stretch = np.sqrt(self.effects.dispersions(self.sizes)) - 1
        white = (
            white + (stretch * (self.by_group @ white) / self.sizes[:, None])[self.groups]
        )
        prior = white @ np.linalg.inv(self.effects.whitener)
        extra = np.sqrt(np.where(self.noise < np.inf, self.noise, 0)) * other
        return prior - self._completed(prior + extra)

    def expected(self, copies: Array) -> Expected:
        """Return the E step, with each group counted ``copies`` times in the scatter."""
        means = self.by_group @ self.mean / self.sizes[:, None]
        covariances = (self.H + self.H @ self.G @ self.H) / self.sizes[:, None, None] ** 2
        roots = np.sqrt(copies)[self.groups]
        deviations = (self.mean - means[self.groups]) * roots[:, None]
        by_feature = summing(self.features, self.values.shape[1])
        by_feature.data *= roots[self.rows]
        scatter = (by_feature @ self._covariance @ by_feature.T).toarray()
        scatter += deviations.T @ deviations
        scatter -= np.tensordot(copies * self.sizes, covariances, 1)
        return Expected(scatter, means, covariances)

    def left_out(self) -> tuple[Array, Array]:
        """Return each entry's mean and variance given all others."""
        links, shared = self.P[self.features], self.G[self.groups[self.rows], self.features]
        slopes = self.C @ links
        lost = slopes * (links - 2 * shared + self._G_by_row @ slopes)
        precision = np.diag(self.P) - np.einsum("gjj->gj", self.G)[self.groups]
        precision -= summing(self.rows, len(self.values)) @ lost
        with np.errstate(divide="ignore", invalid="ignore"):
            cavity = 1 / self.variance - 1 / self.noise
        variance = 1 / np.where(self.noise > 0, cavity, precision)
        centred = self.mean - self.effects.mean
        gradient = centred @ self.P - self._across_rows(self.K, centred)
        return self.mean - variance * gradient, variance
