"""What the package assumes of containers, of scikit-learn and of the system."""

import pickle
import tempfile
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_weights, table, to_sparse
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline

from sklearn_wlra import (
    WeightedLowRank,
    WeightedLowRankCV,
    WeightedLowRankImputer,
    _memory,
    plot,
)

X = table()[0]
W = random_weights(X.shape)
NAMES = list("abcdef")
FRAME = pd.DataFrame(X, columns=NAMES)


def fills(X, weights=None, **options):
    return WeightedLowRankImputer(**options).fit_transform(X, weights=weights)


def objects(frame):
    return np.array([list(frame[name].to_numpy()) for name in frame], object).T


@pytest.mark.parametrize(
    "container",
    [pd.DataFrame, pl.from_pandas, pa.table, pd.DataFrame.convert_dtypes, objects],
)
def test_a_marker_is_compared_in_each_columns_own_type(container):
    frame = FRAME.astype("f4").assign(count=np.arange(40))
    marked = container(frame.fillna(np.float32(-999.9)))
    assert_allclose(fills(marked, missing_values=-999.9), fills(frame))


@pytest.mark.parametrize("container", [pd.Series, dict])
def test_bounds_are_matched_by_name(container):
    by_name = fills(FRAME, min_value=container({"f": 9.0, "a": -9.0, "b": 5.0}))
    assert_array_equal(by_name, fills(FRAME, min_value=[-9, 5, *[-np.inf] * 3, 9]))
    with pytest.raises(ValueError, match=r"max_value names \['z'\]"):
        fills(FRAME, max_value=container({"z": 1.0}))


def test_xarray_weights_in_another_order_are_refused():
    coordinates = {"time": np.arange(6), "site": NAMES}
    values, weights = (xr.DataArray(array[:6], coordinates) for array in (X, W))
    assert_array_equal(fills(values, weights), fills(X[:6], W[:6]))
    for wrong in (weights[::-1], weights[:, ::-1], weights.T):
        with pytest.raises(ValueError, match="another order"):
            fills(values, wrong)


def test_sample_weights_in_another_order_warn():
    with pytest.warns(UserWarning, match="sample_weight.*another order"):
        WeightedLowRank().fit(FRAME, sample_weight=pd.Series(np.ones(40))[::-1])


def test_the_position_of_an_unknown_label_warns():
    model = WeightedLowRank().fit(X)
    with pytest.warns(UserWarning, match="-1.*unknown label"):
        assert_allclose(model.reconstruct(X, at=([-1], [2])), model.reconstruct(X)[-1, 2])


@pytest.mark.parametrize(
    "convert", [sparse.dia_array, lambda X: sparse.bsr_array(X, blocksize=(2, 2))]
)
def test_formats_with_padding_keep_their_zeros_and_warn(convert):
    complete = table(12, missing=0)[0]
    complete[3, 2] = 0
    with pytest.warns(UserWarning, match="cannot tell padding from data"):
        assert_array_equal(fills(convert(complete)), complete)


def test_masked_dask_weights_keep_their_mask():
    row = np.ma.array(W[:1], mask=np.arange(6) == 2)
    copies = np.ma.array(np.ones(40), mask=np.arange(40) < 9)
    with pytest.warns(UserWarning, match="empty"):
        lazy, plain = (
            WeightedLowRank(alpha=1.0).fit(
                wrap(X), weights=wrap(row), sample_weight=wrap(copies)
            )
            for wrap in (da.from_array, np.asanyarray)
        )
    assert_allclose(lazy.components_, plain.components_, atol=1e-8)


def test_integer_dask_scores():
    model, scores = WeightedLowRank().fit(X), np.arange(8).reshape(4, 2)
    assert_allclose(
        model.inverse_transform(da.from_array(scores)), model.inverse_transform(scores)
    )


