"""The state of a variational fit, and changes of its basis."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..._blocks.block import spans
from ..._floats import PREDICTION_LIMIT
from ..._kernels.packed import (
    pack,
    packed_size,
    positions,
    second_moments,
    submatrix,
    unpack,
)
from ..._objective.problem import Problem
from ..._objective.rows import chunk_rows
from ..._typing import Array
from .noise import Noise
from .rows import Expectations

_FLAT_PRIOR = 1e-4  # precision of offsets that are not shrunk
_LEAST_VARIANCE = 1e-14  # keeps a prior invertible


@dataclass(frozen=True)
class BayesProblem:
    """A problem, and the statistics of its columns that the ELBO needs."""

    problem: Problem
    counts: Array  # entries of each column, by sample weight; zero leaves it out
    squares: Array  # their weighted sum of squares
    weights: Array  # their total weight
    n_rows: float  # by sample weight
    noise_floor: float  # of a feature's variance; duplicate features would reach zero

    @property
    def active(self) -> Array:
        return self.counts > 0

    @property
    def mean_weights(self) -> Array:
        """The mean weight of each active column."""
        return self.weights[self.active] / self.counts[self.active]

    @property
    def sizes(self) -> Array:
        """The weighted root mean square of each active column."""
        return np.sqrt(self.squares[self.active] / self.weights[self.active])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The columns' posterior, the priors and the noise."""

    factor: Array  # (n_columns, size): the posterior means
    covariance: Array  # (n_columns, packed size)
    precision: Array  # (n_columns,): E[tau], or 0 for a column that is left out
    row_mean: Array  # (order,): mu
    row_covariance: Array  # (order, order): S_b
    column_prior: Array  # (size, size): S_a
    noise: Noise | None = None
    objective: float = np.inf
    holds_noise: bool = False  # sweeps leave the precisions as they are


def initial_posterior(bayes: BayesProblem, factor: Array, precision: Array) -> Posterior:
    """Start from a factor that goes with scores of unit variance."""
    form, rank = bayes.problem.form, bayes.problem.rank(factor)
    order, size = rank + form.row_offsets, factor.shape[1]
    factor = factor * bayes.active[:, None]
    return Posterior(
        factor,
        np.zeros((len(factor), packed_size(size))),
        precision * bayes.active,
        np.zeros(order),
        np.eye(order),
        best_column_prior(
            bayes, factor.T @ factor + np.diag(np.arange(size) >= rank) * len(factor)
        ),
    )


def extended_covariance(problem: Problem, state: Posterior) -> Array:
    """Return the packed covariance of each column's ``v``."""
    rank = problem.rank(state.factor)
    width = rank + problem.form.row_offsets + 1
    if width == state.factor.shape[1]:
        return state.covariance
    covariance = np.zeros((len(state.factor), packed_size(width)))
    covariance[:, submatrix(width, problem.form.column_unknowns(rank))] = state.covariance
    return covariance


def expectations_of(problem: Problem, state: Posterior) -> Expectations:
    V = problem.extend(state.factor)
    moments = second_moments(V, extended_covariance(problem, state))
    prior = np.linalg.inv(state.row_covariance)
    return Expectations(V, moments, state.precision, prior, state.row_mean)


def with_separate_offset(covariance: Array, rank: int) -> Array:
    """Return a prior covariance that is safely definite, with independent offsets."""
    prior = covariance.copy()
    prior[:rank, rank:] = prior[rank:, :rank] = 0
    floor = np.full(len(prior), _LEAST_VARIANCE)
    floor[:rank] *= 1 + 10 * prior.diagonal()[:rank].sum()
    lowest = np.linalg.eigvalsh(prior)[0]  # negative only by cancellation
    return prior + np.diag(floor - min(lowest, 0))


def best_column_prior(bayes: BayesProblem, moments: Array) -> Array:
    form = bayes.problem.form
    rank = len(moments) - form.column_offsets
    prior = with_separate_offset(moments / max(bayes.active.sum(), 1), rank)
    if form.column_offsets and not form.row_offsets:
        prior[-1, -1] = 1 / _FLAT_PRIOR
    return prior


