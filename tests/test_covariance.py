"""The full covariance against Gaussian conditioning, one row at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_wlra._blocks.block import Block
from sklearn_wlra._blocks.terms import Dense
from sklearn_wlra._methods.covariance.em import expected_moments
from sklearn_wlra._methods.covariance.model import CovarianceModel
from sklearn_wlra._methods.covariance.rows import Gaussian, Rows
from sklearn_wlra._methods.variational.model import VariationalModel
from sklearn_wlra._model.random import RowRandom
from sklearn_wlra._objective.form import Form


@pytest.fixture(params=["mask", "below 1", "above 1"])
def case(request):
    """Return a Gaussian, the values and weights of some rows, and their block."""
    rng = np.random.default_rng(0)
    A, noise = rng.normal(size=(6, 6)), rng.uniform(0.2, 1, 6)
    gaussian = Gaussian(rng.normal(size=6), A @ A.T + np.diag(noise), noise)
    W = rng.random((30, 6)) < 0.7
    W[0], W[1] = True, False
    if request.param != "mask":
        W = W * rng.choice(
            [1, 1, 0.3, 1e-4, 1 if request.param == "below 1" else 5], W.shape
        )
    X, roots = rng.normal(size=W.shape) * (W > 0), rng.uniform(0.5, 2, len(W))
    return gaussian, X, W, Block(Dense(X * roots[:, None], W), roots)


def measured(gaussian, w):
    """Return the observed features, and the covariance of their measurements."""
    seen = np.flatnonzero(w)
    extra = gaussian.noise[seen] * (1 / w[seen] - 1)
    return seen, gaussian.covariance[np.ix_(seen, seen)] + np.diag(extra)


def conditional(gaussian, x, w):
    seen, covariance = measured(gaussian, w)
    gain = np.linalg.solve(covariance, gaussian.covariance[seen]).T
    mean = gaussian.mean + gain @ (x - gaussian.mean)[seen]
    return mean, gaussian.covariance - gain @ gaussian.covariance[seen]


def test_the_cavity_leaves_each_entry_out(case):
    gaussian, X, W, block = case
    found = Rows(gaussian, block).cavity()
    cheap, unknown = Rows(gaussian, block).cavity(everywhere=False), W.max() > W
    assert_allclose(np.array(cheap)[:, unknown], np.array(found)[:, unknown])
    for i, j in np.ndindex(X.shape):
        mean, covariance = conditional(gaussian, X[i], W[i] * (np.arange(6) != j))
        assert found.mean[i, j] == pytest.approx(mean[j])
        assert found.variance[i, j] == pytest.approx(covariance[j, j])


def test_the_e_step_gives_the_likelihood_and_its_gradient(case):
    gaussian, X, W, block = case
    found, objective, gradient = expected_moments(block, gaussian), 0, np.zeros(6)
    for x, w, copies in zip(X, W, block.intercept**2, strict=True):
        seen, covariance = measured(gaussian, w)
        if len(seen):
            law = stats.multivariate_normal(gaussian.mean[seen], covariance)
            objective -= copies * (law.logpdf(x[seen]) + len(seen) * np.log(2 * np.pi) / 2)
            gradient[seen] += copies * np.linalg.solve(covariance, x[seen] - law.mean)
    assert found.objective == pytest.approx(objective)
    assert_allclose(found.totals, gaussian.at_weight(W.max()).covariance @ gradient)


@pytest.mark.parametrize("case", ["mask", "below 1"], indirect=True)
def test_the_e_step_gives_the_expected_scatter(case):
    gaussian, X, W, block = case
    scatter = 0
    for x, w, copies in zip(X, W, block.intercept**2, strict=True):
        mean, covariance = conditional(gaussian, x, w)
        deviation = mean - gaussian.mean
        scatter += copies * (np.outer(deviation, deviation) + covariance)
    assert_allclose(expected_moments(block, gaussian).scatter, scatter)


def test_the_model_answers_as_one_of_known_loadings_does(case):
    gaussian, X, W, _ = case
    V = np.pad(np.random.default_rng(1).normal(size=(6, 4)), ((0, 0), (0, 1)))
    fields = V, Form(1.0), np.eye(4), 1 / gaussian.noise, np.ones(6), np.ones(6)
    model, block = CovarianceModel(*fields, np.ones(6)), Block(Dense(X, W), np.ones(len(X)))
    ours = model.condition(block)
    theirs = VariationalModel(*fields, np.zeros((6, 15))).condition(block)
    assert_allclose(ours.scores(), theirs.scores(), atol=1e-9)
    assert_allclose(ours.std(), theirs.std())
    assert_allclose(ours.left_out(with_std=True), theirs.left_out(with_std=True), 1e-6)

    row = np.flatnonzero((W == 0).sum(axis=1) == 3)[0]
    copies, gaps = block.take(np.full(20_000, row)), W[row] == 0
    draws = model.condition(copies).draw(RowRandom.of(0, copies))[:, gaps]
    mean, covariance = conditional(model.law, X[row], W[row])
    assert_allclose(draws.mean(axis=0), mean[gaps], atol=0.06)
    assert_allclose(np.cov(draws.T), covariance[np.ix_(gaps, gaps)], 0.05, 0.08)
