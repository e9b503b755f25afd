"""Tables with text, categories and dates."""

import datetime
import pickle
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import sparse
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_wlra import WeightedLowRank, WeightedLowRankImputer

GRADES = ["poor", "fair", "good", "best"]
LEVELS = ["site", "grade", "kind", "flag"]


def imputer(**options):
    return WeightedLowRankImputer(**options).set_output(transform="pandas")


@pytest.fixture(scope="module")
def whole():
    rng, n = np.random.default_rng(0), 400
    site, quality = rng.choice(3, n, p=[0.6, 0.3, 0.1]), rng.normal(size=n)
    grade = np.digitize(quality, [-1, 0, 1])
    return pd.DataFrame(
        {
            "site": pd.Categorical.from_codes(site, ["west", "east", "north", "unused"]),
            "depth": np.array([0.0, 5, -5])[site] + 0.3 * rng.normal(size=n),
            "grade": pd.Categorical.from_codes(grade, GRADES, ordered=True),
            "price": (quality + 0.1 * rng.normal(size=n)).astype("float32"),
            "count": pd.array(np.rint(20 + 4 * quality + site), "Int16"),
            "kind": pd.array(np.array(["a", "b"])[(site == 1) * 1], "string"),
            "flag": pd.array(quality > 0.5, "boolean"),
            "floor": rng.integers(5, size=n).astype(float),
        },
        index=rng.permutation(n) * 2,
    )


@pytest.fixture(scope="module")
def gappy(whole):
    return whole.mask(np.random.default_rng(1).random(whole.shape) < 0.2)


@pytest.fixture(scope="module")
def fitted(gappy):
    return imputer().fit(gappy)


def test_a_frame_comes_back_as_it_was_without_the_gaps(whole, gappy, fitted):
    before = gappy.copy()
    filled, gaps = fitted.transform(gappy), gappy.isna()
    assert_frame_equal(gappy, before)
    assert_frame_equal(filled.mask(gaps), gappy, check_exact=True)
    assert not filled.isna().any().any()
    assert (filled["floor"] % 1).any()
    assert "unused" not in set(filled["site"])
    for name in LEVELS:
        assert (filled[name] == whole[name])[gaps[name]].mean() > 0.8
    assert_array_equal(fitted.is_categorical_, gappy.columns.isin(LEVELS))
    names = fitted.encoded_feature_names_
    assert list(names[:4]) == ["site_east", "site_north", "depth", "grade>=fair"]
    assert len(names) == fitted.components_.shape[1] == len(fitted.noise_variance_)


def test_levels_inform_the_numbers(whole, gappy):
    filled = imputer().fit_transform(gappy[["site", "depth"]])
    asked = gappy["depth"].isna() & gappy["site"].notna()
    assert (filled["depth"] - whole["depth"])[asked].abs().mean() < 0.4


def test_every_container_gives_the_same_cells(gappy):
    plain = gappy.drop(columns="grade").astype({"price": float})
    expected = WeightedLowRankImputer().fit_transform(plain)
    assert expected.dtype == object
    cells = plain.astype(object).where(plain.notna(), None).to_numpy()
    table = pa.Table.from_pandas(plain, preserve_index=False)
    for X in (cells, cells.tolist(), table, pl.from_arrow(table), plain.astype(object)):
        found = WeightedLowRankImputer().fit_transform(X)
        assert_array_equal(found[:, [0, 3, 4, 5]], expected[:, [0, 3, 4, 5]])
        assert_allclose(found[:, [1, 2]].astype(float), expected[:, [1, 2]].astype(float))
    names = list(plain)
    assert list(imputer().fit_transform(table).dtypes[["site", "depth"]]) == [
        "category",
        float,
    ]
    assert (
        WeightedLowRankImputer().set_output(transform="polars").fit_transform(plain).columns
        == names
    )


def test_a_polars_frame_keeps_its_schema(gappy):
    frame = pl.from_pandas(gappy).with_columns(
        pl.col("grade").cast(pl.String).cast(pl.Enum(GRADES)),
        pl.col("floor").cast(pl.Decimal(6, 2)),
        day=datetime.date(2020, 1, 1),
        large=pl.int_range(len(gappy)) + 2**60,
    )
    filled = WeightedLowRankImputer().set_output(transform="polars").fit_transform(frame)
    assert filled.schema == frame.schema
    assert filled.null_count().sum_horizontal().item() == 0
    assert filled["large"].equals(frame["large"])
    assert isinstance(filled["floor"][0], Decimal)


