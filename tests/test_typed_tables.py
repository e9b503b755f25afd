"""Tables as people type and save them, and new rows as their readers type them."""

import io
import pickle
import warnings
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import sparse
from sklearn.model_selection import KFold, cross_val_score

from sklearn_wlra import WeightedLowRank, WeightedLowRankImputer
from sklearn_wlra._data.schema import Schema

RNG = np.random.default_rng(0)
Z = RNG.normal(size=200)
F = pd.DataFrame({"a": 10 + Z, "b": 5 + 2 * Z, "c": -Z}) + 0.1 * RNG.normal(size=(200, 3))
K = F.assign(k=np.where(Z > 0, "Yes", "No"))
HIDDEN = np.arange(200) % 10 == 0
GRADES = ["low", "mid", "high"]
GRADE = pd.Categorical.from_codes(np.digitize(Z, [-0.5, 0.5]), GRADES, ordered=True)
RECORD = {"a": 10.8, "b": None, "c": -0.8, "k": "Yes"}


def imputer(output="pandas", **options):
    return WeightedLowRankImputer(local=False, **options).set_output(transform=output)


def hidden(column, marker=None):
    """Return a column of objects, with the marker in every tenth row."""
    return pd.Series(np.where(HIDDEN, np.array(marker, object), np.array(column, object)))


def read(frame, **options):
    options = {"categorical_features": "auto", "missing_values": np.nan} | options
    return Schema.learn(
        frame, options.pop("weights", None), None, unstored="missing", **options
    )


@pytest.fixture(scope="module")
def fitted():
    return imputer().fit(K)


# New rows


@pytest.mark.parametrize(
    "dtype", [object, "null[pyarrow]", "Int64", "string", "category", "boolean", "M8[ns]"]
)
def test_a_gap_of_any_type_is_filled_in_the_type_of_fit(fitted, dtype):
    record = pd.DataFrame([RECORD])
    filled = fitted.transform(record.astype({"b": dtype}))
    assert filled["b"].dtype == float and abs(filled["b"].item() - 6.6) < 0.15
    filled = fitted.transform(record.assign(b=6.6, k=pd.Series([None], dtype=dtype)))
    assert filled["k"].item() == "Yes" and filled["k"].dtype == K["k"].dtype


def test_a_polars_record_gets_the_schema_of_fit():
    frame = pl.from_pandas(K).with_columns(
        pl.col("b").cast(pl.Float32),
        n=(10 * pl.col("a")).cast(pl.Int16),
        price=pl.col("a").cast(pl.Decimal(6, 2)),
        flag=pl.col("c") > 0,
        grade=pl.Series(list(GRADE), dtype=pl.Enum(GRADES)),
        kind=pl.col("k").cast(pl.Categorical),
    )
    model = imputer("polars").fit(frame)
    for known in frame.columns:
        filled = model.transform(
            pl.DataFrame([dict.fromkeys(frame.columns) | {known: frame[known][0]}])
        )
        assert filled.null_count().sum_horizontal().item() == 0
        assert filled.drop("b").schema == frame.drop("b").schema
        assert filled["b"].dtype == (pl.Float64 if known == "b" else pl.Float32)


def test_numbers_as_objects_come_back_in_the_type_of_fit(fitted):
    rows = K.assign(b=F["b"].mask(HIDDEN))
    as_objects = rows.astype(dict.fromkeys("abc", object))
    assert_frame_equal(fitted.transform(as_objects), fitted.transform(rows))


def test_fills_are_rounded_as_in_fit(fitted):
    rows = pd.DataFrame([RECORD, RECORD | {"b": 7}])
    as_integers = fitted.transform(rows.astype({"b": "Int64"}))
    assert_frame_equal(as_integers, fitted.transform(rows))
    assert as_integers["b"][0] % 1
    model = imputer().fit(K.assign(b=(100 * F["b"]).astype(int)))
    whole = model.transform(rows.assign(b=[np.nan, 700.0]))["b"]
    assert whole.dtype == int and abs(whole[0] - 660) < 15
    assert list(model.transform(rows.assign(b=[np.nan, 0.5 + 700]))["b"]) == [
        whole[0],
        700.5,
    ]
    narrow = model.transform(rows.assign(a=[10.8, 8], b=pd.array([None, 100], "Int8")))
    assert narrow["b"][0] == whole[0]


