"""robust=True, against the same fit with the true outliers hidden."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import hide, random_weights, rmse, table, to_sparse
from scipy import sparse
from scipy.integrate import trapezoid
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV

from sklearn_wlra import WeightedLowRank, WeightedLowRankImputer, WeightedPCA
from sklearn_wlra._methods.robust.mixture import ResidualMixture, fit_mixture, histogram

CLEAN, SIGNAL = table(400, 24, rank=3, noise=0.3, missing=0)


def spoiled(share, kind="both", X=CLEAN):
    rng = np.random.default_rng(1)
    is_outlier = np.broadcast_to(
        rng.random((len(X), 1) if kind == "rows" else X.shape) < share, X.shape
    )
    signs = 1 if kind == "one" else rng.choice([-1, 1], X.shape)
    dirty, hidden = hide(
        X + is_outlier * signs * rng.uniform(3, 10, X.shape) * X.std(axis=0), 0.1, 2
    )
    return dirty, is_outlier & ~hidden, hidden & ~is_outlier


DIRTY, IS_OUTLIER, HIDDEN = spoiled(0.05)


def linear(**options):
    return WeightedLowRankImputer(local=False, **options)


@pytest.fixture(scope="module")
def fitted():
    return linear(robust=True).fit(DIRTY[:300])


@pytest.mark.parametrize(
    ("share", "kind"),
    [(0, "both"), (0.05, "both"), (0.2, "both"), (0.2, "one"), (0.2, "rows")],
)
def test_it_is_as_good_as_an_oracle(share, kind):
    dirty, is_outlier, hidden = spoiled(share, kind)
    before, model = dirty.copy(), linear(robust=True)
    filled = model.fit_transform(dirty)
    oracle = linear().fit_transform(np.where(is_outlier, np.nan, dirty))
    assert rmse((filled - CLEAN)[hidden]) < 1.05 * rmse((oracle - CLEAN)[hidden])
    assert model.outlier_fraction_ == pytest.approx(
        is_outlier.sum() / np.isfinite(dirty).sum(), abs=0.015
    )
    assert_array_equal(dirty, before)
    assert_array_equal(np.where(np.isnan(dirty), np.nan, filled), dirty)


def test_new_rows_are_flagged_and_cleaned_each_on_its_own(fitted):
    new, is_outlier = DIRTY[300:], IS_OUTLIER[300:]
    found = fitted.outlier_probability(new)
    assert_array_equal(np.isnan(found), np.isnan(new))
    assert is_outlier[found > 0.5].mean() > 0.95 and (found[is_outlier] > 0.5).mean() > 0.95
    assert rmse((fitted.reconstruct(new) - SIGNAL[300:])[is_outlier]) < 0.2
    for method in (fitted.outlier_probability, fitted.transform):
        assert_allclose(
            np.vstack([method(row[None]) for row in new[:20]]), method(new)[:20], atol=1e-9
        )
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).outlier_probability(new), found)


def test_a_model_of_clean_data_flags_new_outliers_but_not_a_trend():
    model = linear(robust=True).fit(CLEAN)
    assert (model.outlier_probability(DIRTY)[IS_OUTLIER] > 0.5).mean() > 0.95
    far = CLEAN[:50] + 5 * (SIGNAL[:50] - SIGNAL.mean(axis=0))
    assert (model.outlier_probability(far) > 0.5).mean() < 0.01


def test_huge_values_do_not_set_the_units():
    X = np.where(IS_OUTLIER, 1e12, DIRTY)
    model = linear(robust=True).fit(X)
    assert_allclose(model.scale_, CLEAN.std(axis=0), rtol=0.1)
    assert rmse((model.transform(X) - CLEAN)[HIDDEN]) < 0.36


def test_error_bars_excuse_large_residuals():
    weights = random_weights(CLEAN.shape, 4)
    X = SIGNAL + 0.1 * np.random.default_rng(3).normal(size=CLEAN.shape) / np.sqrt(weights)
    X[IS_OUTLIER] += 12
    model = WeightedLowRank(3, alpha="auto", robust=True).fit(X, weights=weights)
    assert (
        (model.outlier_probability(X, weights=weights) > 0.5) == IS_OUTLIER
    ).mean() > 0.998


def test_pca_is_that_of_the_clean_table():
    model, pca = WeightedPCA(3, robust=True).fit(DIRTY), PCA(3).fit(CLEAN)
    assert_allclose(model.explained_variance_, pca.explained_variance_, rtol=0.02)
    assert_allclose(model.transform(DIRTY), pca.transform(CLEAN), atol=1)


@pytest.mark.parametrize(
    "estimator", [WeightedPCA(), WeightedLowRank(alpha="auto"), linear()], ids=repr
)
def test_a_search_finds_the_true_rank(estimator):
    search = GridSearchCV(
        estimator.set_params(robust=True), {"n_components": [2, 3, 4, 6]}, cv=2
    )
    assert search.fit(DIRTY).best_params_ == {"n_components": 3}


def test_a_rank_that_is_too_high_leaves_unused_components():
    model = WeightedLowRank(5, alpha="auto", robust=True)
    scores = model.fit_transform(DIRTY)
    assert scores.shape[1] == 5 and not scores[:, 3:].any()
    assert_allclose(model.components_ @ model.components_.T, np.eye(5), atol=1e-12)
    assert_allclose(model.inverse_transform(scores), model.reconstruct(DIRTY), atol=1e-9)


def test_the_score_of_clean_rows_is_a_normal_density():
    expected = -np.log(2 * np.pi * np.e * 0.3**2 * 24 / 21) / 2
    assert linear(robust=True).fit(CLEAN[:300]).score(CLEAN[300:]) == pytest.approx(
        expected, abs=0.05
    )


def test_the_mixture_is_a_density_and_is_found_again():
    z = np.geomspace(1e-6, 1e7, 20_000)
    density = np.exp(ResidualMixture(6.0, 0.9, 3.0, 0.1).log_density(z, np.array(4.0)))
    assert 2 * trapezoid(density, z) == pytest.approx(1, abs=1e-4)
    rng = np.random.default_rng(0)
    z = np.abs([*rng.standard_t(6, 18_000), *24 * np.exp(0.35 * rng.logistic(size=2000))])
    mixture = fit_mixture(histogram(z, np.full(len(z), 4.0), np.ones(len(z))))
    assert (mixture.freedom, mixture.size, mixture.fraction) == pytest.approx(
        (6, 6, 0.1), rel=0.05
    )


def test_containers_and_counts_give_the_same_model(fitted, tmp_path):
    X, expected = DIRTY[:300], fitted.outlier_probability(DIRTY)
    np.save(tmp_path / "X.npy", X)
    for other in (np.load(tmp_path / "X.npy", "r"), da.from_array(X, 150), to_sparse(X)):
        model = linear(robust=True).fit(other)
        assert_allclose(model.outlier_probability(other), expected[:300], atol=1e-5)
    counts = np.arange(300) % 3
    weighted = linear(robust=True).fit(X, sample_weight=counts)
    repeated = linear(robust=True).fit(X.repeat(counts, axis=0))
    assert_allclose(weighted.transform(DIRTY), repeated.transform(DIRTY), atol=1e-5)


def test_really_sparse_data_and_unstored_zeros():
    X = np.where(np.random.default_rng(5).random(DIRTY.shape) < 0.45, np.nan, DIRTY)
    found = linear(robust=True).fit(to_sparse(X)).outlier_probability(to_sparse(X)) > 0.5
    assert (found == (IS_OUTLIER & np.isfinite(X))).mean() > 0.995
    zeros = np.nan_to_num(np.where(np.abs(CLEAN) < 1.5, 0, DIRTY))
    stored = WeightedPCA(3, robust=True, unstored="zero").fit_transform(
        sparse.csr_array(zeros)
    )
    assert_allclose(stored, WeightedPCA(3, robust=True).fit_transform(zeros), atol=0.05)


def test_the_local_models_do_not_learn_from_outliers():
    t = np.random.default_rng(0).uniform(-1, 1, (500, 1))
    curve = (
        np.sin(3 * t * np.linspace(0.5, 2, 10) + np.arange(10))
        + 0.05 * CLEAN[np.arange(500) % 400, :10] / 3
    )
    dirty, is_outlier, hidden = spoiled(0.05, X=curve)
    model = WeightedLowRankImputer(robust=True).fit(dirty)
    oracle = WeightedLowRankImputer().fit_transform(np.where(is_outlier, np.nan, dirty))
    assert model.local_ and np.isfinite(model.score(dirty[:50]))
    assert rmse((model.transform(dirty) - curve)[hidden]) < 1.2 * rmse(
        (oracle - curve)[hidden]
    )


def test_rare_levels_and_counts_are_no_outliers():
    frame = pd.DataFrame(DIRTY[:, :8]).add_prefix("x")
    frame["kind"] = np.where(np.arange(400) % 40, "usual", "rare")
    frame["count"] = 1.0 * (np.arange(400) % 31 == 0)
    frame.loc[5, ["kind", "count"]] = None, 60
    found = linear(robust=True).fit(frame).outlier_probability(frame)
    assert_array_equal(np.isnan(found), frame.isna())
    assert_array_equal(np.argwhere(found[:, 8:] > 0.5), [[5, 1]])


def test_refusals(fitted):
    with pytest.raises(ValueError, match=r'robust=True needs alpha="auto"'):
        WeightedLowRank(robust=True).fit(DIRTY)
    with pytest.raises(ValueError, match="robust"):
        WeightedPCA(robust="yes").fit(DIRTY)
    plain = pickle.loads(pickle.dumps(fitted)).set_params(robust=False).fit(CLEAN)
    assert not hasattr(plain, "outlier_fraction_")
    with pytest.raises(ValueError, match="robust=True"):
        plain.outlier_probability(CLEAN)


def test_a_small_cluster_of_true_values_is_not_flagged():
    X, members = CLEAN.copy(), np.arange(12)
    X[members] = SIGNAL[0] + (CLEAN - SIGNAL)[members]
    X[members, :4] += 6 * CLEAN[:, :4].std(axis=0)
    dirty, is_outlier, _ = spoiled(0.02, X=X)
    found = linear(robust=True).fit(dirty).outlier_probability(dirty) > 0.5
    assert found[members, :4][~is_outlier[members, :4]].mean() < 0.15
    assert found[is_outlier].mean() > 0.95