@pytest.mark.parametrize(("scoring", "label"), [(None, "R²"), ("neg_max_error",) * 2])
def test_the_surface_shows_our_step_and_the_scorer(scoring, label):
    grid = {
        "weightedlowrank__n_components": [1, 2],
        "weightedlowrank__alpha": [0.1, 1.0],
        "ridge__alpha": [7.0],
    }
    search = GridSearchCV(
        make_pipeline(WeightedLowRank(), Ridge()), grid, cv=2, scoring=scoring
    )
    search.fit(X, table()[1][:, 0])
    search.cv_results_["params"] = [
        dict(sorted(p.items())[::-1]) for p in search.cv_results_["params"]
    ]
    display = plot.CrossValidationDisplay.from_estimator(search)
    assert list(display.alphas) == [0.1, 1.0]
    assert display.im_.colorbar.ax.get_ylabel() == f"Held-out {label}"
    assert display.im_.get_array().max() == search.best_score_


@pytest.mark.parametrize(
    ("line", "root", "limit", "usage", "cache"),
    [
        ("0::", ".", "memory.max", "memory.current", "inactive_file"),
        (
            "4:cpu,memory:",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_the_tightest_control_group_counts(
    line, root, limit, usage, cache, tmp_path, monkeypatch
):
    job = tmp_path / root / "slurm" / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job.parent / limit).write_text("90000\n")
    (job / limit).write_text("10000\n")
    (job / usage).write_text("7000\n")
    (job / "memory.stat").write_text(f"anon 5000\n{cache} 2000\n")
    (tmp_path / "own").write_text(f"9:pids:/other\n{line}/slurm/job/step\n")
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    assert _memory.available_bytes() == 5000


@pytest.mark.parametrize("container", ["file", "view", "dask", "xarray"])
def test_what_does_not_fit_is_streamed(container, monkeypatch):
    model = WeightedLowRank(2, solver="als", init="svd", tol=1e-2).fit(X)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 10**8)
    with tempfile.TemporaryFile() as file:
        data = mapped = np.memmap(file, float, "w+", shape=(400_000, 20))
        mapped[:] = np.tile(table(4000, 20)[0], (100, 1))
        if container == "view":
            data = np.asarray(mapped)
        elif container != "file":
            data = da.from_array(mapped, (10_000, 20), name=False)
        tracemalloc.start()
        try:
            model.fit(xr.DataArray(data) if container == "xarray" else data)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < mapped.nbytes / 2


def test_arrow_tables():
    values, weights = (pa.table(pd.DataFrame(array, columns=NAMES)) for array in (X, W))
    model = WeightedLowRankImputer().fit(values, weights=weights)
    assert list(model.feature_names_in_) == NAMES
    assert_allclose(model.transform(values, weights=weights), fills(X, W))
    with pytest.raises(ValueError, match="another order"):
        model.transform(values, weights=weights.select(NAMES[::-1]))


@pytest.mark.parametrize("estimator", [WeightedLowRank, WeightedLowRankImputer])
def test_a_record_batch_with_its_columns_swapped_is_refused(estimator):
    batch = pa.RecordBatch.from_pandas(FRAME)
    for model in (estimator().fit(batch), estimator().fit(FRAME)):
        assert_allclose(model.transform(batch), model.transform(FRAME))
        with pytest.raises(ValueError, match="same order"):
            model.transform(batch.select(NAMES[::-1]))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=6),
        pd.period_range("2020-01", periods=6, freq="M"),
        pd.interval_range(0, 6),
        pd.MultiIndex.from_product([pd.date_range("2020", periods=3, tz="UTC"), [1, 2]]),
    ],
)
def test_labels_of_pandas_are_stored_as_plain_values(labels):
    frame = FRAME.set_axis(labels, axis=1)
    model = WeightedLowRankImputer(min_value={labels[1]: 9.0})
    assert_array_equal(
        model.fit_transform(frame), fills(X, min_value=[-np.inf, 9, *[-np.inf] * 4])
    )
    for fitted in (model.set_params(min_value=-np.inf), WeightedLowRank().fit(frame)):
        assert b"pandas" not in pickle.dumps(fitted)


def test_frames_whose_index_has_a_missing_label():
    index = [np.nan, *map(str, range(39))]
    values, weights = (pd.DataFrame(array, list(index)) for array in (X, W))
    assert_allclose(fills(values, weights), fills(X, W))