@pytest.mark.parametrize(
    ("levels", "typed"),
    [
        (["1", "2"], [1, 2]),
        (["01", "02"], [1.0, 2.0]),
        (["FALSE", "TRUE"], [False, True]),
        (["No", "Yes"], ["NO", "Yes "]),
        (["Köln", "São Paulo"], ["Ko\u0308ln", "São\xa0Paulo"]),
        ([1, 2], ["1", "2.0"]),
    ],
)
def test_a_level_is_matched_however_it_is_typed(levels, typed):
    frame = F.assign(k=pd.Series(levels)[(Z > 0) * 1].to_numpy())
    model = imputer(categorical_features=["k"]).fit(frame)
    rows = pd.DataFrame(np.nan, range(3), list(F))
    expected = model.transform(rows.assign(k=[*levels, None]))
    found = model.transform(rows.assign(k=[*typed, None]))
    assert_frame_equal(found[list(F)], expected[list(F)])
    assert expected["b"][1] - expected["b"][0] > 2
    is_text = isinstance(levels[0], str) and isinstance(typed[0], str)
    assert list(found["k"]) == [*(typed if is_text else levels), expected["k"][2]]


def test_a_spelling_that_fits_two_levels_is_not_matched():
    with pytest.warns(UserWarning, match="differ only"):
        model = imputer().fit(F.assign(k=np.where(Z > 0, "Ab", "aB")))
    rows = pd.DataFrame(np.nan, range(1), list(F))
    with pytest.warns(UserWarning, match=r"not seen in fit.*'ab'"):
        assert abs(model.transform(rows.assign(k="ab"))["b"].item() - 5) < 0.3


def test_a_few_new_levels_pass_in_silence_but_a_marker_does_not(fitted):
    fitted.transform(K.assign(k=hidden(K["k"], "Maybe")))
    with pytest.warns(UserWarning, match=r"'k': \['\?'\].*missing_values"):
        fitted.transform(K.assign(k=hidden(K["k"], "?")))


@pytest.mark.parametrize("container", ["pandas", "arrow", "pandas arrow", "polars"])
def test_ordered_levels_keep_the_order_of_fit(container):
    model = imputer().fit(F.assign(grade=GRADE))
    rows = pd.DataFrame({"a": [8.0, 12, 10], "b": [1.0, 9, 5], "c": [2.0, -2, 0]})
    rows["grade"] = pd.Categorical(["low", "high", None], ["low", "high"], ordered=True)
    table = pa.table(rows)
    X = {
        "pandas": rows,
        "arrow": table,
        "pandas arrow": table.to_pandas(types_mapper=pd.ArrowDtype),
        "polars": pl.from_pandas(rows),
    }[container]
    filled = model.transform(X)["grade"]
    assert list(filled) == ["low", "high", "mid"] and filled.dtype == GRADE.dtype


def test_an_arrow_dictionary_in_pandas_keeps_its_type_and_order():
    frame = pa.table(F.assign(grade=pd.Series(GRADE).mask(HIDDEN)))
    frame = frame.to_pandas(types_mapper=pd.ArrowDtype)
    model = imputer()
    filled = model.fit_transform(frame)
    assert list(model.encoded_feature_names_[3:]) == ["grade>=mid", "grade>=high"]
    assert list(filled.dtypes) == list(frame.dtypes)
    assert pa.array(filled["grade"]).dictionary.to_pylist() == GRADES
    expected = imputer().fit_transform(F.assign(grade=pd.Series(GRADE).mask(HIDDEN)))
    assert list(filled["grade"]) == list(expected["grade"])


