import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_weights, rmse, table, to_sparse
from scipy import stats
from sklearn.datasets import load_breast_cancer
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer

from sklearn_wlra import WeightedLowRank, WeightedLowRankCV, WeightedLowRankImputer
from sklearn_wlra.datasets import make_weighted_low_rank
from sklearn_wlra.solvers import ALS, Newton


def from_the_model(n, p, rank, noise, seed=0, missing=0.2):
    """Return a table whose features differ in noise, the same with gaps, and the noise."""
    rng = np.random.default_rng(seed)
    sigma = noise * np.exp(0.3 * rng.normal(size=p))
    X = table(n, p, rank, noise=0, missing=0, seed=seed + 1)[0] + sigma * rng.normal(
        size=(n, p)
    )
    return X, np.where(rng.random(X.shape) < missing, np.nan, X), sigma


@pytest.mark.filterwarnings("ignore:.*Early stopping criterion")
def test_the_default_beats_iterative_imputer_on_a_real_table():
    X = stats.zscore(load_breast_cancer().data)
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    ours, theirs = (
        i.fit_transform(gappy) for i in (WeightedLowRankImputer(), IterativeImputer())
    )
    assert rmse(ours - X) < 0.95 * rmse(theirs - X)


@pytest.mark.parametrize("noise", [1e-3, 0.1, 0.5, 1.0])
@pytest.mark.parametrize(
    "shape", [(300, 25, 4), (60, 200, 5), (1500, 12, 3), (400, 120, 40)]
)
def test_the_true_rank_is_recovered(shape, noise):
    gappy = from_the_model(*shape, noise)[1]
    assert WeightedLowRankImputer().fit(gappy).n_components_ == shape[2]


@pytest.mark.parametrize("center", [True, "both"])
@pytest.mark.parametrize("shape", [(500, 20, 3), (60, 300, 4)])
def test_intervals_cover_hidden_values_and_the_noise_is_found(shape, center):
    X, gappy, sigma = from_the_model(*shape, noise=0.4)
    units = np.geomspace(1, 1e4, X.shape[1]) if center is True else 1.0
    model = WeightedLowRankImputer(center=center).fit(gappy * units)
    values, std = model.reconstruct(gappy * units, return_std=True)
    covered = np.abs(values - X * units) < stats.norm.ppf(0.95) * std
    assert 0.87 <= covered[np.isnan(gappy)].mean() <= 0.93
    ratio = np.sqrt(model.noise_variance_) / (sigma * units)
    assert np.median(np.abs(np.log(ratio))) < 0.15


@pytest.mark.parametrize("scale", [False, True])
def test_error_bars_are_calibrated_on_new_rows(scale):
    X, W, (B, A) = make_weighted_low_rank(
        900, 20, noise=0.3, weight_spread=2, random_state=0
    )
    X, W = 50 * X, W / 50**2
    model = WeightedLowRankImputer(scale=scale).fit(X[:600], weights=W[:600])
    assert_allclose(model.noise_variance_, 0.3**2, rtol=0.25)
    values, std = model.reconstruct(X[600:], weights=W[600:], return_std=True)
    again = 50 * (B[600:] @ A + 0.3 * np.random.default_rng(0).normal(size=(300, 20)))
    gaps = np.isnan(X[600:])
    assert np.std(((values - again) / std)[gaps]) == pytest.approx(1, abs=0.07)


def test_the_objective_is_a_tight_bound_on_the_evidence():
    X, _, sigma = from_the_model(4000, 8, 2, 0.5)
    model = WeightedLowRank("auto", alpha="auto", tol=1e-7).fit(100 * X)
    best = -stats.multivariate_normal(X.mean(0), np.cov(X.T, bias=True)).logpdf(X).sum()
    assert 0 < model.objective_ - X.size * np.log(100) - best < 200
    assert_allclose(model.noise_variance_, (100 * sigma) ** 2, rtol=0.2)


def test_draws_are_jointly_right_within_a_row():
    _, gappy, _ = from_the_model(3000, 6, 2, 0.3)
    model = WeightedLowRankImputer(random_state=0).fit(gappy)
    model.set_params(sample_posterior=True)  # after the fit, so the parameters are fixed
    row = np.r_[1.0, np.full(5, np.nan)]
    draws = model.transform(np.tile(row, (40000, 1)))
    assert_array_equal(draws[:, 0], 1.0)
    values, std = model.reconstruct(row[None], return_std=True)
    assert_allclose(draws[:, 1:].mean(axis=0), values[0, 1:], atol=0.03)
    assert_allclose(draws[:, 1:].std(axis=0), std[0, 1:], rtol=0.02)
    S = pd.DataFrame(gappy).cov().to_numpy()
    conditional = S[1:, 1:] - np.outer(S[0, 1:], S[0, 1:]) / S[0, 0]
    assert_allclose(np.cov(draws[:, 1:].T), conditional, atol=0.08 * conditional.max())


