"""Ordinary ways to hold data give the result of the plain array; bad ones are refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_weights, table, to_sparse
from scipy import sparse
from sklearn.base import clone

from sklearn_wlra import WeightedLowRank, WeightedLowRankCV, WeightedLowRankImputer

T = table()[0]
GAPS = np.isnan(T)
W = random_weights(T.shape)
NAMES = list("abcdef")


@pytest.fixture(
    params=[
        WeightedLowRank(),
        WeightedLowRankImputer(),
        WeightedLowRankCV([1, 2], alphas=[0.1], cv=2),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def estimator(request):
    return clone(request.param)


def outputs(estimator, X, weights=None):
    """Call every method that takes X."""
    results = [
        estimator.fit_transform(X, weights=weights),
        estimator.transform(X, weights=weights),
        estimator.reconstruct(X, weights=weights),
        estimator.reconstruct(X, weights=weights, at=([0, 5], [1, 2])),
        estimator.score(X, weights=weights),
    ]
    return np.concatenate([np.ravel(result) for result in results])


def frame(X):
    return pd.DataFrame(X, columns=NAMES)


def with_none(X, null=None):
    return np.where(np.isnan(X), np.array(null, object), X)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def unsorted(X):
    S = to_sparse(X[:, ::-1])
    return sparse.csr_matrix((S.data, 5 - S.indices, S.indptr), shape=X.shape)


def with_int64(X):
    S = to_sparse(X)
    S.indices, S.indptr = S.indices.astype(np.int64), S.indptr.astype(np.int64)
    return S


CONTAINERS = {
    "masked": lambda X: np.ma.masked_equal(np.nan_to_num(X, nan=-999), -999),
    "masked rows": lambda X: list(np.ma.masked_equal(np.nan_to_num(X, nan=-999), -999)),
    "pandas": frame,
    "pandas Float64": lambda X: frame(with_none(X)).astype("Float64"),
    "pandas Arrow": lambda X: frame(with_none(X)).astype("double[pyarrow]"),
    "pandas None": lambda X: frame(with_none(X)),
    "object NA": lambda X: with_none(X, pd.NA),
    "polars": lambda X: pl.DataFrame(X, schema=NAMES).fill_nan(None),
    "lists": lambda X: with_none(X).tolist(),
    "Fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "big-endian": lambda X: X.astype(">f8"),
    "csr": to_sparse,
    "csc matrix": lambda X: sparse.csc_matrix(to_sparse(X)),
    "coo": lambda X: to_sparse(X).tocoo(),
    "lil": lambda X: to_sparse(X).tolil(),
    "unsorted": unsorted,
    "int64 indices": with_int64,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_container_gives_the_result_of_the_plain_array(estimator, container):
    assert_allclose(
        outputs(estimator, CONTAINERS[container](T)), outputs(estimator, T), atol=1e-9
    )


@pytest.mark.parametrize(
    "X", [np.nan_to_num(T, nan=7.0), to_sparse(T)], ids=["dense", "sparse"]
)
@pytest.mark.parametrize(
    "container", ["masked", "pandas Float64", "big-endian", "coo", "unsorted"]
)
def test_weights_in_any_container_are_matched_by_position(estimator, container, X):
    marks_gaps = container in ("masked", "coo", "unsorted")
    weights = CONTAINERS[container](np.where(GAPS, np.nan if marks_gaps else 0, W))
    assert_allclose(outputs(estimator, X, weights), outputs(estimator, T, W), atol=1e-9)


def test_sparse_weights_may_have_another_pattern_than_x(estimator):
    weights = W.copy()
    weights[::7, 0] = 0
    found = outputs(estimator, to_sparse(T), sparse.csc_array(weights))
    assert_allclose(found, outputs(estimator, T, weights), atol=1e-9)


@pytest.mark.parametrize("shape", [(1, 6), (40, 1)])
@pytest.mark.parametrize("container", [np.asarray, to_sparse])
def test_weights_broadcast(estimator, shape, container):
    weights = random_weights(shape)
    expected = outputs(estimator, T, np.broadcast_to(weights, T.shape))
    assert_allclose(outputs(estimator, container(T), weights), expected, atol=1e-9)


def test_integers_and_booleans(estimator):
    if "categorical_features" in estimator.get_params():
        estimator.set_params(categorical_features=None)
    X = np.round(10 * T)
    X[:, 0] = np.where(GAPS[:, 0], np.nan, X[:, 0] > 0)
    typed = frame(with_none(X)).astype("Int64").astype({"a": "boolean"})
    assert_allclose(outputs(estimator, typed), outputs(estimator, X))
    assert_allclose(outputs(estimator, pl.from_pandas(typed)), outputs(estimator, X))
    full = np.nan_to_num(X)
    assert_allclose(outputs(estimator, full.astype(np.int16)), outputs(estimator, full))


@pytest.mark.parametrize("container", ["pandas", "polars", "csr", "masked", "big-endian"])
def test_float32_comes_back_as_float32(estimator, container):
    single = T.astype(np.float32)
    X = single.astype(">f4") if container == "big-endian" else CONTAINERS[container](single)
    assert estimator.fit_transform(X).dtype == estimator.reconstruct(X).dtype == np.float32
    assert_allclose(outputs(estimator, X), outputs(estimator, T), atol=1e-4)


def test_a_stored_zero_is_an_observed_zero(estimator):
    X = np.where(np.abs(T) < 0.3, 0.0, T)
    assert_allclose(outputs(estimator, to_sparse(X)), outputs(estimator, X), atol=1e-9)


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e300])
def test_whatever_stands_at_a_zero_weight_has_no_effect(estimator, junk):
    found = outputs(estimator, np.where(GAPS, junk, T), W * ~GAPS)
    assert_array_equal(found, outputs(estimator, T, np.where(GAPS, np.nan, W)))


@pytest.mark.parametrize("axis", ["columns", "index"])
def test_weights_with_reordered_labels_are_refused(estimator, axis):
    weights = frame(W).sort_index(axis=axis, ascending=False)
    with pytest.raises(ValueError, match=f"{axis} labels of weights"):
        estimator.fit(frame(T), weights=weights)
    estimator.fit(frame(T), weights=frame(W).add_suffix("_weight"))


@pytest.mark.parametrize("marker", [-1, pd.NA, None])
def test_missing_values_marks_gaps(marker):
    imputer = WeightedLowRankImputer(missing_values=marker)
    found = outputs(imputer, frame(with_none(T, marker)))
    assert "missing_values" in repr(imputer)
    assert "missing_values" in imputer._repr_html_()
    assert_array_equal(found, outputs(WeightedLowRankImputer(), T))


def changed(array, value):
    array = array.copy()
    array[tuple(np.argwhere(~GAPS)[0])] = value
    return array


def corrupted(format, field, value):
    S = to_sparse(T).asformat(format)
    getattr(S, field)[3] = value
    return S


def duplicated():
    S = to_sparse(T).tocoo()
    return sparse.coo_array(
        (np.r_[S.data, 1], (np.r_[S.row, S.row[0]], np.r_[S.col, S.col[0]]))
    )


REFUSALS = {
    "infinity": (changed(T, np.inf), None, "infinity"),
    "sparse infinity": (to_sparse(changed(T, -np.inf)), None, "infinity"),
    "negative weight": (T, changed(W, -1), "negative"),
    "infinite weight": (T, changed(W, np.inf), "infinite"),
    "NaN weight": (T, changed(W, np.nan), "NaN at an observed"),
    "misshapen weights": (T, W.T, "shape"),
    "1-D weights": (T, W[0], "ambiguous"),
    "text": (frame(T).assign(c="x"), None, "'c'.*not numeric"),
    "numeric text": (frame(T).assign(c="1.5"), None, "'c'.*not numeric"),
    "date": (frame(T).assign(d=pd.Timestamp(0)), None, "'d'.*not numeric"),
    "polars text": (pl.from_pandas(frame(T).assign(e="x")), None, "'e'.*not numeric"),
    "text in lists": ([[1, 2, "x", 4, 5, 6]] * 9, None, "Column 2.*not numeric"),
    "ragged": ([[1, 2], [3]], None, "rectangular"),
    "complex": (T + 1j, None, "Complex"),
    "duplicates": (duplicated(), None, "duplicate"),
    "duplicates in csr": (
        sparse.csr_array(([1.0, 2.0], [3, 3], [0, 2]), shape=(1, 6)),
        None,
        "duplicate",
    ),
    "index too high": (corrupted("csr", "indices", 10**6), None, "invalid indices"),
    "negative index": (corrupted("csc", "indices", -1), None, "invalid indices"),
    "bad indptr": (corrupted("csc", "indptr", 10**6), None, "invalid indices"),
    "bad coo": (corrupted("coo", "row", 10**6), None, "invalid indices"),
    "bad weights": (T, corrupted("csr", "indices", 99), "weights has invalid"),
}
MIXED = "text", "date", "polars text", "text in lists"


@pytest.mark.parametrize("case", REFUSALS)
def test_every_method_refuses_bad_input_by_its_cause(estimator, case):
    X, weights, message = REFUSALS[case]
    estimator.fit(frame(T) if hasattr(X, "columns") else T)
    takes_text = isinstance(estimator, WeightedLowRankImputer) and case in MIXED
    methods = ["transform", "reconstruct", "score", *["fit"] * (not takes_text)]
    if isinstance(estimator, WeightedLowRankImputer) and case == "numeric text":
        methods = ["fit"]  # new rows are read as the training rows were
    for method in methods:
        with pytest.raises(ValueError, match=message):
            getattr(estimator, method)(X, weights=weights)


@pytest.mark.parametrize(
    ("X", "weights"),
    [(T * np.nan, None), (T, 0 * W), (sparse.csr_array((40, 6)), None)],
)
def test_nothing_observed_is_refused(estimator, X, weights):
    with pytest.raises(ValueError, match="no observed entry"):
        estimator.fit(X, weights=weights)


def test_a_rank_above_the_shorter_side_is_refused(estimator):
    with pytest.raises(ValueError, match="n_components=7 must be at most"):
        estimator.set_params(n_components=7).fit(T)