READERS = [
    lambda text: pd.read_csv(io.StringIO(text)),
    lambda text: pd.read_csv(io.StringIO(text), dtype_backend="numpy_nullable"),
    lambda text: pd.read_csv(io.StringIO(text), dtype_backend="pyarrow"),
    lambda text: pd.read_csv(io.StringIO(text), dtype=str),
    lambda text: pd.read_csv(io.StringIO(text), dtype="category"),
    lambda text: pd.read_csv(io.StringIO(text)).astype(object),
    lambda text: pd.read_csv(io.StringIO(text)).to_numpy(object).tolist(),
    lambda text: pl.read_csv(text.encode()),
    lambda text: pl.DataFrame(pl.read_csv(text.encode()).to_dicts()),
    lambda text: pyarrow.csv.read_csv(io.BytesIO(text.encode())),
]


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("seed", range(4))
def test_a_rows_fill_depends_on_neither_container_nor_types_nor_company(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(150, 1)) + 0.3 * rng.normal(size=(150, 7))
    frame = pd.DataFrame(
        {
            "x": z[:, 0].round(3),
            "halves": np.rint(4 * z[:, 1]) / 2,
            "count": pd.array(np.rint(300 + 90 * z[:, 2]), "Int64"),
            "flag": pd.array(z[:, 3] > 0, "boolean"),
            "word": np.where(z[:, 4] > 0, "Yes", "No"),
            "code": pd.Categorical.from_codes(
                np.digitize(z[:, 5], [0, 1]), ["1", "2", "3+"]
            ),
            "grade": pd.Categorical.from_codes(np.digitize(z[:, 6], [0, 1]), GRADES, True),
        }
    )
    frame = frame.iloc[:, : 4 if seed == 3 else 7]  # the last has no text, so gives floats
    frame = frame.mask(rng.random(frame.shape) < 0.25)
    model = WeightedLowRankImputer(local=seed == 0).fit(frame)
    expected = model.transform(frame)
    for reader in READERS:
        model.set_output(transform=rng.choice(["default", "pandas", "polars"]))
        for size in (1, 1, 1, 2, 3, 20):
            rows = rng.choice(np.flatnonzero(frame.notna().any(axis=1)), size)
            found = model.transform(reader(frame.iloc[rows].to_csv(index=False)))
            found = np.array(found.rows() if hasattr(found, "rows") else found, object)
            assert_allclose(found[:, :4].astype(float), expected[rows, :4].astype(float))
            assert_array_equal(found[:, 4:], expected[rows, 4:])


# Markers


@pytest.mark.parametrize("marker", ["?", "-", ".", "NA", "N/A", " ?"])
def test_a_usual_marker_is_shown_and_never_guessed(marker):
    frame = K.assign(k=hidden(K["k"], marker))
    with pytest.warns(UserWarning, match=r"'k': \['.*missing_values") as caught:
        assert list(imputer().fit_transform(frame)["k"]) == list(frame["k"])
    assert repr(marker) in str(caught[0].message)
    filled = imputer(missing_values=marker.strip()).fit_transform(frame)
    assert list(filled["k"]) == list(
        imputer().fit_transform(K.assign(k=hidden(K["k"])))["k"]
    )


def test_signs_are_no_markers():
    imputer().fit(F.assign(sign=np.where(Z > 0, "+", "-")))


@pytest.mark.parametrize("reader", [READERS[i] for i in (0, 3, 7, 9)])
def test_a_column_of_numbers_and_markers_is_numeric(reader):
    frame = K.round(3).astype(object)
    frame.loc[::10, "a"], frame.loc[1::10, "a"], frame.loc[2::10, "b"] = "?", -999, -999
    frame.loc[3::10, "k"] = "unknown"
    clean = K.round(3).mask(frame.isin(["?", -999, "unknown"]))
    model = imputer(missing_values=["?", "unknown", -999])
    found = model.fit_transform(reader(frame.to_csv(index=False)))
    assert list(model.is_categorical_) == [False, False, False, True]
    assert_frame_equal(
        found.astype({"k": object}), imputer().fit_transform(clean).astype({"k": object})
    )


@pytest.mark.parametrize("container", ["array", "csr", "map", "dask", "polars", "objects"])
def test_a_list_of_numbers_marks_gaps_in_every_container(container, tmp_path):
    X = F.to_numpy("f4", copy=True)
    X[::7, 0], X[1::7, 1] = -999.9, -1e4
    clean = np.where(X < -900, np.nan, X)
    np.save(tmp_path / "X.npy", X)
    marked = {
        "array": X,
        "csr": sparse.csr_array(X),
        "map": np.load(tmp_path / "X.npy", mmap_mode="r"),
        "dask": da.from_array(X, (100, 3)),
        "polars": pl.DataFrame(X),
        "objects": np.array([list(row) for row in X], object),
    }[container]
    model = imputer("default", missing_values=["?", -999.9, "-10000"])
    expected = imputer("default").fit_transform(clean)
    assert_allclose(np.asarray(model.fit_transform(marked)), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("markers", "in_numbers", "in_text"),
    [(["?", -999, "-"], -999, "?"), ([-1, "?"], -1, "?"), ("?", np.nan, "?"), (-1, -1, -1)],
)
def test_inverse_transform_restores_a_marker_that_fits(markers, in_numbers, in_text):
    frame = K.assign(a=F["a"].mask(HIDDEN), k=hidden(K["k"]))
    model = imputer(missing_values=markers, add_indicator=True)
    restored = model.inverse_transform(model.fit_transform(frame))
    assert_array_equal(restored[HIDDEN, 0].astype(float), in_numbers)
    assert set(restored[HIDDEN, 3]) == {in_text}
    restored = model.inverse_transform(model.fit_transform(frame[list(F)]))
    assert restored.dtype == float
    assert_array_equal(restored[HIDDEN, 0], in_numbers)


