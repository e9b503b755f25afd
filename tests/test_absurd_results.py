"""Inputs that invite an absurd result get the right one, or a warning."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import hide, leave_one_out_score, random_weights, rmse, table, to_sparse
from scipy import stats
from sklearn.datasets import load_wine

import sklearn_wlra
from sklearn_wlra import WeightedLowRank, WeightedLowRankCV, WeightedLowRankImputer

nan = np.nan


def covered(model, gappy, X):
    values, std = model.reconstruct(gappy, return_std=True)
    return np.abs(values - X) < stats.norm.ppf(0.95) * std, std


@pytest.mark.parametrize("seed", range(6))
def test_gaps_that_are_far_worse_than_the_means_get_one_warning(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 1)) * [1, 1, 0.8, 0.8, 0.5, 0.5]
    X = np.exp(X + 0.6 * rng.normal(size=(80, 6)))
    hidden = rng.random(X.shape) < [0, 0.3, 0.6, 0, 0.3, 0]
    gappy = np.where(hidden, nan, X)
    with warnings.catch_warnings(record=True) as by_default:
        warnings.simplefilter("always")
        WeightedLowRank(2, scale=True).fit(gappy)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = WeightedLowRank(2, scale=True, tol=1e-9).fit(gappy)  # never stops early
    ours, means = (
        rmse(((values - X) / X.std(axis=0))[hidden])
        for values in (model.reconstruct(gappy), np.nanmean(gappy, axis=0))
    )
    categories = [warning.category for warning in caught]
    assert [warning.category for warning in by_default] == categories
    if ours > 1.5 * means:
        assert categories == [sklearn_wlra.UndeterminedGapsWarning]
        assert "WeightedPCA" in str(caught[0].message)
        assert "alpha" in str(caught[0].message)
    elif ours < means:
        assert categories == []


def test_spectra_whose_gaps_explode_get_the_warning(real_data):
    X, W = real_data("sdss_qso_rest")
    with pytest.warns(UserWarning, match="WeightedPCA"):
        WeightedLowRank(3).fit(X, weights=W)


@pytest.mark.parametrize("container", [np.asarray, to_sparse])
def test_a_trend_that_is_rightly_extrapolated_gets_no_warning(container):
    X = np.outer(np.arange(100.0), [1, 2, 3, -1, 2])
    X += np.random.default_rng(0).normal(size=X.shape)
    gappy = X.copy()
    gappy[40:, 0] = nan
    values = WeightedLowRank(1).fit(container(gappy)).reconstruct(container(gappy))
    assert rmse(values[40:, 0] - X[40:, 0]) < 2


@pytest.mark.parametrize("options", [{}, {"n_components": 8, "alpha": 2.0}], ids=str)
@pytest.mark.parametrize("wild", [[13], [13, 4], [6]])
def test_wild_entries_do_not_spoil_their_rows(wild, options):
    X = load_wine().data
    gappy, hidden = hide(X, 0.2)
    gappy = np.column_stack([gappy, 0.01 * np.eye(len(X))[5]])
    model = WeightedLowRankImputer(**options).fit(gappy)
    spoiled, without = gappy.copy(), gappy.copy()
    spoiled[:, wild], without[:, wild] = 50 * model.mean_[wild] + 50, nan
    with pytest.warns(UserWarning, match=rf"Features \[.*{wild[0]}.*\] have wild"):
        filled, values = model.transform(spoiled), model.reconstruct(spoiled)
    assert_array_equal(filled[:, wild], spoiled[:, wild])
    assert_allclose(values, model.reconstruct(without))
    hidden[:, [j for j in wild if j < 13]] = False
    assert rmse(((filled[:, :13] - X) / X.std(axis=0))[hidden]) < 0.85


def test_the_score_counts_a_wild_entry_but_predicts_without_it():
    X = table()[0]
    model, new = WeightedLowRankImputer().fit(X), X[:5].copy()
    new[0, 1] = 1e3
    with pytest.warns(UserWarning, match="wild"):
        assert model.score(new) == pytest.approx(leave_one_out_score(model, new))


def test_an_entry_with_a_wide_error_bar_is_not_wild():
    X = table()[0]
    W = random_weights(X.shape)
    model = WeightedLowRankImputer().fit(X, weights=W)
    X[0, 0], W[0, 0] = 100, 1e-8
    assert np.abs(model.transform(X, weights=W)[0, 1:]).max() < 10


@pytest.mark.parametrize("row", [[1e3, 2e3, nan, 4e3], [1e3, nan, nan, nan]])
def test_rows_that_move_out_together_are_extrapolated(row):
    X = np.outer(np.arange(50.0), [1, 2, 3, 4])
    X += 0.1 * np.random.default_rng(0).normal(size=X.shape)
    filled = WeightedLowRankImputer().fit(X).transform([row])
    assert_allclose(filled, [[1e3, 2e3, 3e3, 4e3]], rtol=0.01)


def test_a_stored_imputer_of_0_1_is_guarded_too():
    path = Path(__file__).parent / "stored" / "version_1" / "WeightedLowRankImputer.pkl"
    model, row = pickle.loads(path.read_bytes()), np.r_[1e4, 0.1, 0.2, -0.1, [nan] * 5]
    with pytest.warns(UserWarning, match="wild"):
        assert np.abs(model.reconstruct([row], weights=np.ones((1, 9)))).max() < 3


def test_intervals_are_right_however_seldom_a_feature_was_seen():
    rng = np.random.default_rng(0)
    X = rng.normal(24, 2.5, 6000) + 0.3 * rng.normal(size=(6, 6000))
    gappy, hidden = hide(X, 0.3)
    gappy[0, np.isnan(gappy).all(axis=0)] = 24
    inside, std = covered(WeightedLowRankImputer().fit(gappy), gappy, X)
    counts = np.isfinite(gappy).sum(axis=0)
    gaps = [hidden & (counts == count) for count in range(1, 6)]
    assert_allclose([inside[at].mean() for at in gaps], 0.9, atol=0.04)
    assert (np.diff([std[at].mean() for at in gaps]) < 0).all()


@pytest.mark.parametrize("n_rows", [6, 10, 20])
def test_intervals_on_few_rows_of_a_real_field(n_rows, real_data):
    X = real_data("sst_pacific")[0][:: 50 // n_rows][:n_rows]
    gappy, hidden = hide(X, 0.2)
    inside = covered(WeightedLowRankImputer().fit(gappy), gappy, X)[0]
    assert 0.85 <= inside[hidden].mean() <= 0.95


def test_intervals_under_real_clouds(real_data):
    X = real_data("sst_alboran")[0]
    gappy = np.where(np.roll(np.isnan(X), 5, axis=0), nan, X)
    model = WeightedLowRankImputer(keep_empty_features=True).fit(gappy)
    hidden = np.isnan(gappy) & np.isfinite(X) & np.isfinite(gappy).any(axis=0)
    assert covered(model, gappy, X)[0][hidden].mean() >= 0.75


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        ([[1, 3], [2, nan], [4, 12], [nan, 21], [9, 27]], [6, 7]),
        ([[1, 3.1], [2, nan], [4, 11.8], [nan, 21], [9, 27.3]], [6, 7]),
        ([[1, 2], [3, 6], [4, 8], [nan, 3], [7, nan]], [1.5, 14]),
        ([[1, 9], [2, 8], [3, 7], [4, nan]], [6]),
    ],
)
def test_the_first_table_that_people_try(X, expected):
    assert_allclose(WeightedLowRankImputer().fit_transform(X)[np.isnan(X)], expected, 0.02)


def test_a_tiny_table_without_a_line_gets_the_means():
    X = [[1, 12], [2, nan], [4, 27], [nan, 21], [9, 3]]
    assert_allclose(WeightedLowRankImputer().fit_transform(X)[np.isnan(X)], [15.75, 4], 0.1)


def test_components_far_weaker_than_the_first_are_kept():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(150, 12)) * np.geomspace(1, 1e-3, 12)
    X = signal @ rng.normal(size=(12, 100)) + 1e-4 * rng.normal(size=(150, 100))
    gappy, hidden = hide(X, 0.2)
    model = WeightedLowRankImputer(scale=False).fit(gappy)
    assert model.n_components_ == 12
    assert rmse((model.transform(gappy) - X)[hidden]) < 2e-4


def test_the_weak_components_of_real_tracks_are_kept(real_data):
    X = real_data("giraffe")[0]
    gappy, hidden = hide(X, 0.1)
    model = WeightedLowRank("auto", alpha="auto").fit(gappy)
    assert rmse((model.reconstruct(gappy) - X)[hidden]) < 0.27


@pytest.mark.parametrize("mean", [1 / 40, 5000])
def test_sample_weights_that_are_no_counts(mean):
    X, relative = table()[0], random_weights(40)
    with pytest.warns(UserWarning, match="counts.*divide them by their mean"):
        WeightedLowRankImputer().fit(X, sample_weight=mean * relative / relative.mean())
    WeightedLowRankImputer().fit(X, sample_weight=relative / relative.mean())
    WeightedLowRankImputer().fit(X, sample_weight=np.ceil(5000 * relative))
    WeightedLowRank().fit(X, sample_weight=mean * relative)


@pytest.mark.parametrize("container", [np.asarray, to_sparse, np.ndarray.tolist])
@pytest.mark.parametrize("method", ["fit", "fit_transform", "score"])
def test_weights_in_the_place_of_y(method, container):
    X, signal = (values + 20 for values in table())
    call = getattr(WeightedLowRank().fit(X), method)
    with pytest.warns(UserWarning, match="looks like weights"):
        call(container(X), container(random_weights(X.shape)))
    complete = np.where(np.isnan(X), signal, X)
    for y in (container(X), container(complete), np.ones(40), np.eye(6)[np.arange(40) % 6]):
        call(container(X), y)


@pytest.mark.parametrize("bounds", [(0, np.inf), (0, 1)])
def test_draws_are_truncated_and_not_clipped(bounds):
    X = np.random.default_rng(0).normal(0.5, size=(3000, 4))
    hidden = np.eye(4, dtype=bool)[np.arange(3000) % 4]  # one gap a row has a known law
    gappy = np.where(hidden, nan, X)
    model = WeightedLowRankImputer(sample_posterior=True, random_state=0).fit(gappy)
    values, std = (part[hidden] for part in model.reconstruct(gappy, return_std=True))
    draws = model.set_params(min_value=bounds[0], max_value=bounds[1]).transform(gappy)
    limits = ((bound - values) / std for bound in bounds)
    levels = stats.truncnorm.cdf(draws[hidden], *limits, values, std)
    assert not np.isin(draws[hidden], bounds).any()
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_draws_stay_inside_bounds_that_are_far_in_the_tail():
    gappy, hidden = hide(np.random.default_rng(0).normal(size=(500, 4)), 0.3)
    imputer = WeightedLowRankImputer(sample_posterior=True, min_value=30, max_value=31)
    draws = imputer.fit_transform(gappy)[hidden]
    assert 30 < draws.min() < np.median(draws) < draws.max() < 31


def test_the_default_grid_grows_until_the_best_is_inside():
    X = table(160, 80, rank=22, noise=0.3, missing=0.05)[0]
    search = WeightedLowRankCV(
        cv=[np.random.default_rng(0).random(X.shape) < 0.1], tol=1e-3
    ).fit(X)
    ranks, alphas = (search.cv_results_[f"param_{p}"] for p in ("n_components", "alpha"))
    assert 22 <= search.n_components_ < ranks.max()
    assert alphas.min() < search.alpha_ < alphas.max()


def test_a_row_of_totals_gets_a_warning_and_pairs_of_equal_counts_get_none():
    gappy = hide(load_wine().data, 0.1)[0]
    with pytest.warns(UserWarning, match="row of totals: in 13 features"):
        WeightedLowRankImputer(local=False).fit(np.vstack([gappy, np.nansum(gappy, 0)]))
    WeightedLowRankImputer(local=False).fit(3 * np.eye(40, 20) + 3 * np.eye(40, 20, -20))
