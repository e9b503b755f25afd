"""Properties that hold for any data, on seeded Hypothesis examples."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from oracles import clean, random_weights, rmse, solve_row, table, to_sparse
from sklearn.base import clone

from sklearn_wlra import (
    WeightedLowRank,
    WeightedLowRankCV,
    WeightedLowRankImputer,
    WeightedNMF,
    WeightedPCA,
)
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
def test_nothing_of_the_callers_changes(problem, dtype, sparse):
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


@pytest.mark.filterwarnings("ignore::UserWarning")  # of fits that are stopped early
@settings(max_examples=15)
@given(seeds, st.sampled_from(SOLVERS[1:]))
def test_the_history_is_the_objective_of_each_iterate_and_that_falls(seed, solver):
    X, W = table(30, 10, rank=4, seed=seed)[0], random_weights((30, 10), seed=seed)
    model = WeightedLowRank(
        2, center=False, init="random", solver=solver, random_state=seed
    )
    history, objectives = model.fit(X, weights=W).history_[:4], []
    for n_iter in range(1, len(history) + 1):
        A = model.set_params(max_iter=n_iter).fit(X, weights=W).components_.T
        rows = zip(*clean(X, W), strict=True)
        objectives.append(sum(w @ (x - A @ solve_row(x, w, A)) ** 2 for x, w in rows) / 2)
    assert_allclose(history, objectives, rtol=1e-7)
    assert (np.diff(objectives) < 0).all()


OTHERS = [
    WeightedPCA(3),
    WeightedPCA(3, robust=True),
    WeightedNMF(3, init="svd", tol=1e-12),
    WeightedNMF(3, init="svd", tol=1e-12, loss="huber"),
    WeightedLowRankImputer(robust=True, local=False),
    WeightedLowRankImputer(local=True),
]


@pytest.fixture(scope="module", params=OTHERS, ids=repr)
def other(request):
    """Return a function that fits and reconstructs, its arguments, and its result."""
    X = table(70, 12, noise=0.1, seed=3)[0] + 12
    X[[3, 40], [2, 7]] = 17.0
    W = 100 * random_weights(X.shape)

    def reconstruct(X, W, new=None, **options):
        model = clone(request.param).fit(X, weights=W, **options)
        X, W = new or (X, W)
        return model.reconstruct(X, weights=W)

    reconstruct.is_local = getattr(request.param, "local", False)
    return reconstruct, X, W, reconstruct(X, W)


def assert_alike(reconstruct, found, expected):
    """The local models draw their held-out entries and splits by position."""
    if reconstruct.is_local:
        assert rmse(found - expected) < 0.05  # half of the noise
    else:
        assert_same(found, expected)


def test_other_models_under_permutation(other):
    reconstruct, X, W, expected = other
    order = np.ix_(*(np.random.default_rng(0).permutation(size) for size in X.shape))
    assert_alike(reconstruct, reconstruct(X[order], W[order]), expected[order])


def test_other_models_with_repeated_rows(other):
    reconstruct, X, W, _ = other
    copies = np.arange(len(X)) % 3
    repeated = reconstruct(X.repeat(copies, axis=0), W.repeat(copies, axis=0), (X, W))
    assert_alike(reconstruct, reconstruct(X, W, sample_weight=copies), repeated)


@pytest.mark.parametrize("factor", [1e-60, 1e60])
def test_other_models_in_other_units(other, factor):
    reconstruct, X, W, expected = other
    assert_same(reconstruct(X * factor, W / factor**2) / factor, expected)


def test_other_models_with_other_marks_of_gaps_change_no_argument(other):
    reconstruct, X, W, expected = other
    for arguments in (to_sparse(X), W), (np.nan_to_num(X), W * ~np.isnan(X)):
        before = pickle.dumps((arguments, np.random.get_state()))  # noqa: NPY002
        assert_same(reconstruct(*arguments), expected)
        assert pickle.dumps((arguments, np.random.get_state())) == before  # noqa: NPY002


@st.composite
def extreme_tables(draw):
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
    return X, W


@st.composite
def extreme_problems(draw):
    X, W = draw(extreme_tables())
    shape = X.shape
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
@given(extreme_problems())
def test_any_finite_input_gives_finite_output(problem):
    estimator, X, W = problem
    assert np.isfinite(estimator.fit_transform(X, weights=W)).all()
    assert np.isfinite(estimator.reconstruct(X, weights=W)).all()
    assert np.isfinite(estimator.components_).all()
    assert np.isfinite(estimator.mean_).all()
    assert 0 <= estimator.explained_variance_ratio_.sum() <= 1
    assert estimator.score(X, weights=W) <= 0  # squares may overflow, but are never NaN


def extreme_entries(rng, shape, most):
    """Draw from a few magnitudes, so that ties come up beside the ends of the range."""
    choices = [0, 1, 5e-324, most, *most ** rng.uniform(-1, 1, 4), *rng.uniform(0, 9, 8)]
    return rng.choice(rng.choice(choices, rng.integers(1, 17)), shape)


def seeded_extreme_table(seed, n_rows):
    rng = np.random.default_rng(seed)
    shape = rng.integers(*n_rows), rng.integers(1, 8)
    X = extreme_entries(rng, shape, np.finfo(float).max)
    X *= np.where(rng.random(shape) < rng.choice([0, 0.3]), -1, 1)
    is_gap = rng.random(shape) < rng.choice([0, 0.2, 0.6])
    W = extreme_entries(rng, shape, 1e100)
    W[W > 0] = np.maximum(W[W > 0], 1e-100)
    is_gap[0, 0], W[0, 0] = False, 1
    return np.where(is_gap, np.nan, X), W if rng.random() < 0.5 else None


OTHER_MODELS = [
    WeightedPCA(1),
    WeightedPCA(1, robust=True),
    WeightedNMF(1, max_iter=30),
    WeightedLowRankImputer(robust=True, max_iter=30),
    WeightedLowRankImputer(local=True, max_iter=30),
    WeightedLowRankImputer(time=True, sample_posterior=True, max_iter=30),
]


def check_finite_output(estimator, seed):
    is_local = getattr(estimator, "local", None) is True
    X, W = seeded_extreme_table(seed, (8, 15) if is_local else (1, 10))
    try:
        model = clone(estimator).fit(X, weights=W)
    except ValueError as error:
        assert "local=True cannot be met" in str(error)
        return False
    assert np.isfinite(model.transform(X, weights=W)).all()
    assert np.isfinite(model.reconstruct(X, weights=W)).all()
    assert np.isfinite(model.components_).all()
    assert not np.isnan(model.score(X, weights=W))
    return True


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", OTHER_MODELS, ids=repr)
def test_other_models_give_finite_output_for_any_finite_input(estimator):
    assert sum(check_finite_output(estimator, seed) for seed in range(40)) >= 20
