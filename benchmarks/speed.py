"""Complete data, threads, precision, scaling, memory and start-up."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from sklearn_wlra import WeightedLowRank, WeightedLowRankImputer, WeightedPCA
from sklearn_wlra.datasets import make_weighted_low_rank

from .data import ratings
from .everyday import tall_table
from .tools import peak_bytes, seconds, table

EXACT_SOLVERS = "covariance_eigh", "arpack"
TALL_FITS = {
    "WeightedLowRank(10)": WeightedLowRank(10),
    "the imputer": WeightedLowRankImputer(),
}
IMPUTE = (
    "import numpy as np; from {} as Imputer; "
    "X = np.random.default_rng(0).random((100, 8)); X[X < 0.2] = np.nan; "
    "Imputer().fit_transform(X)"
)


def fit_seconds(model, X):
    return seconds(lambda: model.fit(X), 7)[0]


def sweeps(X, count=20, rank=10, **options):
    """Time a whole fit of a fixed number of sweeps."""
    model = WeightedLowRank(
        rank, alpha=10.0, init="svd", solver="als", max_iter=count, tol=0
    )
    time = seconds(lambda: model.set_params(**options).fit(X))[0]
    assert model.n_iter_ == count, "the fit ended early, so times do not compare"
    return time


def process_seconds(imputer, cache, repeats=5):
    command = [sys.executable, "-c", IMPUTE.format(imputer)]
    env = os.environ | {"NUMBA_CACHE_DIR": cache}
    return seconds(lambda: subprocess.run(command, env=env, check=True), repeats)[0]


def run(options):
    # The data are noisy and the rank too high, so that no fit converges early.
    dense = make_weighted_low_rank(50_000, 200, rank=5, noise=1.0, random_state=0)[0]
    small, large = ratings(10**6, rank=5), ratings(10**7, rank=5)
    data = {"dense 50000 x 200": dense, "ratings 10M": large}
    with table("Speed and memory", "measure", "data", "ratio") as row:
        for shape in (50_000, 200), (5000, 1000):
            X = make_weighted_low_rank(*shape, rank=10, missing=0, random_state=0)[0]
            peer = min(fit_seconds(PCA(10, svd_solver=s), X) for s in EXACT_SOLVERS)
            for model in WeightedLowRank(10), WeightedPCA(10):
                label = f"{type(model).__name__} / PCA's fastest exact solver"
                row(label, "complete {} x {}".format(*shape), fit_seconds(model, X) / peer)
        X = tall_table()[1]
        peer = fit_seconds(make_pipeline(SimpleImputer(), PCA(10)), X)
        for name, model in TALL_FITS.items():
            ratio = fit_seconds(model, X) / peer
            row(f"{name} / means and then PCA", "100000 x 100 with gaps", ratio)
        for name, X in data.items():
            one = sweeps(X)
            row("1 thread / 2 threads", name, one / sweeps(X, n_jobs=2))
            row("float64 / float32", name, one / sweeps(X.astype(np.float32)))
            model = WeightedLowRank(10, alpha=10.0, max_iter=5)
            size = X.nbytes if X is dense else X.data.nbytes + X.indices.nbytes
            row(
                "peak extra memory / input",
                name,
                peak_bytes(lambda X=X, m=model: m.fit(X)) / size,
            )
        for n_rows in (200, 2500):
            X = dense[:n_rows]
            row(
                "1 thread / 2 threads",
                f"dense {n_rows} x 200",
                sweeps(X) / sweeps(X, n_jobs=2),
            )
        for name, few, many in (
            ("ratings", small, large),
            ("dense", dense[:5000], dense),
        ):
            less, more = (sweeps(X, 25) - sweeps(X, 5) for X in (few, many))
            row("time of a sweep at 10 times the entries", name, more / less)

    ours = "sklearn_wlra import WeightedLowRankImputer"
    with (
        table("A new process imputes a small table", "imputer", "seconds") as row,
        tempfile.TemporaryDirectory() as cache,
    ):
        row("ours on the first run", process_seconds(ours, cache, 1))
        row("ours", process_seconds(ours, cache))
        row("KNNImputer", process_seconds("sklearn.impute import KNNImputer", cache))
