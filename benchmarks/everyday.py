"""Searches, minima, threads and single fits, against another checkout or a peer.

Parts can run alone: ``python -m benchmarks.everyday --baseline PATH searches threads``.
"""

import argparse
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

from sklearn_wlra import (
    UndeterminedGapsWarning,
    WeightedLowRank,
    WeightedLowRankCV,
    WeightedLowRankImputer,
    WeightedNMF,
)
from sklearn_wlra.solvers import ALS

from .data import load
from .gaps import error, hide
from .sources import time_to_reach
from .tables import PACKAGED, from_r, surveyed_tables, varying
from .tools import SEED, geometric_mean, seconds, table

SMALL = "wine", "diabetes", "baseball", "dermatology", "pima"
N_PROBLEMS = 300


def grid_search(gappy, **options):
    """Return the time of a search, and the held-out error of its choice."""
    grid = {"n_components": range(1, 9), "alpha": [0, 0.1, 1, 10]}
    search = GridSearchCV(WeightedLowRank(scale=True, **options), grid, cv=3)
    return seconds(lambda: search.fit(gappy), 1)[0], -search.best_score_


def against_plain_als():
    load_kernels()
    columns = "table", "seconds", "speed-up", "error of the choice"
    with table("GridSearchCV relative to plain ALS from an SVD", *columns) as row:
        ratios = []
        for name in SMALL:
            gappy = hide(varying(PACKAGED[name]()[0]), "20%", SEED)[0]
            ours = grid_search(gappy)
            plain = grid_search(gappy, solver=ALS(accelerate=False), init="svd")
            ratios.append(np.divide(ours, plain) ** [-1, 1])
            row(name, ours[0], *ratios[-1])
        row("geometric mean", "", *map(geometric_mean, np.transpose(ratios)))


def search_times(name):
    """Return the time and the error of a grid search, and then of WeightedLowRankCV."""
    X = varying(PACKAGED[name]()[0])
    gappy, hidden = hide(X, "20%", SEED)
    found = grid_search(gappy)
    cv_time, cv = seconds(lambda: WeightedLowRankCV(scale=True).fit(gappy), 2)
    return *found, cv_time, error(cv.reconstruct(gappy), X, hidden)


def searches():
    return np.array([search_times(name) for name in SMALL])


def show_searches(old, new):
    columns = (
        "GridSearchCV speed-up",
        "its error",
        "WeightedLowRankCV speed-up",
        "its error",
    )
    with table("Searches relative to the baseline's", "table", *columns) as row:
        ratios = (new / old) ** [-1, 1, -1, 1]
        for name, own in zip(SMALL, ratios, strict=True):
            row(name, *own)
        row("geometric mean", *map(geometric_mean, ratios.T))


