"""The imputer's local models."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import hide, leave_one_out_score, random_weights, rmse, table, to_sparse
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.impute import SimpleImputer

from sklearn_wlra import WeightedLowRankImputer
from sklearn_wlra._kernels.packed import unpack
from sklearn_wlra._methods.local.kernels import mixture, mixture_fit, mixture_predict


def curved(n=500, seed=0):
    """Return a noisy curve in six features, the last of them skewed."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(-1.5, 1.5, n)
    X = np.column_stack([t, t**2, np.sin(3 * t), np.abs(t), np.cos(2 * t), 0.7 * t])
    X += 0.05 * rng.normal(size=X.shape)
    X[:, -1] = np.exp(X[:, -1])
    return X


X = curved()
GAPPY, HIDDEN = hide(X, 0.2)


@pytest.fixture(scope="module")
def model():
    return WeightedLowRankImputer().fit(GAPPY)


def error(filled, truth, hidden):
    return rmse(((filled - truth) / truth.std(axis=0))[hidden])


@pytest.mark.parametrize("p", [3, 21])
def test_the_kernels_condition_a_mixture_as_dense_algebra_does(p):
    rng = np.random.default_rng(0)
    means, roots = 0.1 * rng.normal(size=(3, p)), 0.1 * rng.normal(size=(3, p, p))
    covariances = roots @ roots.transpose(0, 2, 1) + np.eye(p)
    log_weights = np.log([1, 0.4, 0.6]) - np.linalg.slogdet(covariances)[1] / 2
    children = np.array([[1, 2], [1, -1], [2, -1]], np.int64)
    clusters = mixture.Clusters(means, np.linalg.inv(covariances), log_weights, children)
    rows = hide(rng.normal(size=(30, p)), 0.4)[0]

    filled, squares, scatters = np.zeros((30, p)), np.zeros((30, p)), np.zeros((2, p, p))
    for i, x in enumerate(rows):
        gap, seen, found = np.isnan(x), np.isfinite(x), []
        for mean, C, share in zip(means[1:], covariances[1:], (0.4, 0.6), strict=True):
            inverse, d = np.linalg.inv(C[seen][:, seen]), (x - mean)[seen]
            gain = C[:, seen] @ inverse
            scale = (6 + d @ inverse @ d) / (6 + seen.sum())
            density = np.sqrt(np.linalg.det(inverse) / scale ** (6 + seen.sum()))
            found.append(((share * density) ** 0.5, gain @ d, C - gain @ C[seen], scale))
        total = sum(odds for odds, *_ in found)
        for k, (odds, d, C, scale) in enumerate(found):
            filled[i] += odds / total * (means[k + 1] + d)
            squares[i] += (
                odds / total * ((means[k + 1] + d) ** 2 + scale * C.diagonal() * gap)
            )
            scatters[k] += odds / total * (np.outer(d, d) + C)

    beams = np.tile([0, -1, -1, -1], (30, 1)).astype(np.int64)
    work, gaps = mixture.work_for(rows, p), np.isnan(rows)
    result = mixture_fit.expect(rows, np.ones(30), beams, clusters, range(1, 3), work)
    assert_allclose(result.filled, filled, atol=1e-12)
    assert_allclose(
        unpack(result.sums.scatters + result.sums.gap_covariances), scatters, atol=1e-10
    )
    top = np.zeros((1, 1), np.int64)
    forest = mixture_predict.Forest(clusters, top, top[None] + np.arange(p), top[0])
    identity = np.tile([0, 0, 1, np.inf, -np.inf, np.inf], (p, 1))
    moments = mixture_predict.gap_moments(rows, gaps, forest, np.ones(1), identity)[0]
    assert_allclose(moments, [filled[gaps], squares[gaps]], atol=1e-12)


def test_a_curve_is_followed_on_new_rows_with_honest_intervals(model):
    new = curved(seed=1)
    gappy, hidden = hide(new, 0.2)
    linear = WeightedLowRankImputer(local=False).fit(GAPPY)
    assert (model.local_, linear.local_) == (True, False)
    assert_array_equal(model.components_, linear.components_)
    ours, theirs = (error(m.transform(gappy), new, hidden) for m in (model, linear))
    assert ours < 0.6 * theirs
    values, std = model.reconstruct(gappy, return_std=True)
    assert 0.85 < (np.abs(values - new) < stats.norm.ppf(0.95) * std)[hidden].mean() < 0.95


