"""The fitted variational model: the posterior of the loadings, and that of a new row.

With ``u`` the row's scores and ``v`` a feature's loadings, which are independent::

    var(u'v) = tr(E[u u'] Cov(v)) + E[v]' Cov(u) E[v]

An entry adds ``w tau E[v v']`` to its row's precision. That is more than rank one, so to
leave the entry out exactly, its share is subtracted and the system is solved anew. The
cavity takes it for rank one, with the leverage ``h = w tau a' Cov(u) a``::

    error = residual / (1 - h),        variance = a' Cov(u) a / (1 - h)
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._blocks.block import Block, rows_per_block, spans
from ..._blocks.matrices import Pattern
from ..._blocks.terms import Entries
from ..._caching import cached_property
from ..._floats import SQUARABLE
from ..._kernels.cholesky import Solutions
from ..._kernels.packed import packed_size, positions, second_moments, trace_weights, unpack
from ..._model.linear import LinearConditional, LinearModel, products
from ..._model.probabilistic import (
    Cavity,
    Gaussian,
    ProbabilisticConditional,
    ProbabilisticModel,
    weights_and_features,
)
from ..._model.protocol import LeftOut, columns_of
from ..._model.random import RowRandom
from ..._objective.rows import chunk_rows
from ..._storing import stored
from ..._typing import Array
from .rows import Expectations, infer_rows, row_systems, solve_definite

_LEAST_FREEDOM = 1e-6  # of 1 - h


@stored("variational")
@dataclass(eq=False)
class VariationalModel(ProbabilisticModel, LinearModel):
    covariance: Array  # of each row of V, packed

    def condition(self, block: Block) -> RowPosterior:
        return RowPosterior(self, block)

    def most_rows(self, has_zeros: bool) -> int:
        return rows_per_block(1, self.V.shape[1])

    @cached_property
    def expected(self) -> Expectations:
        penalty = self.form.row_penalty(self.rank)
        moments = second_moments(self.V, np.array(self.covariance))
        # A feature with no loadings says nothing about a row, however precise it is.
        precision = self.noise_precision * moments[:, : packed_size(self.rank)].any(axis=1)
        return Expectations(self.V, moments, precision, np.diag(penalty), 0 * penalty)

    @cached_property
    def from_scores(self) -> Array:
        """Turns a row's packed ``Cov(u)`` into the variances that it causes."""
        return second_moments(self.V[:, :-1]) * trace_weights(self.V.shape[1] - 1)

    @cached_property
    def from_loadings(self) -> Array:
        """Turns a row's packed ``u u'`` into the variances that the loadings cause."""
        return self.covariance * trace_weights(self.V.shape[1])

    @property
    def signal_variances(self) -> Array:
        return np.square(self.V[:, :-1]).sum(axis=1)

    def gaussian(self, observed_shares: Array) -> Gaussian:
        """Uncertain loadings shrink the scores, as a stronger prior would."""
        A, expected = self.V[:, :-1], self.expected
        weights = expected.precision * self.typical_weights * observed_shares
        prior = expected.prior_precision + unpack(weights @ self.covariance)[:-1, :-1]
        loadings = np.linalg.solve(np.linalg.cholesky(prior), A.T).T
        diagonal = self.covariance[:, positions(self.V.shape[1]).diagonal()]
        return Gaussian(np.zeros(len(A)), loadings, self.noise(0) + diagonal.sum(axis=1))


def _outer_products(U: Array, covariances: Array | None = None) -> Array:
    return second_moments(np.clip(U, -SQUARABLE, SQUARABLE), covariances)


class RowPosterior(LinearConditional, ProbabilisticConditional):
    model: VariationalModel

    def _solve(self, **wanted: bool) -> Solutions:
        found = infer_rows(self.block, self.model.expected, **wanted)
        vars(self).setdefault("U", np.column_stack([found.x, self.block.intercept]))
        return found

    @cached_property
    def U(self) -> Array:
        return np.column_stack([self._solve().x, self.block.intercept])

    @cached_property
    def covariances(self) -> Array:
        """Those of the rows' unknowns, packed."""
        return self._solve(inverses=True).inverses

    @cached_property
    def roots(self) -> Array:
        """Those of the covariances."""
        return self._solve(roots=True).roots

    def std(self, at: Pattern | None = None) -> Array:
        model, covariances = self.model, self.covariances
        signal = products(covariances, model.from_scores, at)
        signal += products(_outer_products(self.U, covariances), model.from_loadings, at)
        return model.measurement_std(signal, self.block.weights_at(at), columns_of(at))

    def draw(self, random: RowRandom) -> Array:
        """Draw the scores. Given those, the entries are independent."""
        model, roots, (n_features, width) = self.model, self.roots, self.model.V.shape
        shocks = np.zeros(self.U.shape)
        shocks[:, :-1] = np.einsum("nij,nj->ni", roots, random.stream(0).normal(width - 1))
        means = self.mean() + np.sqrt(model.inflation) * (shocks @ model.V.T)
        signal = _outer_products(self.U + shocks) @ model.from_loadings.T
        return means + model.measurement_std(signal, 0) * random.stream(1).normal(
            n_features
        )

    def cavity(self, entries: Entries, is_absent: Array) -> Cavity:
        model = self.model
        signal = entries.products(self.covariances, model.from_scores)
        leverage = signal / model.noise(*weights_and_features(entries))
        freedom = np.where(is_absent, 1, np.maximum(1 - leverage, _LEAST_FREEDOM))
        variances = signal / freedom
        if is_absent.any():  # the loadings were fitted without these
            variances += is_absent * self._loading_variances(entries)
        return Cavity(entries.residuals(self.U, model.V) / freedom, variances)

    def parameter_leverages(self, entries: Entries) -> Array:
        noise = self.model.noise(*weights_and_features(entries))
        return self._loading_variances(entries) / noise

    def _loading_variances(self, entries: Entries) -> Array:
        return entries.products(_outer_products(self.U), self.model.from_loadings)

    def _left_out_singly(self, with_std: bool) -> LeftOut:
        model, entries, expected = self.model, self.entries, self.model.expected
        sums, rhs, which = row_systems(self.block, expected)
        order, weights = rhs.shape[1], entries.entry_weights()
        all_rows, all_columns = entries.pattern.row_numbers(), entries.pattern.indices
        errors, signal = entries.values.copy(), np.zeros(len(weights))
        for start, stop in spans(len(weights), chunk_rows(order)):
            own = slice(start, stop)
            rows, columns, w = all_rows[own], all_columns[own], weights[own, None]
            v, intercept = model.V[columns], self.block.intercept[rows]
            share = w * expected.weighted_moments[columns]
            target = w * (expected.precision[columns] * errors[own])[:, None] * v[:, :-1]
            target -= intercept[:, None] * share[:, packed_size(order) : -1]
            grams = sums[rows if which is None else which[rows]] - share
            rest = solve_definite(
                grams, rhs[rows] - target, expected.prior_precision, inverses=with_std
            )
            U = np.column_stack([rest.x, intercept])
            errors[own] -= np.einsum("ij,ij->i", U, v)
            if with_std:
                moments = _outer_products(U, rest.inverses)
                signal[own] = np.einsum(
                    "ij,ij->i", rest.inverses, model.from_scores[columns]
                )
                signal[own] += np.einsum("ij,ij->i", moments, model.from_loadings[columns])
        stds = model.measurement_std(signal, weights, all_columns) if with_std else None
        return LeftOut(errors, stds)