def test_draws_follow_the_seed():
    X = table()[0]
    first, again, other = (
        WeightedLowRankImputer(sample_posterior=True, random_state=seed).fit_transform(X)
        for seed in (0, 0, 1)
    )
    assert_array_equal(first, again)
    assert_array_equal(first != other, np.isnan(X))


def test_rows_that_share_their_gaps_give_the_same_result_as_any():
    X = table(200, 10, missing=0)[0]
    X[:80, :3], X[120:, 7:] = np.nan, np.nan
    shared = WeightedLowRankImputer(scale=False).fit_transform(X)
    plain = WeightedLowRankImputer(scale=False).fit_transform(X, weights=np.ones(X.shape))
    assert_allclose(shared, plain, atol=1e-8)


def test_untuned_ratings_are_as_good_as_a_cross_validated_ridge():
    X, _, _ = make_weighted_low_rank(
        1500,
        500,
        noise=0.7,
        missing=0.975,
        pattern="power_law",
        sparse=True,
        random_state=0,
    )
    rng, X = np.random.default_rng(0), X.tocoo()
    X.data += 3.5 + 0.5 * rng.normal(size=1500)[X.row] + 0.5 * rng.normal(size=500)[X.col]
    test = rng.random(X.nnz) < 0.2
    train = type(X)((X.data[~test], (X.row[~test], X.col[~test])), shape=X.shape)
    untuned, tuned = (
        rmse(
            model.fit(train).reconstruct(train, at=(X.row[test], X.col[test]))
            - X.data[test]
        )
        for model in (
            WeightedLowRankImputer(center="both"),
            WeightedLowRankCV([2, 3, 5], alphas=[2, 4, 8, 16], center="both", cv=3),
        )
    )
    assert untuned < 1.01 * tuned


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"solver": "varpro"}, "solver='varpro'"),
        ({"solver": Newton()}, "Newton"),
        ({"solver": ALS(proximal=0.1)}, "proximal"),
        ({"missing_weight": 0.1}, "missing_weight"),
        ({"alpha": 1.0, "sample_posterior": True}, "sample_posterior"),
        ({"min_value": 1, "max_value": 0}, "min_value"),
        ({"max_value": [1, 2]}, "max_value"),
        ({"missing_values": {"a": 1}}, "missing_values"),
    ],
)
def test_options_that_cannot_go_together_are_refused_by_name(options, name):
    with pytest.raises(ValueError, match=name):
        WeightedLowRankImputer(**options).fit(table()[0])


def test_a_standard_deviation_needs_the_variational_fit():
    X = table()[0]
    with pytest.raises(ValueError, match='alpha="auto"'):
        WeightedLowRank().fit(X).reconstruct(X, return_std=True)


def test_bounds_hold_for_imputed_entries_alone():
    X = table()[0]
    lower, gaps = np.linspace(-1, 0, 6), np.isnan(X)
    free = WeightedLowRankImputer().fit_transform(X)
    bounded = WeightedLowRankImputer(min_value=lower, max_value=0.5).fit_transform(X)
    assert_array_equal(bounded, np.where(gaps, np.clip(free, lower, 0.5), X))


@pytest.mark.filterwarnings("ignore:Skipping")
@pytest.mark.parametrize("keep", [False, True])
def test_indicators_and_names_are_those_of_simple_imputer(keep):
    X = pd.DataFrame(table()[0], columns=list("abcdef")).assign(b=np.nan, e=np.arange(40.0))
    ours, theirs = (
        imputer(add_indicator=True, keep_empty_features=keep)
        .set_output(transform="pandas")
        .fit_transform(X)
        for imputer in (WeightedLowRankImputer, SimpleImputer)
    )
    assert list(ours) == list(theirs)
    pd.testing.assert_frame_equal(
        *(f.filter(regex="indicator|^[be]$") for f in (ours, theirs))
    )


def test_sparse_input_and_zero_weights_are_filled_like_nan():
    X = table()[0]
    W = random_weights(X.shape)
    expected = WeightedLowRankImputer().fit_transform(X, weights=W)
    assert_allclose(
        WeightedLowRankImputer().fit_transform(to_sparse(X), weights=W), expected
    )
    junk, zeroed = np.nan_to_num(X, nan=1e300), W * ~np.isnan(X)
    assert_allclose(WeightedLowRankImputer().fit_transform(junk, weights=zeroed), expected)
