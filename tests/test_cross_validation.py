import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_weights, table, to_sparse
from sklearn.model_selection import GridSearchCV, KFold

from sklearn_wlra import WeightedLowRank, WeightedLowRankCV
from sklearn_wlra._data.folds import assign_folds

RANKS, ALPHAS = [1, 2, 3], [3.0, 0.3]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("center", [True, "both"])
def test_scores_on_masks_equal_those_of_cold_fits(center, weighted, wide):
    X = table(60, 14, rank=3, noise=0.3)[0] * np.linspace(1, 2, 14)
    X = X.T if wide else X
    W, copies = random_weights(X.shape) if weighted else None, random_weights(len(X))
    masks = [np.random.default_rng(seed).random(X.shape) < 0.15 for seed in (5, 6)]
    options = {"center": center, "scale": True, "tol": 1e-12}
    search = WeightedLowRankCV(RANKS, alphas=ALPHAS, cv=masks, **options)
    results = search.fit(X, weights=W, sample_weight=copies).cv_results_
    for i, mask in enumerate(masks):
        train, held, expected = np.where(mask, np.nan, X), mask & ~np.isnan(X), []
        for params in results["params"]:
            cold = WeightedLowRank(**params, **options).fit(
                train, weights=W, sample_weight=copies
            )
            errors = (X - cold.reconstruct(train, weights=W)) / (
                1 if weighted else cold.scale_
            )
            w = (W if weighted else held) * copies[:, None]
            expected.append(-np.average(errors[held] ** 2, weights=w[held]))
        assert_allclose(results[f"split{i}_test_score"], expected, rtol=1e-3)
    both = [results["split0_test_score"], results["split1_test_score"]]
    assert_allclose(results["std_test_score"], np.std(both, axis=0))
    refit = WeightedLowRank(search.n_components_, alpha=search.alpha_, **options)
    assert_array_equal(
        refit.fit(X, weights=W, sample_weight=copies).components_, search.components_
    )


@pytest.mark.parametrize("missing", [0, 0.15])
def test_row_splits_equal_a_grid_search(missing):
    X = table(60, 10, rank=3, missing=missing)[0]
    ours = WeightedLowRankCV(RANKS, alphas=ALPHAS, cv=KFold(3), tol=1e-12).fit(X)
    grid = [{k: [v] for k, v in params.items()} for params in ours.cv_results_["params"]]
    theirs = GridSearchCV(WeightedLowRank(tol=1e-12), grid, cv=KFold(3)).fit(X)
    assert_allclose(
        ours.cv_results_["mean_test_score"],
        theirs.cv_results_["mean_test_score"],
        rtol=1e-3,
    )
    assert_array_equal(
        ours.cv_results_["rank_test_score"], theirs.cv_results_["rank_test_score"]
    )


@pytest.mark.parametrize("noise", [0.02, 0.3, 0.8])
def test_the_default_grid_finds_the_rank_in_any_units(noise):
    X = table(200, 20, rank=4, noise=noise)[0]
    search = WeightedLowRankCV().fit(X)
    scaled = WeightedLowRankCV().fit(to_sparse(1e6 * X))
    assert search.n_components_ == scaled.n_components_ == 4
    assert scaled.alpha_ == pytest.approx(1e6 * search.alpha_)


@pytest.mark.parametrize("seed", range(5))
def test_folds_leave_every_row_and_feature_some_data(seed):
    rng = np.random.default_rng(seed)
    rows, columns = np.nonzero(rng.random((80, 60)) < 0.05)
    folds = assign_folds(rows, columns, 3, rng)
    for fold in range(3):
        assert 0.2 < np.mean(folds == fold) < 0.34
        assert set(rows[folds != fold]) == set(rows)
        assert set(columns[folds != fold]) == set(columns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "cv"),
        ({"cv": []}, "no splits"),
        ({"cv": [np.ones((3, 3), bool)]}, "mask of shape"),
        ({"cv": [np.zeros((40, 6), bool)]}, "must hold out"),
        ({"alphas": [1, -1]}, "alphas"),
        ({"alphas": "auto"}, "alphas"),
        ({"n_components": []}, "n_components"),
        ({"n_components": [2, 7]}, "n_components=7"),
    ],
)
def test_bad_grids_and_folds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        WeightedLowRankCV(**options).fit(table()[0])