def divergence(prior: Array, moments: Array, count: float, log_precisions: float) -> float:
    """Sum the KL divergences of ``count`` Gaussians from a prior of zero mean."""
    mismatch = np.trace(np.linalg.solve(prior, moments)) - count * len(prior)
    return (mismatch + count * np.linalg.slogdet(prior)[1] + log_precisions) / 2


def white_basis(problem: Problem, state: Posterior) -> Array:
    """Return the basis for the factor that makes the scores' prior white.

    The loadings' prior is diagonal in it.
    """
    rank = problem.rank(state.factor)
    root = np.linalg.cholesky(state.row_covariance[:rank, :rank])
    return root @ np.linalg.eigh(root.T @ state.column_prior[:rank, :rank] @ root)[1]


def strengths(bayes: BayesProblem, state: Posterior) -> tuple[Array, Array]:
    """Return each component's strength, falling, and the white basis in that order.

    The strength is the loadings' signal-to-noise ratio, scaled to be 1 for the largest
    component of pure noise. A weaker component has no stable solution but zero.
    """
    basis = white_basis(bayes.problem, state)
    rank = len(basis)
    signal = np.square(state.factor[:, :rank] @ basis).sum(axis=0)
    covariance = unpack(np.ones(len(state.factor)) @ state.covariance)[:rank, :rank]
    noise = np.einsum("ij,ij->j", basis, covariance @ basis)
    aspect = np.sqrt(bayes.active.sum() / bayes.n_rows)
    strength = aspect * signal / np.maximum(noise, 1 / PREDICTION_LIMIT)
    order = np.argsort(-strength, kind="stable")
    return strength[order], basis[:, order]


def restricted(problem: Problem, state: Posterior, basis: Array) -> Posterior:
    """Keep the components along ``basis``, and move the scores' mean to the offsets."""
    rank, size = problem.rank(state.factor), state.factor.shape[1]
    kept = basis.shape[1]
    M = block_diag(basis, np.eye(size - rank))
    prior = M.T @ state.column_prior @ M
    row_mean = np.concatenate([np.zeros(kept), state.row_mean[rank:]])
    if size > rank:
        M[:rank, -1] = state.row_mean[:rank]
    covariance = np.empty((len(state.factor), packed_size(M.shape[1])))
    for start, stop in spans(len(covariance), chunk_rows(size)):
        covariance[start:stop] = pack(M.T @ unpack(state.covariance[start:stop]) @ M)
    return replace(
        state,
        factor=state.factor @ M,
        covariance=covariance,
        row_mean=row_mean,
        row_covariance=block_diag(np.eye(kept), state.row_covariance[rank:, rank:]),
        column_prior=prior,
    )


def marginal_factors(bayes: BayesProblem, state: Posterior) -> tuple[Array, Array, Array]:
    """Return the mean, loadings and noise of a row. Uncertain loadings count as noise."""
    basis = white_basis(bayes.problem, state)
    state, rank = restricted(bayes.problem, state, basis), len(basis)
    variances = state.covariance[:, positions(state.factor.shape[1]).diagonal()].sum(axis=1)
    noise = variances + 1 / np.where(bayes.active, state.precision, 1)
    return state.factor[:, rank:].sum(axis=1), state.factor[:, :rank], noise


def with_components(
    problem: Problem, state: Posterior, loadings: Array, shift: Array
) -> Posterior:
    """Put components of known loadings first, and shift any offsets."""
    count, size = loadings.shape[1], loadings.shape[1] + state.factor.shape[1]
    factor = np.hstack([loadings, state.factor])
    if problem.form.column_offsets:
        factor[:, -1] += shift
    covariance = np.zeros((len(factor), packed_size(size)))
    covariance[:, submatrix(size, np.arange(count, size))] = state.covariance
    prior = np.diag(np.square(loadings).max(axis=0) + _LEAST_VARIANCE)
    return replace(
        state,
        factor=factor,
        covariance=covariance,
        row_mean=np.pad(state.row_mean, (count, 0)),
        row_covariance=block_diag(np.eye(count), state.row_covariance),
        column_prior=block_diag(prior, state.column_prior),
    )