@pytest.mark.parametrize("markers", [{"a": 1}, [[1, 2]], [b"?"], 1j])
def test_bad_missing_values(markers):
    with pytest.raises(ValueError, match="missing_values must be"):
        imputer(missing_values=markers).fit(F)


# Limits


def with_limits(column):
    cells = [f"{x:.3f}" for x in column]
    cells[:4] = "<0.01", " < 5", ">250", None
    return cells


@pytest.mark.parametrize("frame", [F, K], ids=["numbers", "mixed"])
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.table])
def test_a_limit_is_a_gap_that_the_model_is_told_about(frame, container):
    X = container(frame.assign(b=with_limits(F["b"])))
    table = read(X).table
    assert np.isnan(table.values[:4, 1]).all() and np.isfinite(table.limits).sum() == 3
    assert_array_equal(table.limits[0, :4, 1], [-np.inf, -np.inf, 250, -np.inf])
    assert_array_equal(table.limits[1, :4, 1], [0.01, 5, np.inf, np.inf])
    filled = imputer(add_indicator=True).fit_transform(X)
    assert filled["b"].dtype == float and filled["b"].notna().all()
    assert_array_equal(filled["b"][4:], F["b"][4:].round(3))
    assert_array_equal(filled["missingindicator_b"], np.arange(200) < 4)


@pytest.mark.parametrize("frame", [F, K, K.assign(b=F["b"].astype(int))])
def test_a_limit_in_one_new_record(frame):
    model, record = imputer().fit(frame), frame[:1].assign(b="<5.5")
    data = model._schema.read(record, None, missing_values=np.nan, unstored="missing")
    assert list(data.table.limits[:, 0, 1]) == [-np.inf, 5.5]
    assert model.transform(record)["b"].dtype == float


def test_what_is_no_limit():
    frame = F.assign(b=with_limits(F["b"]))
    assert read(F).table.limits is None
    assert read(frame, categorical_features=["b"]).table.limits is None
    assert read(frame, missing_values=["<0.01", "< 5", ">250"]).table.limits is None
    assert read(frame, weights=(np.arange(200) > 3)[:, None] * 1.0).table.limits is None
    bins = np.array(["<18", "18-65", ">65"])[GRADE.codes]
    assert read(F.assign(age=bins)).schema.is_categorical[3]


def test_a_column_that_is_mostly_limits_is_numeric():
    data = read(F.assign(b=["<0.01"] * 197 + ["1", "2", "3"]))
    assert not data.schema.is_categorical.any()
    assert (data.table.limits[1, :, 1] == 0.01).sum() == 197


# Text that is not levels


@pytest.mark.parametrize(
    "write",
    [
        lambda x: f"{x:.2f} kg",
        lambda x: f"{x:.0f}kg",
        lambda x: f"{x:.1f} °C",
        lambda x: f"{x:.1f} mg/l",
        lambda x: f"USD {x:.2f}",
        lambda x: f"{100 * x:,.2f}".replace(",", " "),
        lambda x: f"{100 * x:,.2f}".replace(",", "\N{NARROW NO-BREAK SPACE}"),
        lambda x: f"{100 * x:,.2f}".replace(",", "'"),
        lambda x: f"{x:.2f} €".replace(".", ","),
        lambda x: f"({x:.2f})",
    ],
)
def test_numbers_with_units_or_separators_are_refused(write):
    cells = list(map(write, 10 * F["a"]))
    with pytest.raises(ValueError, match="'mass' of X is not numeric") as error:
        imputer().fit(F.assign(mass=cells))
    assert repr(cells[0]) in str(error.value)


@pytest.mark.parametrize(
    "levels",
    [
        ["0.5 mg", "1 mg", "2.5 mg", "5 mg", "10 mg"],
        [f"{n}th" for n in range(4, 30)],
        [f"{n}-{n + 1}" for n in range(10, 40)],
        ["2010-11", "2011-12", "2012-13"],
        ["May", "June"],
        ["1935-", "1940-", "1945-"],
    ],
)
def test_levels_with_digits_stay_levels(levels):
    assert read(F.assign(k=np.resize(levels, 200))).schema.codes[3].role == "nominal"