def test_one_new_row_whose_gaps_have_no_type(gappy, fitted):
    row = pd.DataFrame([dict.fromkeys(gappy, np.nan) | {"depth": 5.0, "price": 2.0}])
    filled = fitted.transform(row).iloc[0]
    assert list(filled[LEVELS]) == ["east", "best", "b", True]
    row = row.assign(site=pd.Categorical([None], ["other"]), kind=None)
    assert fitted.transform(row)["site"].item() == "east"


def test_a_new_level_is_kept_and_is_no_evidence(gappy, fitted):
    rows = gappy[:40].astype({"kind": object})
    with pytest.warns(UserWarning, match=r"not seen in fit: \{'kind': \['z'\]"):
        new = fitted.transform(rows.assign(kind="z"))
    absent = fitted.transform(rows.assign(kind=None))
    assert set(new["kind"]) == {"z"}
    assert_frame_equal(new.drop(columns="kind"), absent.drop(columns="kind"))


def test_draws_have_the_levels_frequencies_and_agree_with_each_other(whole, fitted):
    drawer = pickle.loads(pickle.dumps(fitted))
    drawer.set_params(sample_posterior=True, random_state=0)
    rows = whole.iloc[np.arange(2000) % 400]
    hidden = np.random.default_rng(2).random(rows.shape) < 0.2
    draws = drawer.transform(rows.mask(hidden))
    for name, own in zip(LEVELS, hidden.T[rows.columns.get_indexer(LEVELS)], strict=True):
        found, truth = (f[name][own].value_counts(normalize=True) for f in (draws, rows))
        assert (found - truth).abs().max() < 3 * np.sqrt(0.25 / own.sum())
    blank = rows.mask(np.ones(rows.shape, bool))
    draws = drawer.transform(blank)
    assert abs((draws["site"] == "north").mean() - (whole["site"] == "north").mean()) < 0.06
    assert ((draws["site"] == "east") == (draws["kind"] == "b")).mean() > 0.9
    assert ((draws["site"] == "east") == (draws["depth"] > 2.5)).mean() > 0.9
    assert_frame_equal(draws, drawer.transform(blank))


def test_many_levels_have_a_bounded_width_and_rare_ones_are_drawn():
    rng = np.random.default_rng(0)
    codes = rng.zipf(1.3, 1500) % 150
    frame = pd.DataFrame({"town": [f"t{c}" for c in codes], "x": rng.normal(size=1500)})
    frame.loc[:499, "town"] = None
    model = imputer(sample_posterior=True, random_state=0, local=False)
    drawn = model.fit_transform(frame)["town"][:500]
    assert len(model.encoded_feature_names_) <= 33
    assert drawn.nunique() > 60 and set(drawn) <= set(frame["town"])


def test_indicators_and_their_inverse_follow_the_columns(gappy):
    model = imputer(add_indicator=True, local=False)
    filled = model.fit_transform(gappy)
    assert list(filled.columns[8:]) == [f"missingindicator_{name}" for name in gappy]
    assert_array_equal(filled.iloc[:, 8:], gappy.isna())
    restored = model.inverse_transform(filled)
    assert_array_equal(pd.isna(restored), gappy.isna())
    assert list(restored[gappy["site"].notna(), 0]) == list(gappy["site"].dropna())


def test_bounds_hold_for_the_numbers_only(gappy):
    gaps = gappy.isna()
    filled = imputer(min_value=18.5, local=False).fit_transform(gappy.drop(columns="flag"))
    assert filled["count"][gaps["count"]].min() == 19
    assert filled["site"][gaps["site"]].nunique() == 3
    filled = imputer(max_value={"depth": 1}, local=False).fit_transform(gappy)
    assert filled["depth"][gaps["depth"]].max() == 1


