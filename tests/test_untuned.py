"""The untuned fit on banded gaps, slowly falling spectra, pairs, and error bars."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import hide, rmse, table, to_sparse
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.linear_model import RidgeCV

from sklearn_wlra import (
    UndeterminedGapsWarning,
    WeightedLowRank,
    WeightedLowRankImputer,
    WeightedPCA,
)
from sklearn_wlra._methods.covariance.model import CovarianceModel
from sklearn_wlra._methods.scatter.model import Scatter
from sklearn_wlra._methods.variational import bands, stages


def untuned(**options):
    return WeightedLowRank("auto", alpha="auto", **options)


def coverage(model, gappy, X, **options):
    values, std = model.reconstruct(gappy, return_std=True, **options)
    return (np.abs(values - X) < stats.norm.ppf(0.95) * std)[np.isnan(gappy)].mean()


def mapped(path, X):
    np.save(path / "X.npy", X)
    return np.load(path / "X.npy", mmap_mode="r")


def banded(n=300, p=40, rank=2, run=7, seed=0):
    """Return a table with a run of the features in each row, all of it, and its signal."""
    X, signal = table(n, p, rank, noise=0.1, missing=0, seed=seed)
    rng = np.random.default_rng(seed)
    places = rng.permutation(p) - rng.integers(-2, p - run + 3, (n, 1))
    return np.where((places >= 0) & (places < run), X, np.nan), X, signal


@pytest.mark.parametrize("seed", range(2))
def test_banded_gaps_are_filled_as_well_as_at_the_true_rank(seed):
    gappy, X, signal = banded(seed=seed)
    told, model = WeightedLowRank(2).fit(gappy), untuned(scale=True).fit(gappy)
    limit = 1.2 * rmse(told.reconstruct(gappy) - signal)
    assert model.n_components_ == 2
    assert rmse(model.reconstruct(gappy) - signal) < limit
    assert rmse(WeightedPCA(2).fit(gappy).reconstruct(gappy) - signal) < limit
    assert 0.8 < coverage(model, gappy, X) < 0.97


def test_bands_give_one_answer_in_every_container(tmp_path):
    gappy = banded()[0]
    expected = untuned().fit(gappy).reconstruct(gappy, return_std=True)
    for data in (to_sparse(gappy), mapped(tmp_path, gappy)):
        found = untuned().fit(data).reconstruct(gappy, return_std=True)
        assert_allclose(found, expected, atol=1e-3)


def test_bands_that_variable_projection_cannot_fit_give_a_warning(monkeypatch):
    gappy = banded()[0]
    with pytest.warns(UndeterminedGapsWarning, match='only used with solver="auto"'):
        untuned(solver="als").fit(gappy)
    monkeypatch.setattr(bands, "_MOST_UNKNOWNS", 50)
    with pytest.warns(UndeterminedGapsWarning, match="would take too long"):
        untuned().fit(gappy)


def test_instruments_that_overlap_too_little_give_a_warning():
    X = table(300, 24, 3, missing=0)[0]
    X[:150, 13:] = X[150:, :12] = np.nan
    with pytest.warns(UndeterminedGapsWarning, match="overlap too little"):
        untuned().fit(X)


@pytest.mark.parametrize("missing", [0.5, 0.9, 0.96])
def test_scattered_gaps_are_no_bands(missing, monkeypatch):
    monkeypatch.setattr(stages, "local_rank", lambda *_: pytest.fail("taken for bands"))
    untuned().fit(hide(table(400, 80, missing=0)[0], missing)[0])


def test_a_rank_that_memory_caps_gives_a_warning(monkeypatch):
    monkeypatch.setattr(stages, "fits", lambda n_bytes: n_bytes <= 12 * 8 * 16 * 21)
    with pytest.warns(UserWarning, match="free memory limits the rank to 4"):
        assert untuned().fit(table(200, 16, 7)[0]).n_components_ == 4
    assert untuned().fit(table(200, 16, 2)[0]).n_components_ == 2


@pytest.fixture(scope="module")
def slow():
    """Return a table whose spectrum falls slowly, with and without gaps, and its law."""
    rng = np.random.default_rng(0)
    root = stats.ortho_group.rvs(50, random_state=0) * np.arange(1, 51) ** -0.8
    X = rng.normal(size=(1200, 50)) @ root.T + rng.normal(size=50)
    return hide(X, 0.15)[0], X, root @ root.T


def test_a_slowly_falling_spectrum_gets_a_full_covariance(slow):
    gappy, X, covariance = slow
    model, gaps = untuned(scale=True).fit(gappy), np.isnan(gappy)
    assert isinstance(model._model.base, CovarianceModel)
    P = np.linalg.inv(covariance)
    least = np.concatenate([np.diag(np.linalg.inv(P[np.ix_(g, g)])) for g in gaps]).mean()
    values = model.reconstruct(gappy)
    assert rmse((values - X)[gaps]) < 1.04 * np.sqrt(least)
    assert 0.88 < coverage(model, gappy, X) < 0.92
    assert_allclose(model.inverse_transform(model.transform(gappy)), values, atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(model)).reconstruct(gappy), values)
    A = model.components_.T * np.sqrt(model.explained_variance_) * model.scale_[:, None]
    assert_allclose(A @ A.T + np.diag(model.noise_variance_), np.cov(X.T), atol=4e-3)


def test_pca_under_a_full_covariance(slow, tmp_path):
    gappy, X, _ = slow
    ours, theirs = WeightedPCA(3).fit(gappy), PCA(3).fit(X)
    assert isinstance(ours._model.base, CovarianceModel)
    assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, 0.02)
    assert_allclose(ours.components_, theirs.components_, atol=0.02)
    streamed = WeightedPCA(3).fit(mapped(tmp_path, gappy))
    assert_allclose(streamed.transform(gappy), ours.transform(gappy), atol=1e-8)


def test_a_full_covariance_with_outliers_and_idle_features(slow):
    gappy, X, _ = slow
    data = np.column_stack([gappy, gappy[:, 0], np.full(len(X), 3.0)])
    data[:20, 5] = 30
    model = WeightedLowRankImputer(robust=True, local=False).fit(data)
    assert isinstance(model._model.base, CovarianceModel)
    assert (model.outlier_probability(data)[:20, 5] > 0.9).all()
    data[0, -1] = np.nan
    filled = model.transform(data)
    assert filled[0, -1] == pytest.approx(3)
    clean = untuned().fit(gappy).reconstruct(gappy)
    gaps = np.isnan(data[:, :50])
    assert rmse((filled[:, :50] - X)[gaps]) < 1.03 * rmse((clean - X)[gaps])


def test_a_high_rank_with_a_clear_gap_is_found():
    assert untuned().fit(table(600, 70, 36, noise=0.3)[0]).n_components_ == 36


@pytest.mark.parametrize("noise", [0.3, 1.0])
def test_a_link_between_two_features_is_kept(noise):
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, gaps = rng.normal(size=(200, 20)), rng.random(200) < 0.4
        y = X[:, 0] + noise * rng.normal(size=200)
        gappy = np.column_stack([X, np.where(gaps, np.nan, y)])
        ours = WeightedLowRankImputer(local=False).fit_transform(gappy)[gaps, -1]
        theirs = RidgeCV().fit(X[~gaps], y[~gaps]).predict(X[gaps])
        ratios.append(rmse(ours - y[gaps]) / rmse(theirs - y[gaps]))
    assert max(ratios) < 1


def with_error_bars(scatter):
    rng = np.random.default_rng(0)
    signal = table(400, 15, 2)[1]
    sigma = 0.1 * rng.lognormal(0, 0.8, signal.shape)
    X = signal + np.hypot(sigma, scatter) * rng.normal(size=signal.shape)
    return hide(X, 0.2)[0], X, sigma**-2


def test_scatter_beyond_the_error_bars_is_learned(tmp_path):
    gappy, X, W = with_error_bars(0.25)
    model = WeightedPCA(2).fit(gappy, weights=W)
    assert model.explained_variance_ratio_.sum() > 0.99  # the scatter is no signal
    assert np.median(model._model.find(Scatter).floors) in (3, 10)  # the truth is 6.25
    plain = WeightedPCA(2).fit(gappy).reconstruct(gappy)
    values = model.reconstruct(gappy, weights=W)
    assert rmse((values - X)[np.isnan(gappy)]) < rmse((plain - X)[np.isnan(gappy)])
    streamed = WeightedPCA(2).fit(mapped(tmp_path, gappy), weights=1e3 * W)
    assert_allclose(streamed.reconstruct(gappy, weights=1e3 * W), values, atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(model)).reconstruct(gappy, weights=W), values)


def test_true_error_bars_get_no_scatter():
    gappy, _, W = with_error_bars(0)
    assert WeightedPCA(2).fit(gappy, weights=W)._model.find(Scatter) is None
