"""Degenerate data get a finite, sensible result from every estimator and solver."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import clean, random_weights, solve_row
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_wlra import (
    WeightedLowRank,
    WeightedLowRankCV,
    WeightedLowRankImputer,
    WeightedNMF,
    WeightedPCA,
)
from sklearn_wlra.solvers import ALS, GaussNewton, LevenbergMarquardt, Newton

SOLVERS = [
    "auto",
    "varpro",
    ALS(proximal=1e-3),
    GaussNewton(),
    GaussNewton("golub_pereyra", "gauss_seidel", linear_solver="qr"),
    LevenbergMarquardt(linear_solver="cg"),
    Newton(),
]
CENTRED = [
    *(WeightedLowRank(solver=solver) for solver in SOLVERS),
    WeightedLowRankImputer(),
    WeightedLowRankImputer(2, alpha=0.1),
    WeightedLowRankCV([1, 2], cv=3),
    WeightedPCA(2),
    WeightedPCA(2, robust=True),
    WeightedLowRankImputer(robust=True),
    WeightedLowRankImputer(local=True),
]
ESTIMATORS = [*CENTRED, WeightedNMF(3, init="svd")]


def table(*args, **kwargs):
    """Return a table of positive values, which suits every estimator."""
    return tuple(values + 12 for values in oracles.table(*args, **kwargs))


def n_scored_entries(estimator, X):
    """Return the mean number of entries in the log density that is the score, if any."""
    if getattr(estimator, "robust", False):
        return 1
    return np.isfinite(X).sum() / len(X) if isinstance(estimator, WeightedPCA) else 0


@pytest.fixture(params=ESTIMATORS, ids=repr)
def estimator(request):
    return clone(request.param)


@pytest.fixture(params=SOLVERS, ids=repr)
def solver(request):
    return request.param


@pytest.fixture
def T():
    return table()[0]


@pytest.mark.parametrize("wide", [False, True])
def test_an_empty_column(estimator, wide):
    T = table(14, 30)[0] if wide else table()[0]
    X = np.insert(T, 2, np.nan, axis=1)
    with pytest.warns(UserWarning, match=r"empty.*\[2\]|\[2\].*empty"):
        result = estimator.fit_transform(X)
    rounding = 1e-14 if isinstance(estimator, WeightedPCA) else 0  # of eigenvectors
    assert_allclose(estimator.components_[:, 2], 0, atol=rounding)
    assert len(estimator.get_feature_names_out()) == result.shape[1]
    assert_allclose(result, estimator.fit_transform(T), atol=2e-3)


def test_an_empty_row(estimator, T):
    T[5] = np.nan
    result = estimator.fit_transform(T)
    imputes, mean = (
        isinstance(estimator, WeightedLowRankImputer),
        getattr(estimator, "mean_", 0),
    )
    # These two have means of their own beside that of the low-rank model.
    has_two = isinstance(estimator, WeightedPCA) or getattr(estimator, "local_", False)
    atol = 0.01 if has_two else 1e-12
    assert_allclose(result[5], mean if imputes else 0, atol=atol)
    assert_allclose(estimator.reconstruct(T[[5]])[0], mean, atol=atol)


def test_short_rows_get_the_minimum_norm_solution_and_one_warning(solver, T):
    T[:3] = np.where(np.eye(3, 6), 1.0, np.nan)
    model = WeightedLowRank(solver=solver)
    with pytest.warns(UserWarning, match=r"3 rows.*alpha") as record:
        scores = model.fit_transform(T)
    assert len(record) == 1
    rows = zip(*clean(T - model.mean_), strict=True)
    assert_allclose(
        scores, [solve_row(x, w, model.components_.T) for x, w in rows], atol=1e-9
    )
    assert_allclose(scores.mean(axis=0), 0, atol=1e-9)
    with pytest.warns(UserWarning, match=r"2 rows.*alpha"):
        model.transform(T[1:])


def test_a_column_that_first_goes_missing_in_transform(estimator):
    X, signal = table(missing=0)
    estimator.fit(X)
    X[:, 1] = np.nan
    assert np.std(estimator.reconstruct(X)[:, 1] - signal[:, 1]) < 0.2 * np.std(
        signal[:, 1]
    )


@pytest.mark.parametrize("constant", [0.0, 0.1, -7e9])
@pytest.mark.parametrize("estimator", CENTRED, ids=repr, indirect=True)
def test_a_constant_column_is_imputed(estimator, constant):
    T = table(p=9)[0]
    T[:, 0] = 0 * T[:, 0] + constant
    assert_allclose(estimator.fit(T).reconstruct(T)[:, 0], constant, atol=1e-9)


@pytest.mark.parametrize(("constant", "fill"), [(0.0, 0.0), (0.1, 0.1), (-7.0, 0.0)])
def test_a_constant_column_without_offsets_or_negative_factors(constant, fill):
    T = table(p=9)[0]
    T[:, 0] = 0 * T[:, 0] + constant
    values = WeightedNMF(3, init="svd").fit(T).reconstruct(T)
    assert_allclose(values[:, 0], fill, rtol=0.05, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*not determined")
def test_all_zeros(estimator, T):
    if getattr(estimator, "local", None) is True:
        with pytest.raises(ValueError, match="varying features"):
            estimator.fit(0 * T)
        return
    centers = [{"center": center} for center in (False, True, "both")]
    for options in centers if hasattr(estimator, "center") else [{}]:
        assert_array_equal(estimator.set_params(**options).fit_transform(0 * T), 0)
        score = estimator.score(0 * T)
        assert np.isfinite(score) if n_scored_entries(estimator, T) else score == 0
        assert np.isfinite(estimator.objective_)
        assert np.isfinite(getattr(estimator, "explained_variance_ratio_", 0)).all()


def test_identical_columns(estimator):
    T, signal = table(p=8)
    T[:, 1] = T[:, 0]
    T[::5, 1] = np.nan
    assert np.std(estimator.fit(T).reconstruct(T)[:, 1] - signal[:, 0]) < 0.1


@pytest.mark.parametrize(
    ("shape", "rank"), [((40, 6), 5), ((40, 6), 6), ((80, 30), 5), ((6, 40), 6)]
)
def test_too_high_a_rank_reproduces_the_data_and_warns(solver, shape, rank):
    X = table(*shape, noise=0)[0]
    with pytest.warns(UserWarning, match="not determined|fewer observed"):
        model = WeightedLowRank(rank, solver=solver).fit(X)
        values = model.reconstruct(X)
    assert model.converged_
    assert_allclose(np.where(np.isnan(X), np.nan, values), X, atol=1e-6)


def test_the_right_rank_of_exact_data_gives_no_warning(solver):
    X, signal = table(noise=0)
    assert_allclose(WeightedLowRank(solver=solver).fit(X).reconstruct(X), signal, atol=1e-7)


@pytest.mark.parametrize("rank", [5, 6, "auto"])
def test_the_variational_fit_recovers_exact_data_at_any_rank(rank):
    X, signal = table(noise=0)
    assert_allclose(WeightedLowRankImputer(rank).fit_transform(X), signal, atol=1e-4)


@pytest.mark.parametrize("alpha", [1e12, 1e300])
def test_a_huge_penalty_gives_the_means(solver, alpha, T):
    model = WeightedLowRank(alpha=alpha, solver=solver)
    assert_array_equal(model.fit_transform(T), 0)
    assert_allclose(model.mean_, np.nanmean(T, axis=0))


@pytest.mark.parametrize("factor", [1e150, 1e-150])
def test_extreme_units(estimator, factor, T):
    expected, score = estimator.fit(T).reconstruct(T), estimator.score(T)
    assert_allclose(
        estimator.fit(T * factor).reconstruct(T * factor) / factor, expected, atol=1e-4
    )
    found = estimator.score(T * factor)
    if count := n_scored_entries(estimator, T):
        found += count * np.log(factor)
    elif not getattr(estimator, "scale", False):
        found /= factor**2
    assert found == pytest.approx(score, rel=1e-4)


@pytest.mark.parametrize("estimator", CENTRED, ids=repr, indirect=True)
def test_a_huge_offset(estimator, T):
    offset = 1e9 * np.eye(1, 6)
    expected = estimator.fit(T).reconstruct(T)
    assert_allclose(
        estimator.fit(T + offset).reconstruct(T + offset) - offset, expected, atol=1e-4
    )


@pytest.mark.parametrize("shape", [(40, 6), (1, 6), (40, 1)])
def test_weights_over_sixteen_decades(solver, shape):
    X, signal = table(noise=0)
    W = random_weights(shape, 16)
    model = WeightedLowRank(solver=solver)
    sweeps = isinstance(solver, ALS) or getattr(solver, "fallback", "") == "gauss_seidel"
    if sweeps and shape == X.shape:
        # ALS sweeps stall on such weights, and say so.
        with pytest.warns(UserWarning) as caught:
            model.fit(X, weights=W)
        assert ConvergenceWarning in [warning.category for warning in caught]
        return
    assert_allclose(model.fit(X, weights=W).reconstruct(X, weights=W), signal, atol=1e-3)


def test_the_default_imputer_with_weights_over_sixteen_decades():
    signal = table(100, 12)[1]
    W = random_weights(signal.shape, 16)
    X = signal + np.random.default_rng(0).normal(size=W.shape) / np.sqrt(W)
    values = WeightedLowRankImputer().fit(X, weights=W).reconstruct(X, weights=W)
    assert np.median(np.abs(values - signal)) < 0.1 * np.median(np.abs(X - signal))


def test_groups_that_no_row_joins_warn(estimator, small_blocks):
    X = table(60, 12, missing=0)[0]
    X[:30, 6:], X[30:, :6] = np.nan, np.nan
    with pytest.warns(UserWarning) as record:
        assert np.isfinite(estimator.fit_transform(X)).all()
    assert any("2 disconnected groups" in str(warning.message) for warning in record)


def test_one_row_is_transformed_as_within_a_batch(estimator, T):
    batch = estimator.fit_transform(T)
    assert_allclose(
        np.vstack([estimator.transform(row[None]) for row in T]), batch, atol=1e-11
    )
