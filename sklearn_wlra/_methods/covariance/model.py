"""The fitted full covariance, held as ``C = A A' + diag(psi)`` with ``A`` of any rank.

Rows are solved at the order of their gaps. Their scores follow as ``A' P E[x - mu]``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._blocks.matrices import Pattern
from ..._blocks.terms import Dense, Entries
from ..._caching import cached_property
from ..._model import probabilistic
from ..._model.linear import LinearConditional, LinearModel
from ..._model.probabilistic import Cavity, ProbabilisticConditional, ProbabilisticModel
from ..._model.protocol import LeftOut, picked
from ..._model.random import RowRandom
from ..._storing import stored
from ..._typing import Array
from .rows import Gaussian, Rows


@stored("covariance")
@dataclass(eq=False)
class CovarianceModel(ProbabilisticModel, LinearModel):
    counts: Array  # (n_features,): the entries that the fit saw

    def condition(self, block: Block) -> GapPosterior:
        return GapPosterior(self, block)

    def most_rows(self, has_zeros: bool) -> int:
        return max(16, DENSE_ENTRIES // len(self.V))

    @cached_property
    def law(self) -> Gaussian:
        A, noise = self.V[:, :-1], 1 / self.noise_precision
        return Gaussian.of_factors(np.zeros(len(A)), A, noise)

    @property
    def signal_variances(self) -> Array:
        return np.square(self.V[:, :-1]).sum(axis=1)

    def gaussian(self, observed_shares: Array) -> probabilistic.Gaussian:
        return probabilistic.Gaussian(self.law.mean, self.V[:, :-1], self.law.noise)


def _stored_like(entries: Entries, values: Array) -> Array:
    return picked(values, None if isinstance(entries, Dense) else entries.pattern)


class GapPosterior(LinearConditional, ProbabilisticConditional):
    model: CovarianceModel

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.model.law, self.block)

    @cached_property
    def _gradients(self) -> Array:
        return self.rows.expected @ self.rows.gaussian.precision

    @cached_property
    def U(self) -> Array:
        scores = self._gradients @ self.model.V[:, :-1]
        return np.column_stack([scores, np.ones(len(scores))])

    @cached_property
    def _signal_cavity(self) -> tuple[Array, Array]:
        """The mean and the variance of each entry's signal, given the other entries."""
        mean, variance = self.rows.cavity()
        return mean, np.maximum(variance - self.model.law.noise, 0)

    def std(self, at: Pattern | None = None) -> Array:
        model, weights = self.model, self.block.weights_at(None)
        if picked(weights, at).any():
            signal = self._signal_cavity[1]
            signal = signal / (1 + signal * weights * model.noise_precision)
        else:
            signal = self.rows.cavity(everywhere=False).variance - model.law.noise
        return picked(model.measurement_std(signal, weights), at)

    def draw(self, random: RowRandom) -> Array:
        rows, n_features = self.rows, len(self.model.V)
        normals, shocks = random.stream(0).normal(n_features), np.zeros(self.block.shape)
        for at, features, _, solved in rows.batches(roots=True):
            own = normals[at, features]
            shocks[at, features] = np.einsum("nij,nj->ni", solved.roots, own)
        if rows.extra_noise.any():
            shocks += np.sqrt(rows.extra_noise) * random.stream(1).normal(n_features)
        return rows.expected + np.sqrt(self.model.inflation) * shocks

    def cavity(self, entries: Entries, is_absent: Array) -> Cavity:
        mean, variances = (_stored_like(entries, part) for part in self._signal_cavity)
        return Cavity(entries.values - mean, variances)

    def parameter_leverages(self, entries: Entries) -> Array:
        """As in a regression of the entry on the rest of its row."""
        distances = np.einsum("ij,ij->i", self.rows.expected, self._gradients)
        leverages = np.outer(1 + distances, 1 / np.maximum(self.model.counts, 1))
        return _stored_like(entries, leverages)

    def _left_out_singly(self, with_std: bool) -> LeftOut:
        entries = self.entries
        errors, signal = self.cavity(entries, np.zeros(len(entries.values), bool))
        if not with_std:
            return LeftOut(errors)
        weights, features = entries.entry_weights(), entries.pattern.indices
        return LeftOut(errors, self.model.measurement_std(signal, weights, features))
