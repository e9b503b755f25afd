"""The reduced objective's derivatives, against dense formulas and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import random_weights, table, to_sparse
from scipy import sparse

from sklearn_wlra import WeightedLowRank
from sklearn_wlra._execution.threads import Pool
from sklearn_wlra._fitting.preparation import prepare
from sklearn_wlra._methods.least_squares.varpro.linear import (
    QR,
    Cholesky,
    ConjugateGradients,
)
from sklearn_wlra._methods.least_squares.varpro.quadratic import Quadratic
from sklearn_wlra._objective.gauge import normalise, rebalance

KINDS = ["kaufman", "golub_pereyra", "two_term", "exact"]


def make_problem(X, W=None, copies=None, **options):
    model = WeightedLowRank(solver="varpro", **options)
    prepared = prepare(model._observe(X, W, copies), model._settings(), Pool())
    return prepared.problem(model.alpha)


def layouts():
    X, mostly_missing = table(24, 7)[0], table(30, 14, missing=0.6)[0]
    zeros = to_sparse(mostly_missing)
    zeros.data[::9] = np.nan
    copies = np.random.default_rng(0).uniform(0.5, 2, 7)
    return {
        "dense": (X, None, None, {}),
        "weighted": (X, random_weights(X.shape), None, {}),
        "sparse": (mostly_missing, random_weights(mostly_missing.shape), None, {}),
        "wide": (X.T, None, copies, {}),
        "zeros": (zeros, random_weights((1, 14)), None, {"unstored": "zero"}),
    }


@pytest.fixture(params=[False, True, "both"])
def center(request):
    return request.param


@pytest.fixture(params=[(0.0, 0.0), (0.7, 0.0), (0.0, 0.2), (0.7, 0.2)], ids=str)
def penalties(request):
    return dict(zip(["alpha", "missing_weight"], request.param, strict=True))


@pytest.fixture(params=layouts())
def case(request, center, penalties, small_blocks):
    X, W, copies, options = layouts()[request.param]
    problem = make_problem(X, W, copies, center=center, **options, **penalties)
    size = 2 + problem.form.column_offsets
    factor = np.random.default_rng(2).normal(size=(problem.data.n_columns, size))
    return problem, factor


def quadratic(problem, factor, kind="exact"):
    return Quadratic(problem, problem.at(factor, roots=True), kind)


def dense_curvature(problem, factor, kind):
    """Add up the blocks of each row's Schur complement, one entry at a time."""
    form, V = problem.form, problem.extend(factor)
    (p, size), rank = factor.shape, problem.rank(factor)
    unknowns, order = form.column_unknowns(rank), V.shape[1] - 1
    H = np.diag(np.tile(form.column_penalty(rank), p))
    embed = np.eye(size, rank) @ np.eye(rank, order)
    for block in problem.data.rows.items:
        entries = block.to_dense().entries
        for x, w, intercept in zip(
            entries.values, entries.weights, block.intercept, strict=True
        ):
            sees = (w[:, None] > 0) | (np.arange(order + 1) < rank)
            w, v = np.where(w > 0, w, form.missing_weight), V * sees
            a = v[:, :-1]
            G = np.linalg.inv(a.T * w @ a + np.diag(form.row_penalty(rank)))
            u = np.append(G @ (a.T * w) @ (x - intercept * v[:, -1]), intercept)
            e, us = w * (x - v @ u), (u * sees)[:, unknowns]
            C = np.vstack([w[i] * np.outer(us[i], a[i]) for i in range(p)])
            D = np.vstack([e[i] * embed for i in range(p)])
            for i in range(p):
                own = slice(i * size, (i + 1) * size)
                H[own, own] += w[i] * np.outer(us[i], us[i])
            H -= {
                "kaufman": C @ G @ C.T,
                "golub_pereyra": C @ G @ C.T - D @ G @ D.T,
                "two_term": C @ G @ C.T + D @ G @ D.T,
                "exact": (C - D) @ G @ (C - D).T,
            }[kind]
    return H


def test_gradient_and_hessian_match_finite_differences(case):
    problem, factor = case
    change = 1e-6 * np.random.default_rng(3).normal(size=factor.shape)
    here, ahead, behind = (quadratic(problem, factor + t * change) for t in (0, 1, -1))
    slope = (ahead.point.objective - behind.point.objective) / 2
    assert np.vdot(here.gradient, change) == pytest.approx(slope, rel=1e-5)
    bend = (ahead.gradient - behind.gradient) / 2
    assert_allclose(here.product(change), bend, atol=1e-6 * np.abs(bend).max())


