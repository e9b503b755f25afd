"""WeightedPCA against PCA, and against sums that are spelled out."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import hide, random_weights, table, to_sparse
from scipy.linalg import subspace_angles
from scipy.stats import multivariate_normal
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from sklearn_wlra import WeightedLowRank, WeightedLowRankImputer, WeightedPCA

SHARED = [
    "components_",
    "explained_variance_",
    "explained_variance_ratio_",
    "singular_values_",
    "mean_",
    "noise_variance_",
    "n_components_",
]
WINE = scale(load_wine().data)
GAPPY = hide(WINE, 0.3)[0]


def assert_same(ours, theirs, rtol=1e-7):
    for name in SHARED:
        assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol, rtol / 10, err_msg=name
        )


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize(
    ("X", "wanted"),
    [(load_wine().data, k) for k in (None, 3, 0.9999)]
    + [(load_breast_cancer().data / 1000, 6), (table(30, 700, missing=0)[0], 0.9995)],
)
def test_on_complete_data_it_is_pca(X, wanted, whiten):
    train, new = X[::2], X[1::2]
    ours = WeightedPCA(wanted, whiten=whiten).fit(train)
    pca = PCA(wanted, whiten=whiten, svd_solver="full").fit(train)
    assert_same(ours, pca)
    scores = pca.transform(new)
    assert_allclose(ours.transform(new), scores, 1e-7, 1e-7)
    assert_allclose(
        ours.inverse_transform(scores), pca.inverse_transform(scores), 1e-7, 1e-9
    )
    assert_allclose(ours.reconstruct(new), pca.inverse_transform(scores), 1e-7, 1e-9)
    assert_allclose(ours.score_samples(new), pca.score_samples(new), 1e-7)
    assert ours.score(new) == pytest.approx(pca.score(new), 1e-7)


def test_scaling_is_that_of_standard_scaler():
    X = load_wine().data
    ours = WeightedPCA(3, scale=True).fit(X)
    assert_allclose(ours.transform(X), PCA(3).fit_transform(WINE), atol=1e-9)
    assert_allclose(ours.scale_, X.std(axis=0))
    full = WeightedPCA(scale=True).fit(hide(X, 0.3)[0])
    assert full.explained_variance_.sum() == pytest.approx(13 * 178 / 177)


def test_components_of_no_variance_have_zero_scores():
    X = table(5, 9, missing=0)[0]
    model = WeightedPCA(whiten=True).fit(X)
    assert_allclose(model.components_ @ model.components_.T, np.eye(5), atol=1e-12)
    assert not model.transform(X + 1)[:, -1].any()
    for X in (np.ones((6, 3)), hide(np.ones((9, 3)), 0.2)[0]):
        assert not WeightedPCA(0.5).fit_transform(X).any()


def test_the_covariance_is_the_mean_over_the_imputers_draws():
    imputer = WeightedLowRankImputer(local=False, random_state=0).fit(GAPPY)
    draws = imputer.set_params(sample_posterior=True).transform(np.tile(GAPPY, (300, 1)))
    model = WeightedPCA().fit(GAPPY)
    found = model.components_.T * model.explained_variance_ @ model.components_
    assert_allclose(found, np.cov(draws.T) * 178 / 177, atol=0.015)
    filled = imputer.set_params(sample_posterior=False).transform(GAPPY)
    assert np.abs(found - np.cov(filled.T)).max() > 0.1
    assert_allclose(
        model.transform(GAPPY), (filled - model.mean_) @ model.components_.T, atol=1e-9
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_the_operator_gives_the_leading_part_of_the_matrix(monkeypatch, weighted):
    X = table(60, 40, rank=4, noise=0.5, missing=0.3)[0]
    options = {"weights": random_weights(X.shape) if weighted else None}
    options["sample_weight"] = np.arange(60) % 3
    whole = WeightedPCA().fit(X, **options)
    monkeypatch.setattr("sklearn_wlra._methods.principal.covariance._MOST_FORMED", 0)
    few = WeightedPCA(6).fit(X, **options)
    assert_allclose(few.components_, whole.components_[:6], atol=1e-6)
    assert_allclose(few.explained_variance_ratio_, whole.explained_variance_ratio_[:6])
    assert whole.explained_variance_ratio_.sum() == pytest.approx(1)


def test_it_is_nearer_to_the_complete_pca_than_mean_filling():
    pca = PCA(3).fit(WINE)
    truth, model = pca.inverse_transform(pca.transform(WINE)), WeightedPCA(3).fit(GAPPY)
    means = np.where(np.isnan(GAPPY), np.nanmean(GAPPY, axis=0), GAPPY)
    naive = WeightedPCA(3).fit(means).reconstruct(means)
    ours, theirs = (np.linalg.norm(v - truth) for v in (model.reconstruct(GAPPY), naive))
    assert ours < 0.85 * theirs
    assert_allclose(
        model.explained_variance_ratio_, pca.explained_variance_ratio_, atol=0.02
    )
    assert_allclose(
        model.reconstruct(GAPPY, at=([4, 7], [1, 2])),
        model.reconstruct(GAPPY)[[4, 7], [1, 2]],
    )


def test_a_model_of_complete_data_projects_the_conditional_means():
    model, covariance = WeightedPCA(2).fit(WINE), np.cov(WINE.T, ddof=0)
    for row, scores in zip(GAPPY[:9], model.transform(GAPPY[:9]), strict=True):
        seen = np.isfinite(row)
        filled = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], row[seen])
        assert_allclose(scores, model.components_ @ filled, atol=1e-9)


@pytest.mark.parametrize("rank", [3, 13])
def test_the_score_is_the_density_of_the_observed_entries(rank):
    X = GAPPY * np.arange(1, 14)
    model = WeightedPCA(rank, scale=True).fit(X)
    excess = model.explained_variance_ - model.noise_variance_
    covariance = model.components_.T * excess @ model.components_
    covariance += model.noise_variance_ * np.eye(13)
    covariance *= np.outer(model.scale_, model.scale_)
    for row, found in zip(X[:9], model.score_samples(X[:9]), strict=True):
        seen = np.isfinite(row)
        law = multivariate_normal(model.mean_[seen], covariance[seen][:, seen])
        assert found == pytest.approx(law.logpdf(row[seen]))


def test_with_error_bars_it_is_the_pca_of_the_signal():
    signal = table(300, 30, rank=3)[1]
    weights = random_weights(signal.shape, 2) / 4
    X = signal + np.random.default_rng(2).normal(size=signal.shape) / np.sqrt(weights)
    model, pca = WeightedPCA(3).fit(X, weights=weights), PCA(3).fit(signal)
    assert model.explained_variance_ratio_.sum() > 0.98
    assert_allclose(model.explained_variance_, pca.explained_variance_, rtol=0.1)
    ours, theirs = (
        subspace_angles(fit.components_.T, pca.components_.T)[0]
        for fit in (model, WeightedLowRank(3).fit(X, weights=weights))
    )
    assert ours < 1.02 * theirs
    lower = WeightedPCA(2).fit(X, weights=weights)
    assert model.score(X, weights=weights) > lower.score(X, weights=weights)


def test_weights_of_zero_and_one_are_a_mask():
    mask, expected = np.isfinite(GAPPY) * 1.0, WeightedPCA(3).fit(GAPPY)
    model = WeightedPCA(3).fit(WINE, weights=mask)
    assert_same(model, expected)
    assert_allclose(model.transform(WINE, weights=mask), expected.transform(GAPPY))
    assert_same(WeightedPCA(3).fit(WINE, weights=np.ones((1, 13))), PCA(3).fit(WINE))
    with pytest.warns(UserWarning, match="without error bars"):
        model.transform(WINE, weights=2 * mask)


@pytest.mark.parametrize("X", [WINE, GAPPY], ids=["complete", "gappy"])
def test_counts_repeat_rows(X):
    counts = np.arange(178) % 3
    model = WeightedPCA(3).fit(X, sample_weight=counts)
    assert_same(model, WeightedPCA(3).fit(X.repeat(counts, axis=0)), 1e-6)
    assert model.score(X, sample_weight=counts) == pytest.approx(
        model.score(X.repeat(counts, axis=0))
    )


def test_every_container_gives_the_same_model(tmp_path, small_blocks):
    np.save(tmp_path / "X.npy", GAPPY)
    expected = WeightedPCA(3, whiten=True).fit(GAPPY)
    for X in (np.load(tmp_path / "X.npy", "r"), da.from_array(GAPPY, 90), to_sparse(GAPPY)):
        model = pickle.loads(pickle.dumps(WeightedPCA(3, whiten=True).fit(X)))
        assert_same(model, expected, 1e-6)
        for method in ("transform", "reconstruct", "score_samples"):
            assert_allclose(
                getattr(model, method)(X), getattr(expected, method)(GAPPY), atol=1e-6
            )
    zeros = np.where(np.abs(WINE) < 1, 0, GAPPY)
    stored = to_sparse(np.where(zeros == 0, np.nan, np.nan_to_num(zeros, nan=99)))
    stored.data[stored.data == 99] = np.nan
    model = WeightedPCA(3, unstored="zero").fit(stored)
    assert_allclose(model.transform(stored), WeightedPCA(3).fit_transform(zeros), atol=0.02)


def test_wide_data_never_make_a_square_matrix():
    X = table(12, 6000, noise=0.3)[0]
    tracemalloc.start()
    WeightedPCA(2).fit(X).score(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 8 / 4


def test_the_quasars_stay_in_range(real_data):
    X, weights = real_data("sdss_qso_rest")
    values = WeightedPCA(10).fit(X, weights=weights).reconstruct(X, weights=weights)
    assert np.abs(values).max() < 2 * np.abs(X[weights > 0]).max()


@pytest.mark.parametrize(
    "options", [{"n_components": k} for k in (0, 1.0, 14, "mle")] + [{"whiten": 2}]
)
def test_bad_parameters(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        WeightedPCA(**options).fit(WINE)