@pytest.mark.parametrize(
    "format",
    [
        "%d.%m.%Y",
        "%Y-%m-%d",
        "%m/%d/%y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%d-%b-%y",
        "%B %d, %Y",
        "%Y-%m",
    ],
)
@pytest.mark.parametrize("n_days", [4, 200])
def test_dates_as_text_pass_through(format, n_days):
    days = pd.date_range("2020", periods=n_days, freq="31D").strftime(format)
    frame = F.assign(day=hidden(np.resize(days, 200)))
    model = imputer()
    with pytest.warns(UserWarning, match=r"\['day'\] hold dates"):
        assert_frame_equal(model.fit_transform(frame), frame)
    assert list(model.encoded_feature_names_) == list(F)


@pytest.mark.parametrize(
    "twin", ["Sa\u0303o Paulo", "São\xa0Paulo", "São Paulo\u200b", "São Paulo."]
)
def test_levels_that_differ_only_in_unicode_form_warn(twin):
    with pytest.warns(UserWarning, match="differ only in case, spaces or Unicode form"):
        imputer().fit(F.assign(k=np.where(Z > 0, "São Paulo", twin)))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("frame", [F, K], ids=["numbers", "mixed"])
@pytest.mark.parametrize("keep", [False, True])
def test_text_that_is_empty_in_one_fold(frame, dtype, keep):
    frame = frame.assign(note=pd.Series(["x", "y"] * 5 + [None] * 190, dtype=dtype))
    model = imputer(keep_empty_features=keep)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping empty|.* were empty in fit")
        scores = cross_val_score(model, frame, cv=KFold(2), error_score="raise")
        filled = model.fit(frame[100:]).transform(frame[:100])
    assert np.isfinite(scores).all() and ("note" in filled) == keep
    if keep and "k" in frame:
        assert list(filled["note"][:2]) == ["x", "y"]


def test_naming_columns_replaces_auto():
    with pytest.raises(
        ValueError, match=r"'k' of X.*categorical_features.*replaces \"auto\""
    ):
        imputer(categorical_features=["zip"]).fit(K.assign(zip=np.arange(200) % 3))


def test_a_file_that_was_read_wrongly():
    with pytest.raises(ValueError, match=r"separator.*'a;b;c'"):
        imputer().fit(READERS[0](F.to_csv(sep=";", index=False)))
    with pytest.warns(UserWarning, match="UTF-16"):
        imputer().fit(K.add_prefix("\0"))


# Rare types


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.table])
def test_integers_that_floats_cannot_hold(container):
    keys = 2**53 + 1 + 2 * np.arange(200)
    model = imputer()
    for call in (model.fit, model.transform):
        with pytest.warns(UserWarning, match=r"\['key'\] hold integers beyond 2\*\*53"):
            call(container(F.assign(key=keys)))
    assert_array_equal(model.fit_transform(container(K.assign(key=keys)))["key"], keys)


def test_decimals_beside_integers():
    cells = [int(x) if i % 2 else Decimal(f"{x:.2f}") for i, x in enumerate(10 * F["a"])]
    filled = imputer().fit_transform(K.assign(d=hidden(cells)))["d"]
    assert list(filled[~HIDDEN]) == list(np.array(cells)[~HIDDEN])
    assert_allclose(filled.astype(float), 10 * F["a"], atol=4)
    assert filled[0].as_tuple().exponent == -2


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_a_fill_that_its_decimal_type_cannot_hold_is_not_lost(library):
    cells = [Decimal(f"{x:.2f}") if x < 9.99 else None for x in F["a"] - 1]
    table = pa.table(K).append_column("d", pa.array(cells, pa.decimal128(3, 2)))
    X = (
        pl.from_arrow(table)
        if library == "polars"
        else table.to_pandas(types_mapper=pd.ArrowDtype)
    )
    filled = imputer(library).fit_transform(X)["d"]
    assert_allclose(list(map(float, filled)), F["a"] - 1, atol=0.6)


@pytest.mark.parametrize("container", [pd.DataFrame, pa.table])
def test_half_precision(container):
    frame = K.assign(b=F["b"].mask(HIDDEN).astype("f2"))
    filled = imputer().fit_transform(container(frame))["b"]
    assert filled.dtype == "f2"
    assert_allclose(filled, F["b"], atol=0.6)
    filled = imputer("polars").fit_transform(container(frame))["b"]
    assert_allclose(filled.to_list(), F["b"], atol=0.6)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.table])