def test_weights_follow_the_columns_and_counts_repeat_rows(whole, gappy):
    by_weight = imputer(local=False).fit_transform(whole, weights=gappy.notna() * 1.0)
    assert (
        by_weight["site"] == imputer(local=False).fit_transform(gappy)["site"]
    ).mean() > 0.99
    assert (by_weight["site"] != whole["site"]).any()
    counts = np.arange(len(gappy)) % 3
    model = imputer(n_components=3, alpha=1.0)
    weighted = model.fit(gappy, sample_weight=counts).transform(gappy)
    repeated = model.fit(gappy.loc[gappy.index.repeat(counts)]).transform(gappy)
    assert_frame_equal(weighted, repeated, atol=1e-3)


def test_reconstruct_follows_the_columns(gappy, fitted):
    values, stds = fitted.reconstruct(gappy, return_std=True)
    filled, gaps = fitted.transform(gappy), gappy.isna()
    assert values.shape == stds.shape == gappy.shape
    assert_array_equal(np.isnan(stds).all(axis=0), fitted.is_categorical_)
    for name in ("site", "grade", "depth"):
        assert list(values[gaps[name], list(gappy).index(name)]) == list(
            filled[name][gaps[name]]
        )
    assert list(fitted.reconstruct(gappy, at=([3, 5], [0, 1]))) == [
        values[3, 0],
        values[5, 1],
    ]
    labelled = fitted.reconstruct(gappy, keep_labels=True)
    assert (
        labelled.index.equals(gappy.index)
        and labelled["grade"].dtype == gappy["grade"].dtype
    )


def test_score_counts_a_column_once_and_hides_all_its_indicators():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame({"x": rng.normal(size=900), "y": rng.choice(list("abcdef"), 900)})
    for options in ({}, {"n_components": 1, "alpha": 100.0}):
        assert -1.15 < imputer(**options).fit(noise[:600]).score(noise[600:]) < -0.9


def test_searches_and_pipelines(whole, gappy):
    grid = {"n_components": [1, 4], "alpha": [3.0]}
    assert GridSearchCV(imputer(), grid, cv=2).fit(gappy).best_params_["n_components"] == 4
    levels = make_column_selector(dtype_include=["category", "string"])
    encoder = make_column_transformer((OneHotEncoder(), levels), remainder="passthrough")
    X, y = gappy.drop(columns="kind"), whole["depth"] + whole["price"]
    for steps in ([encoder, Ridge()], [HistGradientBoostingRegressor(max_iter=30)]):
        pipeline = make_pipeline(imputer(local=False), *steps)
        assert cross_val_score(pipeline, X, y, cv=2).min() > 0.75


def test_dates_and_identifiers_pass_through(gappy, fitted):
    days = pd.date_range("2020", periods=len(gappy), tz="UTC")
    more = gappy.assign(day=days, age=days - days[0], name=[f"n{i}" for i in gappy.index])
    model = imputer()
    assert_frame_equal(model.fit_transform(more)[list(gappy)], fitted.transform(gappy))
    assert list(model.is_categorical_[-3:]) == [False, False, True]
    assert b"n798" not in pickle.dumps(model)
    more.iloc[0, -3:] = None
    for call in (model.transform, model.fit_transform):
        with pytest.warns(UserWarning) as caught:
            filled = call(more)
        assert [str(w.message)[:22] for w in caught] == [
            "Columns ['day', 'age']",
            "Columns ['name'] look ",
        ]
        assert_frame_equal(filled[["day", "age"]], more[["day", "age"]])
        assert filled["name"].iloc[0] in set(more["name"].dropna())


@pytest.mark.parametrize("offender", ["1,5", "<LOD", "n/a "])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_numbers_that_were_read_as_text_are_refused(offender, dtype):
    cells = [f"{x:.3f}" for x in np.linspace(0, 9, 200)]
    cells[150] = offender
    frame = pd.DataFrame({"lead": pd.Series(cells, dtype=dtype), "x": np.arange(200.0)})
    with pytest.raises(ValueError, match=rf"'lead' of X is not numeric.*{offender!r}"):
        imputer().fit(frame)
    assert imputer(categorical_features=["lead"]).fit(frame).is_categorical_[0]


def test_levels_that_look_alike_are_kept_with_one_warning():
    frame = pd.DataFrame({"sex": ["f", "F", "m", "m ", "", "x"] * 5, "x": np.arange(30.0)})
    with pytest.warns(UserWarning, match=r"\['', 'F', 'f', 'm', 'm '\]") as caught:
        assert_frame_equal(imputer().fit_transform(frame), frame)
    assert len(caught) == 1