def problem(number, tables):
    """Return data, weights and settings: a real table, or a simulated one."""
    rng, weights = np.random.default_rng([SEED, number]), None
    if number % 2:
        X = rng.permutation(tables[rng.integers(len(tables))])[
            : rng.choice([120, 300, 600])
        ]
        rank = rng.integers(1, min(8, X.shape[1] // 2 + 1) + 1)
        share = rng.choice([0.1, 0.2, 0.3])
    else:
        n, p, true = rng.integers(30, 300), rng.integers(8, 40), rng.integers(1, 6)
        X = (
            rng.normal(size=(n, true))
            * rng.uniform(0.3, 1, true)
            @ rng.normal(size=(true, p))
        )
        sigma = rng.lognormal(0, 1, X.shape) if rng.random() < 0.3 else np.ones(X.shape)
        weights = sigma**-2 if (sigma != 1).any() else None
        X += rng.choice([0.05, 0.3, 1]) * sigma * rng.normal(size=X.shape)
        rank = max(1, true + rng.choice([-1, 0, 0, 0, 1, 2]))
        share = rng.choice([0.1, 0.3, 0.5])
    settings = {
        "n_components": rank,
        "alpha": rng.choice([0, 0, 0.1, 1, 10]),
        "scale": bool(number % 2),
    }
    return np.where(rng.random(X.shape) < share, np.nan, X), weights, settings


def minima():
    """Return each problem's objective, and whether it warns of undetermined gaps."""
    tables, found = [X for _, X in surveyed_tables(40, skip=60)], []
    for number in range(N_PROBLEMS):
        X, weights, settings = problem(number, tables)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UndeterminedGapsWarning)
            model = WeightedLowRank(**settings).fit(X, weights=weights)
        found.append((model.objective_, len(caught)))
    return np.array(found)


def show_minima(old, new):
    is_quiet = (old[:, 1] == 0) | (new[:, 1] == 0)
    changes = new[is_quiet, 0] / old[is_quiet, 0] - 1
    with table(
        f"{is_quiet.sum()} problems that give no warning", "objective", "share"
    ) as row:
        row("within 1e-6 of the baseline's", f"{np.mean(np.abs(changes) <= 1e-6):.1%}")
        row("lower", f"{np.mean(changes < -1e-6):.1%}")
        row("higher", f"{np.mean(changes > 1e-6):.1%}")


def tall_table(n_rows=100_000, curved=False):
    """Return a table with gaps, on which local models pay only if it is curved."""
    rng, rank = np.random.default_rng(SEED), 4 if curved else 10
    X = rng.normal(size=(n_rows, rank)) @ rng.normal(size=(rank, 100))
    X = (5 * np.tanh(X) if curved else X) + 0.5 * rng.normal(size=X.shape)
    hidden = rng.random(X.shape) < 0.15
    return X, np.where(hidden, np.nan, X), hidden


def single_fits():
    """Return the time of each case, and its objective, error or score."""
    (X, gappy, hidden), found = tall_table(), {}
    time, model = seconds(lambda: WeightedLowRank(10).fit(gappy))
    found["WeightedLowRank(10) on 100000 x 100"] = time, model.objective_
    time, filled = seconds(lambda: WeightedLowRankImputer().fit_transform(gappy), 2)
    found["the imputer on it"] = time, error(filled, X, hidden)

    frame = from_r("modeldata/attrition")
    frame = frame.mask(np.random.default_rng(SEED).random(frame.shape) < 0.15)
    imputer = WeightedLowRankImputer(local=True).fit(frame)
    imputer.score(frame[:10])
    found["score of a mixed 1470 x 31 with local models"] = seconds(
        lambda: imputer.score(frame)
    )
    found["one record of it"] = seconds(lambda: imputer.transform(frame[:1]), 50)[0], np.nan

    if quasars := load("sdss_qso_rest"):
        WeightedLowRank(5, alpha=1, solver="varpro", max_iter=1).fit(quasars[0])
        time, model = seconds(lambda: WeightedLowRank(5, alpha=1).fit(quasars[0]), 1)
        found["sdss_qso_rest without weights at rank 5"] = time, model.objective_
    return found


def show_single_fits(old, new):
    columns = "case", "seconds", "speed-up", "objective or error"
    with table("Single calls relative to the baseline", *columns) as row:
        for name, (time, value) in new.items():
            row(name, time, old[name][0] / time, f"{value / old[name][1]:.6f}")


def threaded_cases():
    """Yield a name, an estimator, its data, and how often to repeat the timing."""
    tall, small = tall_table()[1], hide(varying(PACKAGED["vehicle"]()[0]), "20%", SEED)[0]
    yield "WeightedLowRank(10) on 100000 x 100", WeightedLowRank(10), tall, 7
    yield "the imputer on it", WeightedLowRankImputer(), tall, 5
    yield (
        "with local models on 30000 x 100",
        WeightedLowRankImputer(),
        tall_table(30_000, True)[1],
        2,
    )
    yield "WeightedLowRank(10) on 5000 x 100", WeightedLowRank(10), tall[:5000], 15
    yield "WeightedLowRank(3) on vehicle", WeightedLowRank(3, scale=True), small, 31
    yield "the imputer on vehicle", WeightedLowRankImputer(), small, 9


def threads():
    columns = "case", "seconds to fit", "speed-up", "seconds to transform", "speed-up"
    with table("Two threads against one", *columns, "same result") as row:
        for name, model, X, repeats in threaded_cases():
            model.fit_transform(X[:1000])
            times, results = [], [None, None]
            for n_jobs in repeats * (1, 2):  # in turns, as the machine's speed drifts
                model.set_params(n_jobs=n_jobs)
                fit = seconds(lambda m=model, X=X: m.fit(X), 1)[0]
                transform, results[n_jobs - 1] = seconds(
                    lambda m=model, X=X: m.transform(X), 1
                )
                times.append((fit, transform))
            times = np.reshape(times, (repeats, 2, 2)).min(axis=0)
            (fit, transform), gains = times[0], np.divide(*times)
            row(name, fit, gains[0], transform, gains[1], np.array_equal(*results))


def non_negative_tables():
    """Yield a name, a complete table and a rank."""
    rng = np.random.default_rng(SEED)
    X = rng.gamma(1, size=(2000, 6)) @ rng.gamma(1, size=(6, 36))
    yield "simulated 2000 x 36", np.abs(X + rng.normal(size=X.shape)), 6
    yield "digits", varying(PACKAGED["digits"]()[0]), 10
    yield "vehicle", varying(PACKAGED["vehicle"]()[0]), 5
    common = 1 / np.arange(10, 3010)
    topics = np.vstack([common, common * rng.gamma(0.1, size=(25, 3000))])
    shares = np.column_stack([np.full(3000, 0.4), rng.dirichlet(np.full(25, 0.1), 3000)])
    counts = rng.poisson(70 * shares @ (topics / topics.sum(axis=1, keepdims=True)))
    yield (
        "sparse TF-IDF 3000 x 3000",
        TfidfTransformer().fit_transform(sparse.csr_array(counts)),
        20,
    )


def non_negative():
    columns = "table", "NMF's tol", "time to its objective", "whole fit", "objective"
    with table("WeightedNMF relative to NMF", *columns) as row:
        for name, X, rank in non_negative_tables():
            model = WeightedNMF(rank, unstored="zero")
            whole = seconds(lambda m=model, X=X: m.fit(X), 2)[0]
            for tol in (1e-4, 1e-6):
                peer = NMF(rank, tol=tol, max_iter=5000, random_state=0)
                time = seconds(lambda p=peer, X=X: p.fit(X), 2)[0]
                target = peer.reconstruction_err_**2 / 2
                reach = time_to_reach(X, rank, target * (1 + 1e-7))
                row(
                    name,
                    tol,
                    reach / time,
                    whole / time,
                    f"{model.objective_ / target:.5f}",
                )


COMPARED = {
    "searches": (searches, show_searches),
    "minima": (minima, show_minima),
    "single_fits": (single_fits, show_single_fits),
}
ALONE = {"plain_als": against_plain_als, "threads": threads, "non_negative": non_negative}


def load_kernels():
    X = hide(np.random.default_rng(0).random((50, 9)), "20%", 0)[0]
    for solver in ("auto", "varpro"):
        WeightedLowRank(3, alpha=0.1, solver=solver).fit(X).score(X)


def measure(part):
    load_kernels()
    return COMPARED[part][0]()


def dump(part):
    warnings.simplefilter("ignore")
    output, sys.stdout = sys.stdout.buffer, sys.stderr
    with threadpool_limits(1, "blas"):
        pickle.dump(measure(part), output)


def of_baseline(baseline, part):
    """With the other checkout first on the path, this module measures that one."""
    paths = [str(baseline.resolve()), str(Path(__file__).parents[1])]
    code = (
        f"import sys; sys.path[:0] = {paths!r}; import sklearn_wlra; "
        f"del sys.path[0]; from benchmarks.everyday import dump; dump({part!r})"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE
    )
    return pickle.loads(output.stdout)


def run(options):
    for part in getattr(options, "parts", None) or [*COMPARED, *ALONE]:
        if part in ALONE:
            ALONE[part]()
        elif options.baseline is None:
            print(f"(skipping {part}: it needs --baseline)")
        else:
            COMPARED[part][1](of_baseline(options.baseline, part), measure(part))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.everyday", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join([*COMPARED, *ALONE])}")
    parser.add_argument("--baseline", type=Path, help="a checkout of release 0.2")
    warnings.simplefilter("ignore")
    with threadpool_limits(1, "blas"):
        run(parser.parse_args())
