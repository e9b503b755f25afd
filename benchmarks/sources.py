"""Non-negative factors: the minima that are found, and the time beside two peers."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits, load_sample_image
from sklearn.decomposition import NMF

from sklearn_wlra import WeightedNMF

from .data import load, path_of
from .tables import PACKAGED, varying
from .tools import SEED, geometric_mean, seconds, table

# The lowest sum of w r^2 that any of our trials has reached; none is a published value.
BEST_SEEN = {
    ("pmf_baltimore", 4): 28065.02,
    ("pmf_baltimore", 6): 17712.86,
    ("pmf_baltimore", 8): 11418.22,
    ("sdss_qso_rest", 3): 458247,
}
WITH_ERROR_BARS = "College", "baseball", "vehicle", "dermatology", "digits", "wine"
N_RANDOM = 20


def value(X, W, rank, **options):
    return 2 * WeightedNMF(rank, **options).fit(X, weights=W).objective_


def from_random_starts(X, W, rank):
    options = {"init": "random", "tol": 1e-6}
    return np.array([value(X, W, rank, random_state=s, **options) for s in range(N_RANDOM)])


def shuffled(X, W, rng):
    at = np.ix_(*map(rng.permutation, X.shape))
    return X[at], W[at]


def minima(rng):
    columns = "data", "rank", "seconds", "default", "worst of 3 shuffles"
    with table("Objective / the best seen", *columns) as row:
        for (name, rank), best in BEST_SEEN.items():
            if found := load(name):
                time, ours = seconds(lambda f=found, k=rank: value(*f, k), 2)
                worst = max(value(*shuffled(*found, rng), rank) for _ in range(3))
                row(name, rank, time, f"{ours / best:.4f}", f"{worst / best:.4f}")
    columns = "table", "rank 4", "rank 6", "rank 8"
    title = f"Default / the best of {N_RANDOM} random starts; how many reach the lower"
    with table(title, *columns) as row:
        for name in WITH_ERROR_BARS:
            X = np.nan_to_num(varying(PACKAGED[name]()[0]))
            X = varying_sample(X, rng)
            W, cells = (0.1 * X + 0.05 * X.mean(axis=0)) ** -2, []
            for rank in (4, 6, 8):
                ours, others = value(X, W, rank), from_random_starts(X, W, rank)
                hits = np.sum(others < 1.001 * min(ours, others.min()))
                cells.append(f"{ours / others.min():.4f}; {hits}")
            row(name, *cells)


def varying_sample(X, rng):
    X = X[rng.permutation(len(X))[:400]]
    return X[:, X.std(axis=0) > 0]


def beside_esat(python):
    if not (python and (found := load("pmf_baltimore"))):
        print("(skipping ESAT: it needs --esat and pmf_baltimore)", file=sys.stderr)
        return
    script = Path(__file__).with_name("esat_peer.py")
    columns = "rank", "ours", "ESAT's best of 5 starts", "its median", "its time / ours"
    with table("Sum of w r² on pmf_baltimore; time of one ESAT start", *columns) as row:
        for rank in (4, 6, 8):
            command = [python, "-P", script, path_of("pmf_baltimore"), str(rank)]
            output = subprocess.run(command, capture_output=True, text=True, check=True)
            times, values = np.transpose(json.loads(output.stdout.splitlines()[-1]))
            time, ours = seconds(lambda k=rank: value(*found, k))
            cells = (f"{v:.0f}" for v in (ours, values.min(), np.median(values)))
            row(rank, *cells, float(np.median(times)) / time)


def complete_tables(rng):
    yield "digits", load_digits().data, 10
    yield "digits", load_digits().data, 16
    yield "breast_cancer", (X := load_breast_cancer().data) / X.std(axis=0), 6
    yield "photograph", load_sample_image("china.jpg").mean(axis=2), 15
    X = rng.gamma(1, size=(3000, 12)) @ rng.gamma(1, size=(12, 300))
    yield "simulated", np.abs(X + rng.normal(size=X.shape)), 12


def time_to_reach(X, rank, target):
    """Time the iterations that get there from the SVD, or else from the default start."""
    for init in ("svd", "auto"):
        history = WeightedNMF(rank, init=init, unstored="zero").fit(X).history_
        if history[-1] <= target:
            n_iter = 1 + int(np.argmax(np.asarray(history) <= target))
            model = WeightedNMF(rank, init=init, max_iter=n_iter, unstored="zero")
            return seconds(lambda m=model: m.fit(X))[0]
    return np.nan


def beside_scikit_learn(rng):
    columns = "table", "rank", "sooner to its objective", "whole fit", "objective / its"
    with table("Complete data: times faster than NMF(tol=1e-6)", *columns) as row:
        found = []
        for name, X, rank in complete_tables(rng):
            peer = NMF(rank, tol=1e-6, max_iter=20000, random_state=0)
            its_time, _ = seconds(lambda p=peer, X=X: p.fit(X))
            target = peer.reconstruction_err_**2 / 2
            time, model = seconds(lambda k=rank, X=X: WeightedNMF(k).fit(X))
            sooner = its_time / time_to_reach(X, rank, target * (1 + 1e-7))
            found.append([sooner, its_time / time])
            row(name, rank, *found[-1], f"{model.objective_ / target:.5f}")
        means = (geometric_mean(v[np.isfinite(v)]) for v in np.transpose(found))
        row("geometric mean", "", *means, "")


def run(options):
    rng = np.random.default_rng(SEED)
    WeightedNMF().fit(rng.random((30, 5)), weights=rng.random((30, 5)))  # loads kernels
    minima(rng)
    beside_esat(options.esat)
    beside_scikit_learn(rng)