def test_constant_and_empty_columns():
    frame = pd.DataFrame({"one": ["a", None] * 10, "x": np.arange(20.0)})
    frame["none"] = pd.Categorical([None] * 20, ["a"])
    with pytest.warns(UserWarning, match=r"empty features.*\['none'\]"):
        filled = imputer().fit_transform(frame)
    assert list(filled) == ["one", "x"] and set(filled["one"]) == {"a"}
    kept = imputer(keep_empty_features=True).fit_transform(frame)
    assert kept["none"].isna().all()


def test_what_0_1_took_as_numbers_stays_floats_with_valid_levels(whole, gappy):
    cylinders = pd.Categorical(np.array([4, 6, 12])[np.digitize(whole["price"], [0, 1])])
    frame = gappy[["flag", "price", "count"]].assign(cylinders=cylinders)
    frame.iloc[::4, 3] = np.nan
    for options in ({}, {"sample_posterior": True}, {"n_components": 1, "alpha": 1.0}):
        model = WeightedLowRankImputer(**options)
        filled = model.fit_transform(frame)
        assert filled.dtype == float and model.components_.shape[1] == 4
        assert set(filled[:, 0]) == {0, 1} and set(filled[:, 3]) == {4, 6, 12}
        assert (filled[::4, 3] == cylinders[::4]).mean() > 0.55
    with pytest.warns(UserWarning, match="feature names"):
        lazy = model.transform(da.from_array(frame.astype(float).to_numpy(), 100))
    assert_allclose(lazy.compute(), filled)
    numbers = WeightedLowRankImputer(categorical_features=None).fit_transform(frame)
    assert len(set(numbers[:, 3])) > 3


@pytest.mark.parametrize("named", [[1], np.array([False, True]), ["code"]])
def test_named_columns_of_numbers(named):
    codes = np.arange(90) % 3
    frame = pd.DataFrame({"x": np.array([0.0, 9, 4])[codes], "code": codes * 10.0})
    frame.iloc[:9, 1] = -1
    model = imputer(categorical_features=named, missing_values=-1)
    assert_array_equal(model.fit_transform(frame)["code"], codes * 10)
    assert len(model.encoded_feature_names_) == 3


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ("all", "must be"),
        (["nobody"], "not columns"),
        ([9], "positions"),
        ([True], "mask of 1"),
        (["site"], "'grade' of X is not numeric"),
        (None, "'site' of X is not numeric"),
    ],
)
def test_bad_categorical_features(gappy, named, message):
    with pytest.raises(ValueError, match=message):
        imputer(categorical_features=named).fit(gappy)


def test_refusals_name_their_cause(gappy, fitted):
    with pytest.raises(ValueError, match="WeightedLowRankImputer takes"):
        WeightedLowRank().fit(gappy)
    with pytest.raises(ValueError, match="sparse"):
        imputer(categorical_features=[0]).fit(sparse.eye_array(4, format="csr"))
    with pytest.raises(ValueError, match="feature names"):
        fitted.transform(gappy.iloc[:, 1:])
    with pytest.raises(ValueError, match="'depth' of X is not numeric"):
        fitted.transform(gappy.assign(depth="deep"))


def test_bins_that_are_spelled_as_limits_are_levels():
    frame = pd.DataFrame({"age": ["<40", ">=40"] * 15, "x": [1.0, 5.0] * 15})
    frame.loc[0, "age"] = None
    assert WeightedLowRankImputer().fit_transform(frame)[0, 0] == "<40"


def test_many_draws_of_ordered_levels_have_their_frequencies(whole, fitted):
    drawer = pickle.loads(pickle.dumps(fitted))
    drawer.set_params(sample_posterior=True, random_state=0)
    rows = whole.iloc[np.arange(8000) % 400]
    hidden = np.random.default_rng(2).random(rows.shape) < 0.2
    draws, own = (
        drawer.transform(rows.mask(hidden)),
        hidden[:, rows.columns.get_loc("grade")],
    )
    found, truth = (f["grade"][own].value_counts(normalize=True) for f in (draws, rows))
    assert (found - truth).abs().max() < 0.06
