import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.signal import lfilter

from sklearn_wlra import WeightedLowRankImputer

N = 400
HOURS = pd.date_range("2024-10-20", periods=N, freq="h", tz="Europe/Paris")


def imputer(**options):
    return WeightedLowRankImputer(**{"local": False, "random_state": 0} | options)


def smooth(n=N, p=4, seed=0):
    rng = np.random.default_rng(seed)
    X = lfilter([0.1], [1, -1.6, 0.65], rng.standard_normal((n, p)), axis=0)
    return X @ (np.eye(p) + 0.3)


def hidden(X, seed=1, share=0.2):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def error(filled, X, gappy):
    return np.sqrt(
        np.mean(((np.asarray(filled, float) - X) / X.std(0))[np.isnan(gappy)] ** 2)
    )


def coverage(model, table, X, where):
    mean, std = model.reconstruct(table, return_std=True)
    return np.mean(np.abs(mean - X)[where] < 1.645 * std[where])


def keyed(X, **levels):
    return pd.DataFrame(X, pd.MultiIndex.from_frame(pd.DataFrame(levels)))


def grouped(n_groups, size, p=4, seed=0):
    rng, groups = np.random.default_rng(seed), np.arange(n_groups * size) // size
    rows = rng.standard_normal((len(groups), p)) @ (np.eye(p) + 0.5) / 3
    return rows + rng.standard_normal((n_groups, p))[groups], groups


@pytest.fixture(scope="module")
def series():
    """A complete series, the same with gaps, and its fills."""
    X = smooth()
    gappy = hidden(X)
    gappy[50:53] = np.nan
    return X, gappy, imputer(time=True).fit_transform(gappy)


def test_time_beats_interpolation_and_keeps_what_is_observed(series):
    X, gappy, filled = series
    lines = pd.DataFrame(gappy).interpolate(limit_direction="both")
    assert error(filled, X, gappy) < 0.85 * error(lines, X, gappy)
    assert np.abs(filled - X)[50:53].max() < 0.5 * X.std()
    assert_array_equal(filled[~np.isnan(gappy)], gappy[~np.isnan(gappy)])


def test_a_later_period_is_filled_with_intervals_by_a_stored_model(series):
    model, X = imputer(time=True).fit(series[1]), smooth(3000, seed=5)
    stored, gappy = pickle.dumps(model), hidden(X)
    assert b"_methods" not in stored
    assert len(stored) < series[1].nbytes
    assert_array_equal(pickle.loads(stored).transform(gappy), model.transform(gappy))
    assert 0.86 < coverage(model, gappy, X, np.isnan(gappy)) < 0.94


@pytest.mark.parametrize(
    "stamps",
    [
        HOURS,
        HOURS.tz_convert(None).to_period("h"),
        HOURS - HOURS[0],
        pd.Index([stamp.isoformat() for stamp in HOURS]),
        pd.Index(HOURS.to_pydatetime(), dtype=object),
        pd.Index(pd.date_range("1990", periods=N, freq="MS").date),
        pd.period_range("1990", periods=N, freq="Q"),
        pd.Index(1_700_000_000 * 10**6 + 3 * np.arange(N)),
        pd.Index(0.1 * np.arange(N)),
    ],
    ids=lambda stamps: f"{stamps.dtype} {type(stamps[0]).__name__}",
)
def test_stamps_of_any_type_and_in_any_order_give_the_same_fills(series, stamps):
    order = np.random.default_rng(0).permutation(N)
    frame = pd.DataFrame(series[1], stamps.rename("when"), list("abcd")).iloc[order]
    assert_allclose(imputer(time="when").fit_transform(frame), series[2][order], atol=1e-9)
    model = imputer(time="when").set_output(transform="pandas")
    filled = model.fit_transform(frame.reset_index())
    pd.testing.assert_series_equal(filled["when"], frame.reset_index()["when"])
    assert_allclose(filled[list("abcd")], series[2][order], atol=1e-9)


@pytest.mark.parametrize("kind", ["index", "polars", "pyarrow", "arrow dtype", "array"])
def test_containers(series, kind):
    frame = pd.DataFrame(series[1], columns=list("abcd")).assign(when=HOURS)[::-1]
    if kind == "index":
        table, time = frame.set_index("when"), True
    elif kind == "array":
        table, time = np.column_stack([series[1], np.arange(N)])[::-1], 4
    else:
        table = pytest.importorskip("pyarrow").Table.from_pandas(
            frame, preserve_index=False
        )
        table, time = (
            table if kind == "pyarrow" else table.to_pandas(types_mapper=pd.ArrowDtype),
            "when",
        )
        if kind == "polars":
            table = pytest.importorskip("polars").from_pandas(frame)
    filled = imputer(time=time).fit_transform(table)
    assert_allclose(filled[::-1, :4].astype(float), series[2], atol=1e-9)


