"""The default imputer beside scikit-learn's, on real tables with entries hidden."""

from collections import defaultdict

import numpy as np
from scipy.stats import norm
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

from sklearn_wlra import WeightedLowRankImputer

from .data import tables
from .gaps import PATTERNS, hide
from .tools import geometric_mean, seconds, table

SEEDS = 2026, 2027, 2028


def compare(X, pattern, seed):
    """Return errors relative to IterativeImputer's, our speed-up and our coverage."""
    truth, gappy, hidden = hide(X, pattern, seed)
    ours, errors, times = WeightedLowRankImputer(), [], []
    for imputer in (
        IterativeImputer(random_state=0),
        ours,
        KNNImputer(),
        SimpleImputer(),
    ):
        time, filled = seconds(lambda i=imputer: i.fit_transform(gappy), 1)
        errors.append(np.sqrt(np.mean((filled - truth)[hidden] ** 2)))
        times.append(time)
    values, std = ours.reconstruct(gappy, return_std=True)
    covered = np.abs(values - truth) < norm.ppf(0.95) * std
    return (
        *np.divide(errors[1:], errors[0]),
        times[0] / times[1],
        covered[hidden].mean(),
    )


def run(options):
    WeightedLowRankImputer().fit_transform(hide(np.eye(30), "20%", 0)[1])  # loads kernels
    results, speed_ups, worst = defaultdict(list), [], 0.0
    with table(
        "RMSE relative to IterativeImputer's: ours (KNNImputer; SimpleImputer)",
        "table",
        *PATTERNS,
        "speed-up",
        "90% coverage",
    ) as row:
        for name, X in tables(options.data):
            if options.quick and X.shape[1] > 100:
                continue
            seeds = (
                SEEDS[:1] if X.shape[1] > 100 else SEEDS
            )  # the peer takes a minute there
            draws = np.array([[compare(X, p, seed) for seed in seeds] for p in PATTERNS])
            worst, found = (
                max(worst, draws[:, :, 0].max()),
                np.exp(np.log(draws).mean(axis=1)),
            )
            for pattern, values in zip(PATTERNS, found, strict=True):
                results[pattern].append(values[:3])
            speed_up = geometric_mean(found[:, 3])
            speed_ups += [speed_up] * (X.shape[1] >= 25)
            row(name, *map(cell, found), speed_up, f"{found[:, 4].mean():.0%}")
        means = [np.exp(np.log(values).mean(axis=0)) for values in results.values()]
        row("geometric mean", *map(cell, means), "", "")
    ours = np.array(list(results.values()))[:, :, 0]
    with table("Over all tables and gaps", "measure", "value") as row:
        row("geometric mean of our relative error", f"{geometric_mean(ours):.3f}")
        row("highest for a table and pattern", f"{ours.max():.3f}")
        row("highest in a single draw", f"{worst:.3f}")
        row("geometric mean speed-up from 25 features on", geometric_mean(speed_ups))


def cell(errors):
    return "{:.2f} ({:.2f}; {:.2f})".format(*errors[:3])
