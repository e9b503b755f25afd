"""Properties that hold for any data, on seeded Hypothesis examples."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_weights, table, to_sparse

from sklearn_wlra import WeightedLowRank, WeightedLowRankCV, WeightedLowRankImputer
from sklearn_wlra.solvers import GaussNewton, LevenbergMarquardt, Newton

SOLVERS = [
    "auto",
    "als",
    "varpro",
    Newton(),
    GaussNewton(linear_solver="qr"),
    LevenbergMarquardt(linear_solver="cg"),
]
seeds = st.integers(0, 2**16)
centers = st.sampled_from([False, True, "both"])


@st.composite
def problems(draw, alphas=(0.0, 0.5, "auto")):
    """Draw well-posed data, weights, and an imputer for them."""
    shape = draw(st.sampled_from([(40, 12), (25, 25), (14, 45)]))
    seed, alpha = draw(seeds), draw(st.sampled_from(alphas))
    X = table(*shape, rank=3, noise=0.1, seed=seed)[0]
    imputer = WeightedLowRankImputer(
        3,
        alpha=alpha,
        center=draw(centers),
        scale=draw(st.booleans()),
        solver="auto" if alpha == "auto" else draw(st.sampled_from(SOLVERS[:4])),
        tol="auto" if alpha == "auto" else 1e-13,
    )
    return imputer, X, random_weights(shape, seed=seed)


def assert_same(found, expected):
    assert_allclose(found, expected, atol=1e-4)


@given(problems(), seeds)
def test_permuting_rows_and_columns(problem, seed):
    imputer, X, W = problem
    order = np.ix_(*(np.random.default_rng(seed).permutation(size) for size in X.shape))
    found = imputer.fit_transform(X[order], weights=W[order])
    assert_same(found, imputer.fit_transform(X, weights=W)[order])


@given(problems([0.0, "auto"]), st.integers(-100, 100), st.integers(-100, 100))
def test_rescaling_x_or_the_weights(problem, x_decades, weight_decades):
    imputer, X, W = problem
    found = imputer.fit_transform(X * 10.0**x_decades, weights=W * 10.0**weight_decades)
    assert_same(found / 10.0**x_decades, imputer.fit_transform(X, weights=W))


@given(problems())
def test_dense_against_sparse_and_zero_weight_against_nan(problem):
    imputer, X, W = problem
    expected = imputer.fit_transform(X, weights=W)
    assert_same(imputer.fit_transform(to_sparse(X), weights=W), expected)
    assert_same(imputer.fit_transform(np.nan_to_num(X), weights=W * ~np.isnan(X)), expected)


@given(problems(), seeds)
def test_integer_sample_weights_against_repeated_rows(problem, seed):
    imputer, X, W = problem
    copies = np.random.default_rng(seed).integers(1, 4, len(X))
    copies[0] = 0
    found = imputer.fit(X, weights=W, sample_weight=copies).transform(X, weights=W)
    objective = imputer.objective_
    imputer.fit(X.repeat(copies, axis=0), weights=W.repeat(copies, axis=0))
    assert_same(found, imputer.transform(X, weights=W))
    assert objective == pytest.approx(imputer.objective_, rel=1e-7)


@given(problems(), st.sampled_from([np.float32, np.float64]), st.booleans())
def test_nothing_of_the_callers_changes_and_the_objective_never_rises(
    problem, dtype, sparse
):
    imputer, X, W = problem
    X, observed = X.astype(dtype), ~np.isnan(X)
    arguments = to_sparse(X) if sparse else X, W, np.linspace(1, 2, len(X))
    before = pickle.dumps((arguments, np.random.get_state()))  # noqa: NPY002
    imputer.set_params(init="random", n_init=2, sample_posterior=imputer.alpha == "auto")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*did not converge")  # from a random start
        filled = imputer.fit_transform(arguments[0], weights=W, sample_weight=arguments[2])
    assert pickle.dumps((arguments, np.random.get_state())) == before  # noqa: NPY002
    assert filled[observed].tobytes() == X[observed].tobytes()
    assert_array_equal(np.diff(imputer.history_) <= 0, True)


@st.composite
def wild_problems(draw):
    shape = draw(st.tuples(st.integers(1, 7), st.integers(1, 7)))
    finite = st.floats(allow_nan=False, allow_infinity=False)
    X = draw(
        arrays(float, shape, elements=draw(st.sampled_from([finite, st.floats(-9, 9)])))
    )
    W = draw(
        st.none() | arrays(float, shape, elements=st.just(0.0) | st.floats(1e-100, 1e100))
    )
    X[draw(arrays(bool, shape))] = np.nan
    X[0, 0] = draw(finite)
    if W is not None:
        W[0, 0] = 1.0
    options = {"center": draw(centers), "scale": draw(st.booleans()), "max_iter": 30}
    rank, kind = draw(st.integers(1, min(shape))), draw(st.integers(0, 3))
    if kind == 0:
        return WeightedLowRankImputer(**options), X, W
    if kind == 1 and min(shape) > 2 and np.isfinite(X).all() and W is None:
        return WeightedLowRankCV(rank, cv=2, **options), X, W
    for name in ("alpha", "missing_weight"):
        options[name] = draw(st.sampled_from([0.0, 0.5]))
    return WeightedLowRank(rank, solver=draw(st.sampled_from(SOLVERS)), **options), X, W


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=400)
@given(wild_problems())
def test_any_finite_input_gives_finite_output(problem):
    estimator, X, W = problem
    assert np.isfinite(estimator.fit_transform(X, weights=W)).all()
    assert np.isfinite(estimator.reconstruct(X, weights=W)).all()
    assert np.isfinite(estimator.components_).all()
    assert np.isfinite(estimator.mean_).all()
    assert 0 <= estimator.explained_variance_ratio_.sum() <= 1
    assert estimator.score(X, weights=W) <= 0  # squares may overflow, but are never NaN