@pytest.mark.parametrize(
    "estimator", [WeightedLowRank(), imputer()], ids=["scores", "fills"]
)
def test_a_column_of_lists_is_refused_by_name(container, estimator):
    with pytest.raises(ValueError, match=r"'tags' of X is not numeric.*column of its own"):
        estimator.fit(container(F.assign(tags=[[1, 2]] * 200)))


@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="needs NumPy 2")
def test_numpys_strings():
    frame = K.assign(k=hidden(K["k"]))
    X = frame.to_numpy(object, na_value=None).astype(np.dtypes.StringDType(na_object=None))
    found, expected = (imputer("default").fit_transform(table) for table in (X, frame))
    assert_array_equal(found[:, 3], expected[:, 3])


@pytest.mark.parametrize("series", [K.iloc[0], K["a"], pl.Series(["x", "y"])])
def test_a_series_is_refused_with_the_cure(fitted, series):
    for call in (imputer().fit, fitted.transform, WeightedLowRank().fit):
        with pytest.raises(ValueError, match=r"got a Series.*to_frame"):
            call(series)


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="needs a newer polars")
def test_integers_of_128_bits():
    frame = pl.from_pandas(F.assign(n=(10 * F["a"]).round().mask(HIDDEN), flag=Z > 0))
    wide = frame.with_columns(pl.col("n").cast(pl.Int128))
    assert_frame_equal(imputer().fit_transform(wide), imputer().fit_transform(frame))
    filled = imputer("polars").fit_transform(wide.with_columns(k=pl.Series(list(K["k"]))))
    assert filled["n"].dtype == pl.Int128 and not filled["n"].null_count()


# Columns that say which rows belong together


@pytest.mark.parametrize("key", [np.arange(200) % 7 - 1, np.resize(["?", "u", "v"], 200)])
def test_key_columns_have_no_features_and_keep_their_cells(key):
    frame = F.assign(key=key)[["a", "key", "b", "c"]]
    data = read(frame, key_columns=[1], missing_values=[-1, "?"])
    schema = data.schema
    assert list(schema.feature_columns) == [0, 2, 3] and not schema.is_categorical.any()
    bounds = np.tile([[-np.inf], [np.inf]], 4)
    out = schema.write_fills(data, data.table.values, bounds, None, frame, None, list)
    assert out.dtype == (float if key.dtype.kind == "i" else object)
    assert_array_equal(out, frame.to_numpy())


def test_the_stored_schema_is_plain(fitted):
    assert b"pandas." not in pickle.dumps(fitted).replace(b"pandas:", b"")
    record = pd.DataFrame([RECORD])
    reopened = pickle.loads(pickle.dumps(fitted))
    assert_frame_equal(reopened.transform(record), fitted.transform(record))


def test_a_model_that_stored_no_types_keeps_those_of_the_input():
    frame = K.assign(n=F["a"].round(), d=[Decimal(f"{x:.1f}") for x in F["a"]])
    frame = frame.astype({"b": "Float32", "n": "Int16", "k": "string"}).assign(grade=GRADE)
    model = imputer().fit(frame)
    for code in model._schema.codes:
        code.dtype, code.type_name, code.decimals = "", "", None
    rows = frame[:7].mask(np.eye(7, dtype=bool))
    filled = model.transform(rows)
    assert list(filled.dtypes) == list(frame.dtypes)
    assert filled["d"][5].as_tuple().exponent == -1
    assert model.transform(rows[4:5])["n"].dtype == "Int16"


def test_frames_need_no_private_method_of_pandas(monkeypatch):
    days = pd.date_range("2020", periods=200, tz="UTC")
    frame = K.assign(
        day=days, grade=GRADE, o=hidden(K["k"]).astype(object), b=hidden(F["b"])
    )
    frame = frame.astype({"b": "Float64"}).set_axis(np.arange(200) // 2)
    model = imputer().fit(frame)
    expected = model.transform(frame)
    for name in ("_iter_column_arrays", "_from_arrays"):
        monkeypatch.delattr(pd.DataFrame, name)
    assert_frame_equal(model.transform(frame), expected)
    assert list(expected.dtypes) == list(frame.dtypes)


def test_the_output_shares_no_memory_with_the_input():
    frame = K.assign(grade=GRADE, n=pd.array(range(200), "Int64"), day=pd.Timestamp(0))
    before, filled = frame.copy(), imputer().fit_transform(frame)
    filled.iloc[0] = [0.0, 0.0, 0.0, "changed", "low", -1, pd.Timestamp("2020")]
    assert_frame_equal(frame, before)