def test_a_skipped_tick_is_a_blank_row_and_a_repeated_hour_keeps_its_order(series):
    _, gappy, filled = series
    model, kept = imputer(time=True).fit(pd.DataFrame(gappy, HOURS)), np.r_[:50, 53:N]
    assert_allclose(model.transform(pd.DataFrame(gappy, HOURS).iloc[kept]), filled[kept])
    local = HOURS.tz_localize(None)
    assert local.has_duplicates
    assert_allclose(model.transform(pd.DataFrame(gappy, local)), filled)


def test_an_outage_separates_series_and_rows_without_stamps_stand_alone(series):
    gappy, stamps = series[1], np.arange(N) + 1e12 * (np.arange(N) >= 200)
    stamps[::40] = np.nan
    table = keyed(gappy, t=stamps)
    model = imputer(time="t").fit(table)
    filled = model.transform(table)
    assert_allclose(filled[200:], model.transform(table[200:]))
    for row in range(0, N, 40):
        assert_allclose(filled[row], model.transform(table[row : row + 1])[0])


def test_unrelated_rows_are_filled_as_without_keys(series):
    gappy = series[1][np.random.default_rng(0).permutation(N)]
    plain, table = imputer().fit_transform(gappy), keyed(gappy, g=np.arange(N) // 10)
    assert_allclose(imputer(time=True, groups="g").fit_transform(table), plain)


def test_a_cycle_carries_over_a_long_gap_and_a_short_call_does_without():
    X = 0.2 * smooth(960) + np.tile(np.random.default_rng(0).normal(size=(24, 4)), (40, 1))
    gappy = X.copy()
    gappy[300:340] = np.nan
    model = imputer(time=True).fit(gappy)
    assert error(model.transform(gappy), X, gappy) < 0.3
    day = hidden(X[:24], share=0.4)
    assert coverage(model, day, X[:24], np.isnan(day)) > 0.75


def test_draws_are_as_smooth_as_the_series_and_keep_to_bounds():
    X = smooth(1500)
    gappy, is_gap = X.copy(), np.arange(1500) % 100 > 70
    gappy[is_gap, :2] = np.nan
    model = imputer(time=True, sample_posterior=True).fit(gappy)
    drawn = model.transform(gappy)
    steps = [np.diff(table[:, :2], axis=0)[is_gap[1:]].std() for table in (drawn, X)]
    assert 0.85 < steps[0] / steps[1] < 1.15
    mean, std = model.reconstruct(gappy, return_std=True)
    assert 0.8 < ((drawn - mean) / std)[is_gap, :2].std() < 1.2
    assert model.set_params(min_value=-0.5).transform(gappy)[is_gap, :2].min() > -0.5


def test_score_is_the_error_of_hiding_entries(series):
    X, rng = smooth(2000, seed=3), np.random.default_rng(0)
    model, gappy = imputer(time=True).fit(series[1]), X.copy()
    gappy[np.arange(0, 2000, 5), rng.integers(4, size=400)] = np.nan
    misses = ((model.transform(gappy) - X) / model.scale_)[np.isnan(gappy)]
    assert_allclose(-model.score(X), np.mean(misses**2), rtol=0.2)


def test_weights_and_robust_keep_bad_entries_from_their_neighbours(series):
    X, gappy, filled = series
    rng = np.random.default_rng(2)
    is_bad, clean = rng.random(X.shape) < 0.05, error(filled, X, gappy)
    noisy = gappy + is_bad * 15 * rng.choice([-1, 1], X.shape)
    weights = np.where(is_bad, 1e-4, 1)
    weighted = imputer(time=True).fit_transform(noisy, weights=weights)
    assert error(weighted, X, gappy) < 1.3 * clean
    assert (
        error(imputer(time=True, robust=True).fit_transform(noisy), X, gappy) < 1.5 * clean
    )
    assert error(imputer(time=True).fit_transform(noisy), X, gappy) > 3 * clean


def test_wide_series_are_cut_into_patches():
    X = smooth(200, 50)
    gappy = hidden(X)
    assert error(imputer(time=True).fit_transform(gappy), X, gappy) < 0.1


def test_what_a_group_shares_is_filled_in_new_groups_too():
    X, groups = grouped(200, 10)
    X[:, 0] = X[::10, 0][groups]
    gappy = hidden(X)
    frame = pd.DataFrame(gappy, columns=list("abcd"))
    kinds = np.array(["state", "private"])[groups % 2]
    frame = frame.assign(kind=np.where(np.isnan(gappy[:, 1]), None, kinds))
    frame = frame.assign(school=[f"school {group}" for group in groups])
    model = imputer(groups="school").set_output(transform="pandas").fit(frame[:1000])
    filled = model.transform(frame[1000:])
    assert np.abs(filled["a"] - X[1000:, 0]).max() < 0.05
    assert np.mean(filled["kind"] == kinds[1000:]) > 0.99
    assert filled["school"].equals(frame["school"][1000:])
    assert model.score(frame[1000:]) > -0.2


def test_a_station_that_never_reports_gets_wide_intervals_and_one_drawn_offset():
    covered = []
    for seed in range(12):
        X, stations = grouped(7, 40, seed=seed)
        gappy, is_gap = X.copy(), np.outer(stations == 0, [True, False, False, False])
        gappy[is_gap] = np.nan
        table = keyed(gappy, station=stations)
        model = imputer(groups="station", sample_posterior=True).fit(table)
        covered.append(coverage(model, table, X, is_gap))
    assert np.mean(covered) > 0.8
    draws = [model.set_params(random_state=s).transform(table)[is_gap] for s in range(30)]
    assert np.mean(draws, axis=1).std() > np.std(draws, axis=1).mean()


def test_a_panel_gains_from_both_whatever_its_order():
    X, groups = grouped(40, 15)
    X = X + 0.5 * smooth(600)
    gappy, years = hidden(X), np.arange(600) % 15
    table = keyed(gappy, unit=groups, year=years)
    both = imputer(time="year", groups="unit").fit_transform(table)
    for options in ({"time": True}, {"groups": "unit"}):
        assert error(both, X, gappy) < error(
            imputer(**options).fit_transform(table), X, gappy
        )
    by_year = np.argsort(years, kind="stable")
    again = imputer(time=True, groups="unit").fit_transform(table.iloc[by_year])
    assert_allclose(again, both[by_year], atol=1e-8)


@pytest.mark.parametrize("n_rows", [1, 2, 3, 6, 12])
@pytest.mark.parametrize(
    "options", [{"time": True}, {"groups": 0}, {"time": 1, "groups": 0}]
)
def test_tiny_and_degenerate_tables(n_rows, options):
    steps = np.arange(n_rows)
    X = np.column_stack([steps // 6, steps, 2.0 * steps, np.ones(n_rows), steps // 6])
    gappy = X.copy()
    gappy[2::5, 2:] = np.nan
    model = imputer(**options)
    filled = model.fit_transform(gappy)
    assert filled.dtype == float
    assert np.isfinite(model.reconstruct(gappy, return_std=True)[1][:, 2:]).all()
    assert np.isfinite(model.score(gappy))
    if n_rows == 12 and "time" in options:
        assert_allclose(filled, X, atol=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "nowhere"}, "neither a column"),
        ({"groups": 9}, "is a position"),
        ({"groups": True}, "groups must be"),
        ({"time": np.arange(6)}, "time must be"),
        ({"time": "unit", "groups": 1}, "same column"),
        ({"time": "unit"}, "apart in groups"),
        ({"time": "day"}, "Parse it first"),
        ({"time": True, "alpha": 1.0, "n_components": 1}, "time needs alpha"),
    ],
)
def test_refusals(options, message):
    days = [f"{day}/1/2024" for day in range(1, 7)]
    frame = pd.DataFrame({"x": np.arange(6.0), "unit": [0, 0, 0, 1, 1, 1], "day": days})
    with pytest.raises(ValueError, match=message):
        imputer(**options).fit(frame)