def test_every_method_uses_the_same_prediction(model):
    values, std = model.reconstruct(GAPPY, return_std=True)
    assert_array_equal(model.transform(GAPPY), np.where(HIDDEN, values, X))
    assert_allclose(
        [model.transform(row[None])[0] for row in GAPPY[:9]], model.transform(GAPPY)[:9]
    )
    at = np.nonzero(HIDDEN)
    assert_allclose(model.reconstruct(GAPPY, at=at, return_std=True), [values[at], std[at]])
    copies = np.arange(40.0) % 3
    expected = leave_one_out_score(model, GAPPY[:40], copies=copies)
    assert model.score(GAPPY[:40], sample_weight=copies) == pytest.approx(expected)

    drawing = pickle.loads(pickle.dumps(model)).set_params(
        sample_posterior=True, random_state=0
    )
    row = np.r_[np.nan, 1.0, np.nan, np.nan, np.nan, np.nan]  # either end of the curve
    draws = drawing.transform(np.tile(row, (4000, 1)))
    values, std = model.reconstruct([row], return_std=True)
    assert (np.abs(draws.mean(axis=0) - values) < 0.1 * std)[0, np.isnan(row)].all()
    assert np.corrcoef(draws[:, 0], draws[:, 5])[0, 1] > 0.8


def test_draws_stay_in_their_clusters():
    rng = np.random.default_rng(0)
    clusters = rng.normal(size=(600, 3)) + 8 * (rng.random((600, 1)) < 0.5)
    gappy, hidden = hide(clusters, 0.5, seed=1)
    ours, linear = (
        WeightedLowRankImputer(
            sample_posterior=True, random_state=0, local=local
        ).fit_transform(gappy)
        for local in ("auto", False)
    )
    assert (
        np.mean(np.abs(ours - 4)[hidden] < 1.5)
        < 0.03
        < np.mean(np.abs(linear - 4)[hidden] < 1.5)
    )


def test_skewed_data_need_no_logarithms_by_hand():
    skewed = np.exp(0.5 * table(400, 30, rank=4, noise=0.4, missing=0)[0])
    gappy, hidden = hide(skewed, 0.2)
    ours = WeightedLowRankImputer().fit_transform(gappy)
    by_hand = np.exp(WeightedLowRankImputer(local=False).fit_transform(np.log(gappy)))
    assert error(ours, skewed, hidden) < 1.1 * error(by_hand, skewed, hidden)
    assert rmse(np.log(ours / skewed)[hidden]) < 1.1 * rmse(
        np.log(by_hand / skewed)[hidden]
    )


def test_a_wide_field_is_fitted_in_patches():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 203)
    kernel = np.exp(-np.abs(x - x[:, None]) / 0.1)
    field = rng.multivariate_normal(0 * x, kernel, 60)[:, rng.permutation(len(x))]
    gappy, hidden = hide(field, 0.2)
    ours, linear = (
        WeightedLowRankImputer(local=local).fit(gappy) for local in ("auto", False)
    )
    assert error(ours.transform(gappy), field, hidden) < 0.95 * error(
        linear.transform(gappy), field, hidden
    )
    draws = ours.set_params(sample_posterior=True, random_state=0).transform(gappy)
    assert (
        1.2
        < error(draws, field, hidden) / error(ours.reconstruct(gappy), field, hidden)
        < 1.7
    )


def test_error_bars_count():
    sigma = 0.05 * np.sqrt(random_weights(X.shape, 3))
    noisy = GAPPY + sigma * np.random.default_rng(5).normal(size=X.shape)
    weighted, linear, blind = (
        error(
            WeightedLowRankImputer(local=local).fit_transform(noisy, weights=W), X, HIDDEN
        )
        for local, W in (("auto", sigma**-2), (False, sigma**-2), ("auto", None))
    )
    assert weighted < 0.8 * linear
    assert weighted < 1.2 * blind


def test_auto_declines_and_true_insists_or_names_the_reason():
    linear = table(600, 20, rank=3, noise=0.3)[0]
    assert not WeightedLowRankImputer().fit(linear).local_
    assert not WeightedLowRankImputer(3).fit(GAPPY).local_
    assert not WeightedLowRankImputer().fit(GAPPY[:30]).local_
    assert WeightedLowRankImputer(3, local=True).fit(linear).local_
    for options, data, reason in (
        ({"alpha": 1.0, "n_components": 2}, GAPPY, 'alpha="auto"'),
        ({}, GAPPY[:5], "8 rows"),
        ({}, X[:, :1], "n_features=1"),
    ):
        with pytest.raises(ValueError, match=f"local=True.*{reason}"):
            WeightedLowRankImputer(local=True, **options).fit(data)