def test_flat_positions_where_the_default_integer_has_32_bits(monkeypatch):
    def arange(*args, dtype=None, arange=np.arange):
        values = arange(*args, dtype=dtype)
        return values.astype("i4") if dtype is None and values.dtype == int else values

    rows, shape = np.arange(20_000).repeat(2), (20_000, 150_000)
    values = sparse.csr_array((1.0 + rows, (rows, [0, 1] * 20_000)), shape=shape)
    weights = values.sign() + sparse.csr_array(([1.0], ([0], [2])), shape=shape)
    monkeypatch.setattr(np, "arange", arange)
    with pytest.warns(UserWarning, match="empty"):
        model = WeightedLowRank(1, alpha=1e9, scale=True, init="svd").fit(
            values, weights=weights
        )
    assert_allclose(model.scale_[:2], rows.std())


def test_a_callback_scores_with_the_weights():
    callbacks, scores = pytest.importorskip("sklearn.callback"), []

    class Scorer(callbacks.FitCallback):
        setup = teardown = on_fit_task_begin = lambda self, estimator, context: None

        if hasattr(callbacks.FitCallback, "get_metadata_routing"):

            def on_fit_task_end(
                self, estimator, context, *, fitted_estimator=None, weights=None
            ):
                scores.append(fitted_estimator.score(X, weights=weights))

        else:  # scikit-learn 1.9

            def on_fit_task_end(
                self, estimator, context, *, fitted_estimator=None, metadata=None
            ):
                scores.append(fitted_estimator.score(X, weights=metadata["weights"]))

    with sklearn.config_context(enable_metadata_routing=True):
        scorer = Scorer()
        if hasattr(scorer, "get_metadata_routing"):
            scorer.set_on_fit_task_end_request(weights=True)
        model = WeightedLowRank(init="svd").set_callbacks(scorer)
        model.fit(X, weights=W, sample_weight=np.ones(40))
    assert scores[-1] == model.score(X, weights=W)


@pytest.mark.parametrize("splitter", [StratifiedKFold(2), GroupKFold(2)])
def test_splitters_that_need_labels_or_groups(splitter):
    y = np.arange(40) % 4
    groups = y if isinstance(splitter, GroupKFold) else None
    ours = WeightedLowRankCV([1, 2], alphas=1.0, cv=splitter)
    listed = clone(ours).set_params(cv=list(splitter.split(X, y, groups))).fit(X)
    ours.fit_transform(X, y, groups=groups)
    assert_array_equal(
        *(model.cv_results_["split0_test_score"] for model in (ours, listed))
    )


def test_a_subclass_with_fewer_parameters():
    class Ridged(WeightedLowRankImputer):
        def __init__(self, n_components=2):
            super().__init__(n_components, alpha=1.0)

    assert_array_equal(
        clone(Ridged()).fit_transform(X), fills(X, n_components=2, alpha=1.0)
    )


def test_advice_that_applies():
    with pytest.raises(ValueError, match=r"Reshape to \(len\(X\), -1\)"):
        fills(np.ones((4, 3, 2)))
    with pytest.raises(TypeError, match=r"call collect\(\)"):
        fills(pl.from_pandas(FRAME).lazy())


def test_an_output_that_cannot_fit_is_refused_before_the_fit():
    model = WeightedLowRankImputer()
    with pytest.raises(MemoryError, match="2,000,000 x 2,000,000"):
        model.fit_transform(sparse.eye_array(2_000_000, format="csr"))
    assert not hasattr(model, "n_features_in_")


def test_a_rise_of_the_objective_is_not_convergence(monkeypatch):
    def sabotaged(problem, point, proximal):
        return point.factor[::-1].copy()

    monkeypatch.setattr("sklearn_wlra._methods.least_squares.als.sweeps.sweep", sabotaged)
    with pytest.warns(UserWarning, match="raised the objective"):
        model = WeightedLowRank(solver="als", init="svd").fit(to_sparse(X))
    assert (model.converged_, model.stop_reason_) == (False, "ascent")