def test_sparse_input_is_refused(series):
    with pytest.raises(ValueError, match="time needs a frame"):
        imputer(time=True).fit(sparse.csr_array(series[0]))


@pytest.mark.parametrize("name", ["time", "groups"])
def test_a_column_that_would_have_helped_is_named_once(series, name):
    X, key = series[1], HOURS
    if name == "groups":
        X, groups = grouped(100, 4)
        key = [f"unit {group}" for group in groups]
    frame = pd.DataFrame(X, columns=list("abcd"))
    with pytest.warns(UserWarning, match=f"Pass {name}='key'") as caught:
        imputer().fit(frame.assign(key=key))
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        imputer().fit(frame.sample(frac=1, random_state=0).assign(key=key))


def test_censored_gaps_are_filled_from_their_neighbours_and_below_the_limit():
    X = smooth(2000, seed=1)
    limit = np.quantile(X[:, 0], 0.2)
    gappy = np.where((limit > X) & (np.arange(4) == 0), np.nan, X)
    plain = imputer(censoring="left").fit_transform(gappy)
    model = imputer(censoring="left", time=True)
    filled = model.fit_transform(gappy)
    assert error(filled, X, gappy) < 0.8 * error(plain, X, gappy)
    assert coverage(model, gappy, X, np.isnan(gappy)) > 0.7
    drawn = model.set_params(sample_posterior=True).transform(gappy)
    for table in (filled, drawn):
        assert table[np.isnan(gappy)].max() < np.nanmin(gappy[:, 0])


def test_the_offset_of_logarithms_suits_the_steps():
    """The values look log-normal, but their steps are even only with an offset."""
    rng = np.random.default_rng(0)
    levels = np.exp(3 + 1.1 * np.sort(rng.standard_normal((2000, 3)), axis=0))
    X = np.abs(levels + 0.03 * (levels + 20) * rng.standard_normal(levels.shape))
    assert (imputer(time=True).fit(X)._model.logarithms.offset > 0).all()
    assert not imputer().fit(X)._model.logarithms.offset.any()