def test_a_default_fit_repeats_whatever_the_seed_threads_units_and_container(
    model, tmp_path
):
    expected = model.transform(GAPPY)
    other = WeightedLowRankImputer(random_state=3, n_jobs=2)
    assert_array_equal(other.fit_transform(GAPPY), expected)
    units = np.geomspace(1e-3, 7e5, 6)
    assert_allclose(clone(model).fit_transform(GAPPY * units) / units, expected, atol=1e-7)
    np.save(tmp_path / "X.npy", GAPPY)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for container in (mapped, da.from_array(GAPPY, (170, 6)), to_sparse(GAPPY)):
        assert_allclose(
            np.asarray(clone(model).fit_transform(container)), expected, atol=1e-7
        )


def test_rows_of_no_weight_do_not_count_and_heavy_ones_do():
    mirrored = GAPPY * [1, -1, 1, -1, -1, 1]
    both = np.vstack([GAPPY, mirrored])
    none, light, equal = (
        error(
            WeightedLowRankImputer()
            .fit(both, sample_weight=np.repeat([2, w], 500))
            .transform(GAPPY),
            X,
            HIDDEN,
        )
        for w in (0, 0.02, 2)
    )
    assert max(none, light) < 0.8 * equal


def test_a_pickle_holds_no_rows_and_predicts_alike(model):
    stored = pickle.dumps(model)
    assert_array_equal(pickle.loads(stored).transform(GAPPY), model.transform(GAPPY))
    assert b"sklearn_wlra._methods" not in stored
    assert not any(value.tobytes() in stored for value in X[:, 1])


def test_progress_names_the_local_stage(capsys):
    WeightedLowRankImputer(verbose=1).fit(GAPPY)
    assert "local models" in capsys.readouterr().out


@pytest.mark.parametrize("draws", [False, True])
def test_fills_keep_the_signs_of_the_training_data(draws):
    rng = np.random.default_rng(0)
    t = rng.normal(size=300)
    signed = np.column_stack([t, t + 0.1 * rng.normal(size=300), np.maximum(t, 0), t > 0])
    rows = np.array([[-3, -3, np.nan, np.nan], [3, 3, np.nan, np.nan]])
    model = WeightedLowRankImputer(local=False, sample_posterior=draws, random_state=0).fit(
        signed
    )
    values, filled = model.reconstruct(rows), model.transform(rows)
    assert (values[0, 2:] < 0).all()
    assert values[1, 3] > 1
    assert filled[:, 2:].min() >= 0
    assert filled[:, 3].max() <= 1
    assert (
        model.set_params(min_value=-9, sample_posterior=False).transform(rows)[0, 2]
        == values[0, 2]
    )
    assert (
        model.set_params(min_value=-np.inf, max_value=-1).transform(rows)[:, 2:] <= -1
    ).all()


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, da.from_array])
@pytest.mark.parametrize("marker", [np.nan, -1.0])
def test_inverse_transform_puts_the_gaps_back_as_simple_imputer_does(container, marker):
    wine = load_wine().data[:40, :5]
    wine[::3, 1] = wine[::4, 3] = marker
    ours, theirs = (
        imputer(add_indicator=True, missing_values=marker).fit(wine)
        for imputer in (WeightedLowRankImputer, SimpleImputer)
    )
    restored = np.asarray(ours.inverse_transform(container(ours.transform(wine))))
    assert_array_equal(restored, wine)
    assert_array_equal(restored, theirs.inverse_transform(theirs.transform(wine)))
    with pytest.raises(ValueError, match="add_indicator=True"):
        WeightedLowRankImputer().fit(wine).inverse_transform(wine)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_tall_linear_table_is_declined_on_a_trial(n_jobs, capsys):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3600, 3)) @ rng.normal(size=(3, 100))
    X += np.where(rng.random(X.shape) < 0.1, np.nan, rng.normal(size=X.shape))
    assert not WeightedLowRankImputer(n_jobs=n_jobs, verbose=1).fit(X).local_
    assert "a trial of local ones gained nothing" in "".join(capsys.readouterr())
