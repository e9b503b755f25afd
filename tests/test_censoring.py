"""Gaps that lie below a detection limit, or within any interval."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import hide, random_weights, rmse, to_sparse
from scipy import stats
from scipy.optimize import minimize
from sklearn.decomposition import PCA

from sklearn_wlra import WeightedLowRankImputer, WeightedPCA
from sklearn_wlra._methods.censored.moments import Tilted


def censored(n=300, p=10, noise=0.4, softness=0.0, seed=0):
    """Return a table, the same without the lowest 30% of its even features, and those."""
    rng = np.random.default_rng(seed)
    X = 0.7 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) + noise * rng.normal(
        size=(n, p)
    )
    seen = X + softness * X.std(axis=0) * rng.normal(size=X.shape)
    hidden = (seen < np.quantile(seen, 0.3, axis=0)) & (np.arange(p) % 2 == 0)
    return X, np.where(hidden, np.nan, X), hidden


X, GAPPY, HIDDEN = censored()
LIMITS = np.nanmin(GAPPY, axis=0)


def imputer(censoring="left", **options):
    return WeightedLowRankImputer(censoring=censoring, **{"local": False} | options)


@pytest.fixture(scope="module")
def model():
    return imputer().fit(GAPPY)


@pytest.mark.parametrize(
    "case",
    [(-np.inf, 0.2, 0, 0), (3, np.inf, 0, 0), (-1, -0.5, 0, 0), (-np.inf, -1, 0.5, 0.1)],
)
def test_the_tilted_distribution_is_that_of_quadrature(case):
    low, high, softness, random_share = case
    x = np.linspace(-12, 12, 480_001)
    ends = (stats.norm.cdf((end - x) / (softness or 1e-9)) for end in (high, low))
    masses = stats.norm.pdf(x, 0.3, 1.2) * (
        random_share + (1 - random_share) * np.subtract(*ends)
    )
    mean = np.average(x, weights=masses)
    variance = np.average((x - mean) ** 2, weights=masses)
    tilted = Tilted(*(np.full(50_000, float(value)) for value in (0.3, 1.44, *case)))
    assert_allclose(np.exp(tilted.log_mass[0]), masses.sum() * (x[1] - x[0]), 1e-3)
    assert_allclose(np.array(tilted.moments())[:, 0], [mean, variance], 1e-3)
    rng = np.random.default_rng(0)
    draws = tilted.draw(*rng.normal(size=(2, 50_000)), rng.random(50_000))
    assert_allclose([draws.mean(), draws.var()], [mean, variance], 0.04)


def test_the_fit_is_that_of_tobit_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    y, limit = 0.8 * x + 0.6 * rng.normal(size=3000), -0.3
    below = y < limit

    def cost(z):
        means, std = z[0] + z[1] * x, np.exp(z[2])
        terms = np.where(
            below, stats.norm.logcdf(limit, means, std), stats.norm.logpdf(y, means, std)
        )
        return -terms.mean()

    offset, slope, log_std = minimize(cost, [0, 0, 0]).x
    means, std = (offset + slope * x)[below], np.exp(log_std)
    expected = stats.truncnorm.mean(-np.inf, (limit - means) / std, means, std)
    fills = imputer(max_value=[np.inf, limit]).fit_transform(
        np.c_[x, np.where(below, np.nan, y)]
    )
    assert rmse(fills[below, 1] - expected) < 0.05


@pytest.mark.parametrize("local", [False, True])
def test_fills_lie_below_the_limit_and_remove_the_bias(local):
    filled = imputer(local=local).fit_transform(GAPPY)
    assert (filled < LIMITS)[HIDDEN].all()
    assert_array_equal(filled[~HIDDEN], X[~HIDDEN])
    assert np.abs((filled - X).mean(axis=0) / X.std(axis=0)).max() < 0.05
    plain = imputer(None).fit_transform(GAPPY)
    assert rmse((filled - X)[HIDDEN]) < 0.58 * rmse((plain - X)[HIDDEN])


def test_new_rows_get_honest_intervals_each_on_its_own(model):
    values, std = model.reconstruct(GAPPY, return_std=True)
    assert 0.85 < np.mean((np.abs(values - X) < 1.645 * std)[HIDDEN]) < 0.96
    alone = np.vstack([model.transform(row[None]) for row in GAPPY[:10]])
    assert_allclose(alone, model.transform(GAPPY)[:10], atol=1e-10)
    assert_allclose(model.reconstruct(GAPPY, at=np.nonzero(HIDDEN)), values[HIDDEN])
    assert_array_equal(pickle.loads(pickle.dumps(model)).reconstruct(GAPPY), values)
    assert model.score(X) > imputer(None).fit(GAPPY).score(X)
    assert model.score(GAPPY) > 1.3 * model.score(X)


def test_draws_lie_below_the_limit_with_the_right_spread():
    draws = imputer(sample_posterior=True, random_state=0).fit_transform(GAPPY)
    assert (draws < LIMITS)[HIDDEN].all()
    assert_allclose(draws.std(axis=0), X.std(axis=0), rtol=0.08)
    assert_allclose(np.corrcoef(draws.T), np.corrcoef(X.T), atol=0.08)


def test_containers_and_zeros_as_markers_give_the_same_fills(model, tmp_path):
    expected = model.transform(GAPPY)
    np.save(tmp_path / "X.npy", GAPPY)
    for data in (
        to_sparse(GAPPY),
        np.load(tmp_path / "X.npy", "r"),
        da.from_array(GAPPY, 150),
    ):
        assert_allclose(imputer().fit_transform(data), expected, atol=1e-6)
    assert_allclose(imputer(missing_values=0).fit_transform(np.nan_to_num(GAPPY)), expected)


def test_error_bars_and_outliers_go_with_it(model):
    rng, error = np.random.default_rng(0), rmse((model.transform(GAPPY) - X)[HIDDEN])
    W = random_weights(X.shape, 2)
    noisy = GAPPY + (np.arange(10) % 2) * rng.normal(size=X.shape) / np.sqrt(W)
    W = 1 / (0.16 + (np.arange(10) % 2) / W)
    weighted, unweighted = (imputer().fit_transform(noisy, weights=w) for w in (W, None))
    assert rmse((weighted - X)[HIDDEN]) < rmse((unweighted - X)[HIDDEN])

    is_wild = (rng.random(X.shape) < 0.03) & ~HIDDEN
    robust = imputer(robust=True).fit(dirty := GAPPY + 20 * is_wild)
    assert rmse((robust.transform(dirty) - X)[HIDDEN]) < 1.1 * error
    probabilities = robust.outlier_probability(dirty)
    assert_array_equal(np.isnan(probabilities), HIDDEN)
    assert (probabilities[is_wild] > 0.5).all()


@pytest.mark.parametrize("shape", [(300, 10), (12, 600)])
def test_raw_concentrations_need_no_logarithms(shape):
    logs, gappy, hidden = censored(*shape)
    filled = imputer().fit_transform(np.exp(gappy))
    assert (filled < np.exp(np.nanmin(gappy, axis=0)))[hidden].all()
    by_hand = imputer().fit_transform(gappy)
    assert rmse((np.log(filled) - logs)[hidden]) < 1.15 * rmse((by_hand - logs)[hidden])


def test_logarithms_that_only_look_positive_get_negative_fills_unless_bounded():
    shifted, truth = (values - LIMITS + 0.05 for values in (GAPPY, X))
    assert rmse((imputer().fit_transform(shifted) - truth)[HIDDEN]) < 0.45
    assert imputer(min_value=0).fit_transform(shifted).min() > 0


def test_dropout_is_learned_and_random_gaps_are_left_alone():
    truth, gappy, _ = censored(500, softness=0.5)
    gappy = hide(gappy, 0.05, seed=5)[0]
    errors = [
        rmse((imputer(c).fit_transform(gappy) - truth)[np.isnan(gappy)])
        for c in ("dropout", None)
    ]
    assert errors[0] < 0.9 * errors[1]
    gappy = hide(truth, 0.2, seed=5)[0]
    assert_array_equal(*(imputer(c).fit_transform(gappy) for c in ("dropout", None)))


def test_limits_written_as_text_are_filled_on_their_side():
    cells = X.astype(object)
    is_low, is_high = X[:, 0] < -0.3, X[:, 1] > 0.4
    cells[is_low, 0], cells[is_high, 1] = "<-0.3", "> 0.4"
    cells[np.argmax(X[:, 0]), 0] = None  # an ordinary gap
    frame = pd.DataFrame(cells).add_prefix("x")
    fitted = imputer(None, add_indicator=True).fit(frame)
    numbers_only = imputer(None).fit(pd.DataFrame(X).add_prefix("x"))
    for filled in (np.asarray(m.transform(frame), float) for m in (fitted, numbers_only)):
        assert filled[is_low, 0].max() < -0.3 and filled[is_high, 1].min() > 0.4
        assert filled[np.argmax(X[:, 0]), 0] > 0
        assert np.abs((filled[:, :2] - X[:, :2]).mean(axis=0)).max() < 0.03
    assert np.asarray(fitted.transform(frame), float)[is_low, 10].all()
    with pytest.raises(ValueError, match=r'"<0.01".*alpha="auto"'):
        imputer(None, n_components=2, alpha=1.0).fit(frame)


def test_an_upper_limit_far_beyond_the_values_holds_in_logarithms():
    cells = np.exp(2 * X[:, :4]).astype(object)
    cells[0, 0] = ">1e9"
    assert float(imputer(None).fit_transform(cells)[0, 0]) > 1e9


@pytest.mark.parametrize("most_formed", [0, 600])
def test_pca_is_that_of_the_complete_table(most_formed, monkeypatch):
    monkeypatch.setattr(
        "sklearn_wlra._methods.principal.covariance._MOST_FORMED", most_formed
    )
    found, truth = WeightedPCA(2, censoring="left").fit(GAPPY), PCA(2).fit(X)
    assert_allclose(found.components_, truth.components_, atol=0.04)
    assert_allclose(found.explained_variance_, truth.explained_variance_, rtol=0.06)
    assert_allclose(
        found.explained_variance_ratio_, truth.explained_variance_ratio_, atol=0.015
    )
    assert_allclose(found.mean_, truth.mean_, atol=0.04)
    assert rmse(found.transform(GAPPY) - truth.transform(X)) < 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censoring": "right"}, "'censoring' parameter"),
        ({"n_components": 2, "alpha": 1.0}, 'censoring.*alpha="auto"'),
        ({"unstored": "zero"}, 'censoring.*unstored="zero"'),
    ],
)
def test_what_cannot_go_with_it_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        imputer(**options).fit(GAPPY)
