"""Positive features that span decades, and the bounds that training values imply."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import hide, leave_one_out_score, rmse, table, to_sparse

from sklearn_wlra import WeightedLowRankImputer

LOGS = table(300, 6, noise=0.3, missing=0)[1] + np.random.default_rng(1).normal(
    0, 0.3, (300, 6)
)
GAPPY, HIDDEN = hide(np.exp(LOGS), 0.2)


def off_by_ten(fills, truth):
    return np.mean(np.abs(np.log10(fills / truth)) > 1)


@pytest.mark.parametrize("local", ["auto", False])
def test_masses_from_grams_to_tonnes_are_filled_as_their_logarithms_are(local):
    rng = np.random.default_rng(0)
    order = rng.integers(20, size=600)
    mass = 10 ** (np.linspace(1, 7, 20)[order] + 0.65 * rng.normal(size=600))
    hidden = rng.random(600) < 0.2
    frame = pd.DataFrame(
        {"order": [f"order {k}" for k in order], "mass": np.where(hidden, np.nan, mass)}
    )
    imputer = WeightedLowRankImputer(local=local).set_output(transform="pandas")
    fills = imputer.fit_transform(frame).mass[hidden]
    by_hand = np.exp(
        imputer.fit_transform(frame.assign(mass=np.log(frame.mass))).mass[hidden]
    )
    assert fills.min() > 0
    assert off_by_ten(fills, mass[hidden]) < off_by_ten(by_hand, mass[hidden]) + 0.03


@pytest.mark.parametrize("shape", [(40, 40), (12, 200), (25, 3)])
def test_small_and_wide_tables_get_positive_fills_of_a_plausible_size(shape):
    rng = np.random.default_rng(0)
    logs = 0.7 * (rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])))
    logs += 0.2 * rng.normal(size=shape)
    gappy, hidden = hide(np.exp(logs), 0.15)
    fills = WeightedLowRankImputer().fit_transform(gappy)[hidden]
    assert fills.min() > 0
    assert off_by_ten(fills, np.exp(logs[hidden])) < 0.02


def test_a_fill_is_the_mean_until_that_is_set_by_the_tail():
    rng = np.random.default_rng(0)
    X = np.exp(rng.normal(size=(4000, 2)) * [0.8, 3])
    model = WeightedLowRankImputer(local=False).fit(X)
    values, std = model.reconstruct([[np.nan, np.nan]], return_std=True)
    assert_allclose(values[0], [np.exp(0.8**2 / 2), 1], rtol=0.1)
    assert_allclose(std[0, 0], X[:, 0].std(), rtol=0.1)


def test_the_mean_of_a_gamma_like_feature_is_not_overshot():
    X = np.random.default_rng(0).exponential(size=(2000, 2))
    assert_allclose(WeightedLowRankImputer().fit(X).transform([[np.nan] * 2]), 1, atol=0.1)


def test_intervals_scores_and_attributes_are_in_the_units_of_the_data():
    model = WeightedLowRankImputer(local=False).fit(GAPPY)
    values, std = model.reconstruct(GAPPY, return_std=True)
    assert 0.86 < np.mean((np.abs(values - np.exp(LOGS)) < 1.645 * std)[HIDDEN]) < 0.96
    assert_allclose(model.score(GAPPY[:30]), leave_one_out_score(model, GAPPY[:30]))
    assert_allclose(model.scale_, np.nanstd(GAPPY, axis=0))
    assert_allclose(
        model.mean_ / model.scale_, np.exp(LOGS).mean(axis=0) / model.scale_, atol=0.1
    )
    assert_array_equal(pickle.loads(pickle.dumps(model)).reconstruct(GAPPY), values)


def test_containers_and_units_give_the_same_fills(tmp_path):
    expected = WeightedLowRankImputer(local=False).fit_transform(GAPPY)
    np.save(tmp_path / "X.npy", GAPPY)
    for X in (
        to_sparse(GAPPY),
        np.load(tmp_path / "X.npy", "r"),
        da.from_array(GAPPY, 100),
    ):
        assert_allclose(
            WeightedLowRankImputer(local=False).fit_transform(X), expected, 1e-6
        )
    units = 10.0 ** np.arange(-30, 30, 10)
    assert_allclose(
        WeightedLowRankImputer(local=False).fit_transform(GAPPY * units) / units,
        expected,
        1e-6,
    )


def test_an_exact_sum_of_skewed_parts_stays_linear():
    parts = np.exp(np.random.default_rng(0).normal(size=(300, 3)))
    X = np.column_stack([parts, parts.sum(axis=1)])
    gappy = np.where(
        np.eye(4, dtype=bool)[np.arange(300) % 4] & (np.arange(300) < 100)[:, None],
        np.nan,
        X,
    )
    assert rmse((WeightedLowRankImputer().fit_transform(gappy) - X)[np.isnan(gappy)]) < 0.15


def test_error_bars_that_grow_with_the_values_do_no_harm():
    weights = 1 / np.square(0.3 * np.exp(LOGS))
    fills = (
        WeightedLowRankImputer(local=False).fit_transform(GAPPY, weights=w)
        for w in (weights, None)
    )
    weighted, plain = (rmse((np.log(filled) - LOGS)[HIDDEN]) for filled in fills)
    assert weighted < 1.05 * plain


def test_new_zeros_are_small_and_new_negative_values_are_named():
    model = WeightedLowRankImputer(local=False).fit(GAPPY)
    row = np.r_[0, np.exp(LOGS[0, 1:5]), np.nan]
    assert model.transform([row])[0, -1] > 0
    with pytest.warns(UserWarning, match=r"Features \[0\] have negative entries"):
        model.transform([np.r_[-999, row[1:]]])


def test_an_item_that_was_rated_once_or_never_is_not_bounded():
    rng = np.random.default_rng(0)
    ratings = np.clip(
        np.rint(3.5 + rng.normal(size=(80, 1)) + 0.4 * rng.normal(size=(80, 8))), 1, 5
    )
    ratings[:, -2:], ratings[0, -2] = np.nan, 1
    model = WeightedLowRankImputer(center="both", scale=False, keep_empty_features=True)
    filled = model.fit_transform(ratings)
    assert_allclose(filled[1:, -2:], model.reconstruct(ratings)[1:, -2:])
    assert filled[1:, -2:].mean(axis=0).min() > 1.5


def test_a_bound_that_holds_many_fills_back_is_named():
    rng = np.random.default_rng(0)
    z = rng.normal(size=200)
    X = z[:, None] + 0.1 * rng.normal(size=(200, 5))
    gappy = np.where((z < 0.3)[:, None] & (np.arange(5) == 4), np.nan, X)
    with pytest.warns(UserWarning, match=r"Features \[4\] were never negative.*min_value"):
        assert WeightedLowRankImputer().fit_transform(gappy)[:, 4].min() >= 0
    free = WeightedLowRankImputer(min_value=-100).fit_transform(gappy)
    assert rmse((free - X)[z < 0.3, 4]) < 0.2


def test_amounts_with_many_zeros_keep_their_mean():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2000, 1))
    amounts = np.exp(0.6 * z + 0.8 * rng.normal(size=z.shape)) * (rng.random(z.shape) < 0.6)
    X = np.hstack([amounts, z + 0.5 * rng.normal(size=(2000, 3))])
    gappy = X.copy()
    gappy[:1000, 0] = np.nan
    fills = WeightedLowRankImputer(local=False).fit_transform(gappy)[:1000, 0]
    assert fills.mean() == pytest.approx(amounts[1000:].mean(), rel=0.1)