def test_each_curvature_matches_a_dense_oracle(case):
    problem, factor = case
    change = np.random.default_rng(3).normal(size=factor.shape)
    for kind in KINDS:
        model = quadratic(problem, factor, kind)
        H = dense_curvature(problem, factor, kind)
        atol = 1e-9 * np.abs(H).max()
        assert_allclose(model.matrix(), H, atol=atol)
        assert_allclose(model.product(change).ravel(), H @ change.ravel(), atol=10 * atol)


def test_the_linear_solvers_take_the_same_step(case):
    problem, factor = case
    factor = normalise(problem, factor)
    for kind in KINDS[:2]:
        model = quadratic(problem, factor, kind)
        damping = np.full(factor.shape, 0.1)
        expected = Cholesky(model).step(damping)
        assert_allclose(QR(model).step(damping), expected, atol=1e-8)
        if problem.form.alpha == 0:  # under a ridge CG leaves rotations to the damping
            model.relative_gradient = 0.0  # asks CG for full accuracy
            assert_allclose(ConjugateGradients(model).step(damping), expected, atol=1e-4)


def test_rebalancing_never_raises_the_objective(case):
    problem, factor = case
    point = problem.at(factor)
    balanced = problem.at(rebalance(problem, factor, point.row_gram, factor))
    if problem.form.alpha == 0:
        assert balanced.objective == pytest.approx(point.objective, rel=1e-10)
    else:
        assert balanced.objective < point.objective


def test_golub_pereyra_is_the_square_of_the_residuals_jacobian():
    X = table(20, 6)[0]
    problem = make_problem(X, center=False)
    factor = np.random.default_rng(0).normal(size=(6, 2))
    entries = problem.data.rows.items[0].entries

    def residuals(A):
        pairs = zip(entries.values, entries.weights, strict=True)
        return np.concatenate([x[o] - A[o] @ np.linalg.pinv(A[o]) @ x[o] for x, o in pairs])

    steps = 1e-6 * np.eye(12).reshape(12, 6, 2)
    J = np.array([residuals(factor + s) - residuals(factor - s) for s in steps]) / 2e-6
    assert_allclose(
        quadratic(problem, factor, "golub_pereyra").matrix(), J @ J.T, atol=1e-6
    )


def test_the_qr_step_is_more_accurate_than_choleskys_when_ill_conditioned():
    # Two groups of features, joined only by entries of tiny weight.
    rng = np.random.default_rng(0)
    A, B = np.linalg.qr(rng.normal(size=(8, 2)))[0], rng.normal(size=(60, 2))
    W = np.kron(np.eye(2), np.ones((30, 4))) + 1e-10
    problem = make_problem(B @ A.T, W, center=False)
    model = quadratic(problem, A, "kaufman")
    U, V = model.point.solved.items[0].U[:, :2], A
    # Data that are linear in a known step, so that step is the exact answer.
    known = model.flat.remove(rng.normal(size=A.shape))
    entries = problem.data.rows.items[0].entries
    for x, w, u in zip(entries.values, entries.weights, U, strict=True):
        change, root = known @ u, np.sqrt(w)
        x += change - V @ np.linalg.lstsq(root[:, None] * V, root * change, rcond=None)[0]
    model = quadratic(problem, A, "kaufman")
    qr, cholesky = (np.abs(s(model).step(None) - known).max() for s in (QR, Cholesky))
    assert qr < 1e-3 * cholesky


@pytest.mark.parametrize("solver", [Cholesky, QR])
def test_a_curvature_singular_beyond_the_gauge_gives_the_minimum_norm_step(solver):
    X = table(30, 7)[0]
    X[1:, 0] = np.nan  # one entry cannot determine two loadings
    problem = make_problem(sparse.coo_array(to_sparse(X)), center=False)
    factor = normalise(problem, np.random.default_rng(0).normal(size=(7, 2)))
    model = quadratic(problem, factor, "kaufman")
    H = dense_curvature(problem, factor, "kaufman")
    expected = -np.linalg.pinv(H, rcond=1e-10) @ model.gradient.ravel()
    assert_allclose(solver(model).step(None).ravel(), expected, atol=1e-8)
