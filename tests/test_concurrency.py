import _thread
import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import table
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_wlra
from sklearn_wlra import WeightedLowRank, WeightedLowRankImputer
from sklearn_wlra._passes import rows

X = table(200, 10)[0]
LARGE = table(30_000, 20)[0]  # enough blocks for threads, in any process
FIT = (
    "import sklearn_wlra as w; "
    "model = w.WeightedLowRank(1).fit([[1, 2], [2, 4], [3, 6]]); "
    "print(w.__file__, model.transform([[4, None]]))"
)


def blas_threads():
    return [i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"]


def test_one_model_serves_many_threads_and_restores_blas(small_blocks):
    model = WeightedLowRankImputer(n_jobs=2).fit(X)
    with threadpool_limits(2):
        before = blas_threads()
        with ThreadPoolExecutor(8) as pool:
            filled = list(pool.map(model.transform, [X] * 32))
        assert blas_threads() == before
    assert_array_equal(filled, [model.transform(X)] * 32)


def test_a_parallel_search_around_a_parallel_fit():
    grid, cv = {"alpha": [0.1, 100.0]}, [(np.arange(len(LARGE)), np.arange(100))]
    scores = [
        GridSearchCV(
            WeightedLowRank(n_jobs=n, init="svd"), grid, cv=cv, n_jobs=n, refit=False
        )
        .fit(LARGE)
        .cv_results_["mean_test_score"]
        for n in (1, 2)
    ]
    assert_allclose(*scores)


def objective(_=None):
    return WeightedLowRank(n_jobs=2, init="svd").fit(LARGE).objective_


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_after_a_fork():
    expected = objective()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(objective, range(2)).get(120) == [expected] * 2


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_fit_and_leaves_nothing_behind(n_jobs, small_blocks, monkeypatch):
    solve, calls = rows.solve_systems, []

    def interrupt_once(*args, **kwargs):
        calls.append(None)
        if len(calls) >= 100 and fired.acquire(blocking=False):
            _thread.interrupt_main()
        return solve(*args, **kwargs)

    fired = threading.Lock()
    monkeypatch.setattr(rows, "solve_systems", interrupt_once)
    with threadpool_limits(2):
        threads, blas = set(threading.enumerate()), blas_threads()
        with pytest.raises(KeyboardInterrupt):
            WeightedLowRank(n_jobs=n_jobs, tol=0).fit(X)
        assert len(calls) < 125
        assert set(threading.enumerate()) <= threads
        assert blas_threads() == blas


def test_several_processes_compile_at_once(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-W", "error", "-c", FIT]
    first = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE) for _ in range(2)]
    outputs = [process.communicate()[0] for process in first]
    assert list(tmp_path.rglob("*.nbi"))
    assert outputs == [subprocess.check_output(command, env=env)] * 2


def test_an_install_where_no_cache_can_be_written(tmp_path):
    # A file in the place of each folder stops even root, which permissions would not.
    package = tmp_path / "sklearn_wlra"
    source = Path(sklearn_wlra.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "_kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    homes = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "home")
    )
    env = {k: v for k, v in (os.environ | homes).items() if k != "NUMBA_CACHE_DIR"}
    output = subprocess.check_output(
        [sys.executable, "-c", FIT], cwd=tmp_path, env=env, text=True
    )
    assert str(package) in output
    assert "4.472" in output
    assert not list(tmp_path.rglob("*.nbi"))
