"""The variational fit against a dense oracle, written entry by entry from the model."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import random_weights, table, to_sparse
from scipy import stats
from scipy.special import digamma

from sklearn_wlra import WeightedLowRank
from sklearn_wlra._kernels.packed import unpack
from sklearn_wlra._methods.variational import sweeps


class Oracle:
    """``x_ij ~ N(u_i'v_j, 1 / (w_ij tau_j))``, with ``u = (b, 1)``, ``v = (a, offset)``."""

    def __init__(self, X, W, copies):
        self.X, self.W, self.copies = X, W, copies

    def rows(self, V, V_cov, tau, mean, covariance):
        """Return the mean and covariance of each ``u``."""
        prior = np.linalg.inv(covariance)
        U = np.ones((len(self.X), V.shape[1]))
        U_cov = np.zeros((*U.shape, V.shape[1]))
        for i, (x, w) in enumerate(zip(self.X, self.W * tau, strict=True)):
            G = np.tensordot(w, second_moments(V, V_cov), 1)
            U_cov[i, :-1, :-1] = C = np.linalg.inv(prior + G[:-1, :-1])
            U[i, :-1] = C @ (prior @ mean + (w * x) @ V[:, :-1] - G[:-1, -1])
        return U, U_cov

    def columns(self, U, U_cov, tau, prior):
        W = self.W * self.copies[:, None] * tau
        G = np.tensordot(W.T, second_moments(U, U_cov), 1)
        V_cov = np.linalg.inv(np.linalg.inv(prior) + G)
        return np.einsum("jab,jb->ja", V_cov, (W * self.X).T @ U), V_cov

    def errors(self, U, U_cov, V, V_cov):
        """Return each column's expected weighted squared error."""
        moments = second_moments(U, U_cov), second_moments(V, V_cov)
        squares = self.X**2 - 2 * self.X * (U @ V.T) + np.einsum("iab,jab->ij", *moments)
        return self.copies @ (self.W * squares)

    def elbo(self, U, U_cov, V, V_cov, state):
        """Expected log joint density plus entropy, less the terms in the weights alone."""
        counts, errors = self.copies @ (self.W > 0), self.errors(U, U_cov, V, V_cov)
        shape, rate = state.noise.shape, state.noise.shape * state.noise.pooled_variance
        q = stats.gamma(shape + counts / 2, scale=1 / (rate + errors / 2))
        log_tau = digamma(shape + counts / 2) - np.log(rate + errors / 2)
        total = (counts @ log_tau - errors @ q.mean()) / 2 + q.entropy().sum()
        at_one = stats.gamma(shape, scale=1 / rate).logpdf(1)
        total += (at_one + (shape - 1) * log_tau - rate * (q.mean() - 1)).sum()
        for u, C, copies in zip(U, U_cov, self.copies, strict=True):
            total -= copies * kl(u[:-1], C[:-1, :-1], state.row_mean, state.row_covariance)
        for v, C in zip(V, V_cov, strict=True):
            total -= kl(v, C, 0 * v, state.column_prior)
        return total


def second_moments(means, covariances):
    return means[:, :, None] * means[:, None, :] + covariances


def kl(mean, covariance, prior_mean, prior):
    cross = stats.multivariate_normal(prior_mean, prior).logpdf(mean)
    cross -= np.trace(np.linalg.solve(prior, covariance)) / 2
    return -cross - stats.multivariate_normal(mean, covariance).entropy()


@pytest.fixture(params=["plain", "weights", "sparse", "sample_weight"])
def third_sweep(request, monkeypatch):
    """Return the oracle, and the states before and after a sweep of a real fit."""
    calls, sweep = [], sweeps.sweep

    def recorded(bayes, state):
        calls.append((bayes, state, sweep(bayes, state)))
        return calls[-1][-1]

    monkeypatch.setattr(sweeps, "sweep", recorded)
    X = table(40, 9, 2, noise=0.3, missing=0.6 if request.param == "sparse" else 0.2)[0]
    copies, options = np.ones(len(X)), {}
    if request.param == "weights":
        options["weights"] = random_weights(X.shape)
    if request.param == "sample_weight":
        options["sample_weight"] = copies = 1.0 + np.arange(len(X)) % 3
    data = to_sparse(X) if request.param == "sparse" else X
    WeightedLowRank(2, alpha="auto").fit(data, **options)
    bayes, before, _ = calls[2]
    (block,) = bayes.problem.data.rows.sum(lambda block: [block.to_dense()])
    values = block.entries.values / np.sqrt(copies)[:, None]
    oracle = Oracle(values, block.entries.weights.astype(float), copies)
    return oracle, before, sweep(replace(bayes, noise_floor=0.0), before)


def posteriors(oracle, before):
    V, V_cov, tau = before.factor, unpack(before.covariance), before.precision
    rows = oracle.rows(V, V_cov, tau, before.row_mean, before.row_covariance)
    return *rows, *oracle.columns(*rows, tau, before.column_prior)


def test_a_sweep_makes_the_textbook_updates(third_sweep):
    oracle, before, after = third_sweep
    U, U_cov, V, V_cov = posteriors(oracle, before)
    assert_allclose(after.factor, V, atol=1e-10)
    assert_allclose(unpack(after.covariance), V_cov, atol=1e-10)
    moments = np.average(second_moments(U, U_cov), axis=0, weights=oracle.copies)
    mean = moments[-1, :-1]
    assert_allclose(after.row_mean, mean, atol=1e-10)
    assert_allclose(
        after.row_covariance, moments[:-1, :-1] - np.outer(mean, mean), atol=1e-10
    )
    relevance = second_moments(V, V_cov).mean(axis=0)[:-1, :-1]
    assert_allclose(after.column_prior[:-1, :-1], relevance, atol=1e-10)
    shape, counts = after.noise.shape, oracle.copies @ (oracle.W > 0)
    rate = shape * after.noise.pooled_variance + oracle.errors(U, U_cov, V, V_cov) / 2
    assert_allclose(after.precision, (shape + counts / 2) / rate, rtol=1e-9)


def test_the_objective_is_minus_the_elbo(third_sweep):
    oracle, before, after = third_sweep
    U, U_cov, V, V_cov = posteriors(oracle, before)
    elbo = oracle.elbo(U, U_cov, V, V_cov, after)
    assert after.objective == pytest.approx(-elbo, abs=1e-6)
    # The oracle itself must prefer the updates to what is near them.
    assert oracle.elbo(U, U_cov, 1.05 * V, V_cov, after) < elbo
    assert oracle.elbo(U, U_cov, V, 1.5 * V_cov, after) < elbo
