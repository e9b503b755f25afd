"""Matrix-free steps, memory maps under a cap, and Dask workers."""

import multiprocessing
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

from sklearn_wlra import WeightedLowRank
from sklearn_wlra.datasets import make_weighted_low_rank
from sklearn_wlra.solvers import LevenbergMarquardt

from .tools import peak_bytes, seconds, table

N_FEATURES, RANK, CAP = 100, 10, 500 * 10**6


def in_new_process(function, *args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def status(key):
    return 1024 * int(Path("/proc/self/status").read_text().split(key)[1].split()[0])


def conjugate_gradient_fit():
    X = make_weighted_low_rank(
        100_000, 20_000, rank=RANK, missing=0.9975, sparse=True, random_state=0
    )[0]
    model = WeightedLowRank(RANK, solver=LevenbergMarquardt(linear_solver="cg"))
    elapsed = seconds(lambda: model.fit(X), 1)[0]
    return X.nnz, model.stop_reason_, elapsed, status("VmHWM:") / 1e9


def rows(seed, n_rows):
    rng = np.random.default_rng(seed)
    loadings = np.random.default_rng(0).normal(size=(RANK + 5, N_FEATURES))
    X = rng.normal(size=(n_rows, RANK + 5)) @ loadings + rng.random((n_rows, N_FEATURES))
    X[rng.random(X.shape) < 0.2] = np.nan
    return X


def sweeps(count):
    return WeightedLowRank(RANK, alpha=1.0, solver="als", init="svd", tol=0, max_iter=count)


def fit_under_cap(path, n_rows):
    """Cap the process's allocated memory, the interpreter's own included."""
    import resource

    warnings.simplefilter("ignore")
    X = np.load(path, mmap_mode="r")[:n_rows]
    sweeps(1).fit(X[:1000])
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    assert status("VmData:") < CAP
    return X.nbytes / CAP, peak_bytes(lambda: sweeps(3).fit(X)) / 1e6


def memory_map():
    n_rows, step = 4 * CAP // (8 * N_FEATURES), 100_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "X.npy"
        X = np.lib.format.open_memmap(path, "w+", float, (n_rows, N_FEATURES))
        for start in range(0, n_rows, step):
            X[start : start + step] = rows(start, step)
        del X
        title = f"A memory map under a cap of {CAP // 10**6} MB"
        with table(title, "rows", "file / cap", "peak allocated (MB)") as row:
            for count in (n_rows // 10, n_rows):
                row(count, *in_new_process(fit_under_cap, path, count))


def lazy_rows(n_chunks, chunk_rows):
    import dask
    import dask.array as da

    chunks = (dask.delayed(rows)(seed, chunk_rows) for seed in range(n_chunks))
    return da.concatenate(
        [da.from_delayed(c, (chunk_rows, N_FEATURES), float) for c in chunks]
    )


def per_sweep(X):
    """Return the seconds and bytes of a sweep, and the seconds of the whole fit.

    The bytes are all traffic on the loopback interface, the scheduler's included.
    """
    counter, readings = Path("/sys/class/net/lo/statistics/tx_bytes"), []

    def take_reading(progress, line):
        readings.append((time.perf_counter(), int(counter.read_text())))

    with mock.patch("sklearn_wlra._estimators.progress.Progress.say", take_reading):
        whole = seconds(lambda: sweeps(12).set_params(verbose=2).fit(X), 1)[0]
    return *np.median(np.diff(readings[:12], axis=0), axis=0), whole


def workers():
    from distributed import Client, LocalCluster

    columns = (
        "workers",
        "chunks",
        "rows in a chunk",
        "sweep (s)",
        "whole fit (s)",
        "kB moved in a sweep",
    )
    with table(f"Dask: {N_FEATURES} features, rank {RANK}", *columns) as row:
        for n_workers, sizes in ((1, [125_000]), (2, [125_000, 12_500])):
            options = {
                "threads_per_worker": 1,
                "host": "127.0.0.1",
                "dashboard_address": None,
            }
            with (
                LocalCluster(n_workers=n_workers, **options) as cluster,
                Client(cluster),
            ):
                sweeps(2).fit(lazy_rows(8, 1000))
                for chunk_rows in sizes:
                    X = lazy_rows(8, chunk_rows).persist()
                    X.sum().compute()
                    sweep, moved, whole = per_sweep(X)
                    row(n_workers, 8, chunk_rows, sweep, whole, round(moved / 1e3))


def run(options):
    columns = "entries", "stop reason", "seconds", "peak resident (GB)"
    with table('100000 x 20000 at rank 10 with linear_solver="cg"', *columns) as row:
        row(*in_new_process(conjugate_gradient_fit))
    memory_map()
    workers()
