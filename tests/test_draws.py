"""Multiple imputations: their parameters, their values and their random numbers."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import RidgeCV

from sklearn_wlra import WeightedLowRankImputer
from sklearn_wlra._blocks.block import Block
from sklearn_wlra._blocks.terms import Dense
from sklearn_wlra._methods.augmentation.completion import Completion
from sklearn_wlra._methods.covariance.rows import Gaussian, Rows
from sklearn_wlra._model.truncation import positive_draws

# The people on the Titanic, by survival, age, sex and class.
TITANIC = [0, 0, 35, 0, 0, 0, 17, 0, 118, 154, 387, 670, 4, 13, 89, 3]
TITANIC += [5, 11, 13, 0, 1, 13, 14, 0, 57, 14, 75, 192, 140, 80, 76, 20]


def drawer(**options):
    return WeightedLowRankImputer(sample_posterior=True, random_state=0, **options)


def tables(model, X, count, **arguments):
    seeded = (model.set_params(random_state=seed) for seed in range(count))
    return np.array([own.transform(X, **arguments) for own in seeded])


def with_gaps(X, columns, share, seed=1):
    """Hide the same rows of some columns."""
    hidden, gappy = np.random.default_rng(seed).random(len(X)) < share, X.copy()
    gappy[np.ix_(hidden, columns)] = np.nan
    return gappy, hidden


def correlated(n_rows, n_features, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n_rows, n_features)) + rng.normal(size=(n_rows, 1))


def regression_at(gappy, row):
    """Return the least-squares prediction of the last feature, and its standard error."""
    seen = gappy[np.isfinite(gappy).all(axis=1)]
    design, at = np.c_[seen[:, :-1], np.ones(len(seen))], np.r_[row[:-1], 1]
    slopes, squares = np.linalg.lstsq(design, seen[:, -1], rcond=None)[:2]
    variance = squares[0] / (len(seen) - len(at))
    return at @ slopes, np.sqrt(variance * at @ np.linalg.solve(design.T @ design, at))


@pytest.mark.parametrize(
    ("n_rows", "copies", "local"),
    [(150, 1, False), (150, 1, True), (150, 4, False), (12_000, 1, False)],
)
def test_a_seed_draws_a_regression_from_its_posterior(n_rows, copies, local):
    gappy, _ = with_gaps(correlated(n_rows, 3), [2], 0.4)
    counts = None if copies == 1 else np.full(n_rows, copies)
    model = drawer(local=local).fit(gappy, sample_weight=counts)
    row = np.array([2.0, -1.0, np.nan]) * (1 + 3 * (n_rows > 1000))
    mean, error = regression_at(gappy.repeat(copies, axis=0), row)
    draws = tables(model, np.tile(row, (400 if local else 1000, 1)), 80)[..., 2]
    between = draws.mean(axis=1).var(ddof=1) - draws.var(axis=1).mean() / draws.shape[1]
    assert 0.65 < np.sqrt(between) / error < 1.45
    assert abs(draws.mean() - mean) < (2 if local else 0.7) * error


def test_a_wide_table_draws_its_loadings():
    X = correlated(40, 120)
    gappy, _ = with_gaps(X, [0], 0.4)
    model = drawer(local=False).fit(gappy)
    draws = tables(model, np.tile(np.r_[np.nan, np.full(119, 1.0)], (300, 1)), 30)[..., 0]
    # A regression on one factor, from 24 rows, at about one deviation from their mean.
    assert 0.6 < draws.mean(axis=1).std() / np.sqrt(2 / 24) < 1.4
    assert len(pickle.dumps(model)) < 1.2 * len(
        pickle.dumps(WeightedLowRankImputer(local=False).fit(gappy))
    )


def test_only_a_fit_that_samples_draws_its_parameters():
    gappy, _ = with_gaps(correlated(60, 3), [2], 0.4)
    plain, sampling = WeightedLowRankImputer().fit(gappy), drawer().fit(gappy)
    assert_array_equal(sampling.reconstruct(gappy), plain.reconstruct(gappy))
    assert sampling.score(gappy) == plain.score(gappy)
    refitted = drawer().set_params(random_state=3).fit_transform(gappy)
    stored = pickle.loads(pickle.dumps(sampling))
    assert_array_equal(tables(stored, gappy, 4)[3], refitted)
    sampling.set_params(sample_posterior=False)
    assert_array_equal(sampling.transform(gappy), plain.transform(gappy))
    rows = np.tile([1.0, 1.0, np.nan], (4000, 1))
    draws = tables(plain.set_params(sample_posterior=True), rows, 10)[..., 2]
    assert draws.mean(axis=1).std() < 2 * draws.std() / np.sqrt(4000)


def test_one_link_among_many_features_is_kept():
    X = np.random.default_rng(0).normal(size=(200, 21))
    X[:, 20] += X[:, 0]
    gappy, hidden = with_gaps(X, [20], 0.4)
    model = drawer().fit(gappy)
    slopes = [np.polyfit(own[:, 0], own[:, 20], 1)[0] for own in tables(model, gappy, 20)]
    assert np.mean(slopes) == pytest.approx(np.polyfit(*X[~hidden][:, ::20].T, 1)[0], 0.07)
    ridge = RidgeCV(np.logspace(-1, 3)).fit(X[~hidden, :20], X[~hidden, 20])
    fills = model.set_params(sample_posterior=False).transform(gappy)[hidden, 20]
    errors = np.array([fills, ridge.predict(X[hidden, :20])]) - X[hidden, 20]
    assert np.linalg.norm(errors[0]) < np.linalg.norm(errors[1])


def test_a_rare_flag_among_floats_is_drawn_as_one():
    X = correlated(2000, 5)
    X[:, 4] = X[:, 4] > np.quantile(X[:, 4], 0.98)
    gappy, hidden = with_gaps(X, [4], 0.3)
    model = drawer().fit(gappy)
    draws = tables(model, gappy, 20)[:, hidden, 4]
    assert set(draws.ravel()) == {0, 1}
    assert draws.mean() == pytest.approx(0.02, abs=0.008)
    fills = model.set_params(sample_posterior=False).transform(gappy)[hidden, 4]
    assert (fills % 1 > 0).any()


@pytest.mark.parametrize("labels", [["poor", "fair", "good", "best"], [1, 2, 3, 4]])
def test_ordered_levels_that_others_give_away(labels):
    rng = np.random.default_rng(0)
    latent, hidden = rng.normal(size=900), rng.random(900) < 0.3
    frame = pd.DataFrame(latent[:, None] + 0.1 * rng.normal(size=(900, 3))).add_prefix("x")
    codes = np.digitize(latent, [-0.7, 0, 0.7])
    frame["grade"] = pd.Categorical.from_codes(np.where(hidden, -1, codes), labels, True)
    truth, model = np.take(labels, codes)[hidden], drawer(local=False).fit(frame)
    assert np.mean(tables(model, frame, 5)[:, hidden, 3] == truth) > 0.9
    blank = frame.mask(np.ones(frame.shape, bool))
    shares = [np.mean(tables(model, blank, 2)[..., 3] == label) for label in labels]
    assert_allclose(shares, np.bincount(codes) / 900, atol=0.05)
    fills = model.set_params(sample_posterior=False).transform(frame)[hidden, 3]
    assert np.mean(fills == truth) > 0.92


def test_the_shares_of_levels_in_a_table_of_nothing_else():
    levels = ["No", "Yes"], ["Child", "Adult"], ["M", "F"], ["1st", "2nd", "3rd", "Crew"]
    people = pd.MultiIndex.from_product(levels, names=list("abcd")).repeat(TITANIC)
    frame, rng = people.to_frame(index=False), np.random.default_rng(1)
    model = drawer().fit(frame.mask(rng.random(frame.shape) < 0.2))
    rows = pd.concat([frame] * 2)
    hidden = rng.random(rows.shape) < 0.2
    draws, truth = tables(model, rows.mask(hidden), 3), rows.to_numpy()
    for j, own in enumerate(levels):
        found, true = (
            [np.mean(X[..., hidden[:, j], j] == level) for level in own]
            for X in (draws, truth)
        )
        assert_allclose(found, true, atol=0.04)


@pytest.mark.parametrize("is_whole", [True, False])
def test_drawn_parts_add_up_to_their_total(is_whole):
    rng = np.random.default_rng(0)
    parts = np.exp(rng.normal(3, 1.2, (400, 1)) + 0.5 * rng.normal(size=(400, 3)))
    parts = rng.poisson(parts).astype(float) if is_whole else parts
    gappy, hidden = with_gaps(np.c_[parts, parts.sum(axis=1)], [0, 1, 2], 0.2)
    draws = tables(drawer().fit(gappy), gappy, 4)[:, hidden]
    assert_allclose(draws[..., :3].sum(axis=2), draws[..., 3], rtol=1e-6)
    assert draws.min() >= 0 and (draws % 1 == 0).all() == is_whole
    found, true = (
        X[..., 0] / np.maximum(draws[0, :, 3], 1) for X in (draws, parts[hidden])
    )
    assert found.std() == pytest.approx(true.std(), rel=0.35)


def test_whole_numbers_need_thirty_entries_and_keep_their_bounds():
    X = np.rint(2 * correlated(200, 3))
    X[29:, 0], X[30:, 1], X[100:150, 2] = np.nan, np.nan, np.nan
    draws = drawer(local=False, min_value=-2.5, max_value=3).fit_transform(X)
    assert (draws[29:, 0] % 1 > 0).all()
    assert set(draws[30:, 1]) == {-2, -1, 0, 1, 2, 3}


@pytest.mark.parametrize("shape", [0.5, 1, 3])
def test_skewed_draws_have_the_mean_and_spread_of_their_feature(shape):
    X = np.random.default_rng(0).gamma(shape, size=(1500, 3))
    gappy, hidden = with_gaps(X, [0], 0.3)
    draws, seen = (
        tables(drawer(local=False).fit(gappy), gappy, 10)[:, hidden, 0],
        X[~hidden, 0],
    )
    assert draws.min() > 0
    assert abs(draws.mean() - seen.mean()) < 0.08 * seen.std()
    assert draws.std() == pytest.approx(seen.std(), rel=0.15)


@pytest.mark.parametrize("mean", [0.6, 1.0, 1.5, 3.0, 10.0])
def test_positive_draws_keep_both_moments(mean):
    normals = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    draws = positive_draws(2 * (mean + normals), 0 * normals + 2 * mean, 0 * normals + 2)
    assert draws.min() > 0 and (np.diff(draws) > 0).all()
    assert_allclose([draws.mean(), draws.std()], [2 * mean, 2], rtol=0.03)


def test_completed_rows_have_the_conditional_law():
    rng = np.random.default_rng(0)
    gaussian = Gaussian(np.arange(4.0), np.cov(correlated(50, 4).T), np.full(4, 0.5))
    values, weights = np.array([1.0, 3, 0, 0]), np.array([1, 0.2, 0, 0])
    block = Block(
        Dense(*(np.tile(own, (40_000, 1)) for own in (values, weights))), np.ones(40_000)
    )
    draws, C = Completion(Rows(gaussian, block)).draw(gaussian, rng), gaussian.covariance
    gain = C[:, :2] @ np.linalg.inv(C[:2, :2] + np.diag([0, 0.5 / 0.2 - 0.5]))
    mean = gaussian.mean + gain @ (values - gaussian.mean)[:2]
    assert_allclose(draws.mean(axis=0), mean, atol=0.03)
    assert_allclose(np.cov(draws.T), C - gain @ C[:2], atol=0.05)


def test_rows_sent_one_at_a_time_get_their_own_noise():
    X = correlated(300, 3)
    model, rows = drawer(local=False).fit(X), with_gaps(X[:80], [2], 1)[0]
    singly = np.vstack([model.transform(row[None]) for row in rows])
    values, stds = model.reconstruct(rows, return_std=True)
    assert stats.kstest(((singly - values) / stds)[:, 2], "norm").pvalue > 0.01
    assert len(set(model.transform(rows[[0] * 10])[:, 2])) == 10


def test_dask_and_memory_maps_draw_what_memory_does(tmp_path):
    X = correlated(2600, 4)
    X[:, 3] = X[:, 3] > 0
    X[np.random.default_rng(1).random(X.shape) < 0.2] = np.nan
    np.save(tmp_path / "X.npy", X)
    model = drawer(local=False).fit(X)
    expected, lazy = model.transform(X), da.from_array(X, (700, 4))
    assert_allclose(model.transform(lazy).compute(), expected, atol=1e-9)
    for stored in (lazy, np.load(tmp_path / "X.npy", mmap_mode="r")):
        found = drawer(local=False).fit(stored).transform(X)
        assert np.mean(np.abs(found - expected)[np.isnan(X)] < 0.01) > 0.98


@pytest.mark.parametrize("kind", ["weights", "robust"])
def test_bad_entries_do_not_widen_the_draws(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 1)) + 0.3 * rng.normal(size=(500, 6))
    is_bad = rng.random(X.shape) < 0.04
    gappy, hidden = with_gaps(X + 30 * is_bad * rng.normal(size=X.shape), [0], 0.4)
    given = {"weights": np.where(is_bad, 1e-4, 1)} if kind == "weights" else {}
    model = drawer(local=False, robust=kind == "robust").fit(gappy, **given)
    errors = tables(model, gappy, 5, **given)[:, hidden, 0] - X[hidden, 0]
    assert errors.std() == pytest.approx(np.sqrt(2 * 0.3**2 * 1.2), rel=0.2)


def test_a_row_that_breaks_an_exact_relation_gets_no_wild_draw():
    X = correlated(200, 4)
    X[:, 1] = X[:, 0]
    draws = tables(drawer(local=False).fit(X), [[1, -1, 0, np.nan]], 10)
    assert np.abs(draws).max() < 6
