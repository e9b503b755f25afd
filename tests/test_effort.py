"""A fit spends in proportion to its problem, and loses nothing by it."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import best_objective, hide, rmse, table
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

from sklearn_wlra import (
    UndeterminedGapsWarning,
    WeightedLowRank,
    WeightedLowRankCV,
    WeightedLowRankImputer,
)


@pytest.mark.parametrize("alpha", [0.0, 0.1])
def test_one_start_is_enough_where_the_minimum_is_plain(capsys, alpha):
    X = table(60, 20, missing=0.1)[0]
    model = WeightedLowRank(2, alpha=alpha, verbose=1).fit(X)
    log = capsys.readouterr().out
    assert "stands out" in log and "overshoot" not in log
    best = best_objective(X, None, model.n_components, alpha=model.alpha)
    assert model.objective_ == pytest.approx(best, 1e-6)


def test_a_fit_with_no_minimum_stops_and_says_so():
    X = hide(load_wine().data, 0.3)[0]
    with pytest.warns(UndeterminedGapsWarning, match="no minimum"):
        model = WeightedLowRank(3, scale=True, tol=1e-9).fit(X)
    assert (model.stop_reason_, model.converged_) == ("no_minimum", False)
    assert model.n_iter_ < model.max_iter


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("alpha", [0.0, 0.01])
def test_a_fit_stops_once_its_gaps_are_known_to_be_undetermined(alpha, wide):
    X = hide(scale(load_wine().data), 0.25)[0]
    X, options = (X.T if wide else X), {"alpha": alpha, "center": False}
    with pytest.warns(UndeterminedGapsWarning) as caught:
        model = WeightedLowRank(6, **options).fit(X)
    assert len(caught) == 1  # and so no ConvergenceWarning
    assert (model.stop_reason_, model.converged_) == ("undetermined", False)
    with pytest.warns(UndeterminedGapsWarning):
        full = WeightedLowRank(6, tol=1e-9, **options).fit(X)
    assert full.stop_reason_ != "undetermined" and full.objective_ < model.objective_


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("case", ["solver", "init", "n_init", "weights", "banded"])
def test_other_fits_with_undetermined_gaps_keep_their_search(case):
    X = scale(load_wine().data)
    gappy = hide(X, 0.25)[0]
    if case == "banded":
        first = np.arange(len(X))[:, None] * 13 // len(X)
        gappy = np.where((np.arange(13) - first) % 13 < 5, np.nan, X)
    options = {"solver": "varpro", "init": "svd", "n_init": 2}
    model = WeightedLowRank(
        6, max_iter=100, **{k: options[k] for k in options if k == case}
    )
    weights = np.linspace(1, 2, 13)[None] if case == "weights" else None
    with pytest.warns(UndeterminedGapsWarning):
        assert model.fit(gappy, weights=weights).stop_reason_ != "undetermined"


@pytest.fixture(scope="module")
def tall():
    """Sorted rows, a feature that few rows have, and one that is nearly constant."""
    X = table(30_000, 10, rank=3, noise=0.3, missing=0)[0]
    X = X[np.argsort(X[:, 0])]
    X[:, 8] = np.arange(len(X)) == 7
    gappy, hidden = hide(X, 0.1)
    gappy[60:, 9], gappy[7, 8] = np.nan, 1
    return X, gappy, hidden


@pytest.mark.filterwarnings("ignore::sklearn_wlra.UndeterminedGapsWarning")
@pytest.mark.parametrize("alpha", [0.0, 50.0])
def test_a_start_from_a_sample_ends_at_the_same_objective(tall, capsys, alpha):
    model = WeightedLowRank(3, alpha=alpha, verbose=1).fit(tall[1][:, :9])
    assert "sample of the rows" in capsys.readouterr().out
    whole = WeightedLowRank(3, alpha=alpha, init="svd").fit(tall[1][:, :9])
    assert model.objective_ == pytest.approx(whole.objective_, 1e-7)


def test_the_sample_covers_rare_features_and_is_the_same_everywhere(tall, tmp_path, capsys):
    X, gappy, hidden = tall
    model = WeightedLowRankImputer(local=False, verbose=1).fit(gappy)
    assert "sample of the rows" in capsys.readouterr().out
    filled = model.transform(gappy)
    whole = WeightedLowRankImputer(local=False, init="svd").fit_transform(gappy)
    assert rmse((filled - X)[hidden]) < 1.005 * rmse((whole - X)[hidden])
    assert rmse((filled - X)[:, 9]) < 1.2 * rmse((whole - X)[:, 9])
    np.save(tmp_path / "X.npy", gappy)
    for other in (np.load(tmp_path / "X.npy", "r"), da.from_array(gappy, (16_000, -1))):
        same = WeightedLowRankImputer(local=False).fit(other)
        assert_allclose(same.transform(gappy), filled, atol=1e-6)


def test_the_default_grid_scores_as_if_it_were_given():
    X = table(80, 10, rank=2, noise=0.1)[0]
    grown = WeightedLowRankCV([1, 2, 3], cv=3).fit(X)
    alphas = np.unique(grown.cv_results_["param_alpha"])
    assert len(alphas) > 4 and alphas[0] < grown.alpha_
    given = WeightedLowRankCV([1, 2, 3], alphas=alphas, cv=3, tol=1e-8).fit(X)
    scores = (m.cv_results_["mean_test_score"] for m in (grown, given))
    assert_allclose(*(s[: 2 * len(alphas)] for s in scores), rtol=0.03)
