"""The untuned fit on banded gaps, slowly falling spectra, pairs, and error bars."""

import numpy as np
from scipy.stats import norm, ortho_group
from sklearn.linear_model import RidgeCV

from sklearn_wlra import WeightedLowRank, WeightedLowRankImputer, WeightedPCA

from .data import OPTIMA, load
from .tools import SEED, seconds, table

# Rows, features, rank, the length of a row's run, and the noise.
BANDS = (
    (500, 60, 3, 10, 0.05),
    (500, 60, 3, 10, 0.2),
    (1000, 100, 5, 20, 0.1),
    (2000, 200, 4, 20, 0.1),
)


def rmse(errors):
    return float(np.sqrt(np.mean(errors**2)))


def hide(X, share, seed=SEED):
    hidden = (np.random.default_rng(seed).random(X.shape) < share) & np.isfinite(X)
    return np.where(hidden, np.nan, X), hidden


def coverage(model, gappy, X, hidden, weights=None):
    values, std = model.reconstruct(gappy, weights=weights, return_std=True)
    return float((np.abs(values - X) < norm.ppf(0.95) * std)[hidden].mean())


def banded_trial(n, p, rank, run, noise, seed):
    """Return two errors and two times, over those at the true rank, and the coverage."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, p)) + rng.normal(size=p)
    X = signal + noise * rng.normal(size=(n, p))
    places = rng.permutation(p) - rng.integers(0, p - run + 1, (n, 1))
    hidden = (places < 0) | (places >= run)
    gappy = np.where(hidden, np.nan, X)
    models = WeightedLowRank(rank), WeightedLowRankImputer(), WeightedPCA(rank)
    times = np.array([seconds(lambda m=m: m.fit(gappy), 1)[0] for m in models])
    errors = np.array([rmse((m.reconstruct(gappy) - signal)[hidden]) for m in models])
    covered = coverage(models[1], gappy, X, hidden)
    return *errors[1:] / errors[0], *times[1:] / times[0], covered


def bands(n_draws):
    banded_trial(*BANDS[0], 0)  # loads the kernels
    columns = "imputer's error", "PCA's error", "imputer's time", "PCA's time"
    title = "Bands, over WeightedLowRank at the true rank: medians, and the worst"
    with table(title, "n p rank run noise", *columns, "least coverage") as row:
        for shape in BANDS:
            found = np.array([banded_trial(*shape, SEED + s) for s in range(n_draws)]).T
            cells = (f"{np.median(v):.2f} ({v.max():.2f})" for v in found[:4])
            row(" ".join(map(str, shape)), *cells, float(found[4].min()))


def track_ends(name):
    """Return the tracks as rows, and the last fifth of every other long one."""
    X = load(name)[0].T
    seen = np.isfinite(X)
    frames, length = (
        (np.cumsum(seen, axis=1) - 1) // 2,
        seen.sum(axis=1, keepdims=True) // 2,
    )
    is_chosen = (length >= 5) & (np.arange(len(X)) % 2 == 0)[:, None]
    return X, seen & is_chosen & (frames >= np.floor(0.8 * length))


def tracks():
    with table("RMSE at the ends of tracks", "data", "imputer", "WeightedLowRank") as row:
        for name in filter(load, ("dino_trimmed", "giraffe", "um_boy")):
            X, hidden = track_ends(name)
            gappy = np.where(hidden, np.nan, X)
            models = WeightedLowRankImputer(), WeightedLowRank(OPTIMA[name][0])
            row(
                name, *(rmse((m.fit(gappy).reconstruct(gappy) - X)[hidden]) for m in models)
            )


def slow_spectra():
    rng = np.random.default_rng(SEED)
    X = rng.normal(size=(5000, 200)) * np.arange(1, 201) ** -0.7
    data = {"5000 x 200": (X @ ortho_group.rvs(200, random_state=rng), 0.2)}
    if found := load("jester1"):
        data["jester1"] = found[0], 0.05
    columns = "data", "error", "90% coverage", "imputer's time", "WeightedPCA(5)'s time"
    with table("Slow spectra, timed against WeightedLowRank(5, alpha=1)", *columns) as row:
        for name, (X, share) in data.items():
            gappy, hidden = hide(X, share)
            models = WeightedLowRank(5, alpha=1), WeightedLowRankImputer(), WeightedPCA(5)
            times = [seconds(lambda m=m, g=gappy: m.fit(g), 1)[0] for m in models]
            errors = (models[1].transform(gappy) - X) / np.nanstd(X, axis=0)
            covered = coverage(models[1], gappy, X, hidden)
            row(name, rmse(errors[hidden]), covered, *(t / times[0] for t in times[1:]))


def pair_trial(noise, seed):
    rng = np.random.default_rng(seed)
    X, hidden = rng.normal(size=(200, 20)), rng.random(200) < 0.4
    y = X[:, 0] + noise * rng.normal(size=200)
    gappy = np.column_stack([X, np.where(hidden, np.nan, y)])
    ours = WeightedLowRankImputer().fit_transform(gappy)[hidden, -1]
    theirs = RidgeCV().fit(X[~hidden], y[~hidden]).predict(X[hidden])
    return rmse(ours - y[hidden]) / rmse(theirs - y[hidden])


def pairs():
    title = "y = x0 + noise among 20 independent features: our error / RidgeCV's"
    with table(title, "noise", "mean", "worst") as row:
        for noise in (0.3, 1.0, 2.0):
            ratios = [pair_trial(noise, SEED + seed) for seed in range(10)]
            row(noise, float(np.mean(ratios)), max(ratios))


def error_bars():
    rng = np.random.default_rng(SEED)
    sigma = 0.1 * rng.lognormal(0, 1, (500, 30))
    X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 30))
    X += np.hypot(sigma, rng.uniform(0.15, 0.45, 30)) * rng.normal(size=X.shape)
    data = {"simulated scatter": (X, sigma**-2)}
    data |= {
        name: found for name in ("pmf_baltimore", "sdss_qso_rest") if (found := load(name))
    }
    columns = "data", "absolute error / that without weights", "90% coverage"
    with table("Error bars, with 15% hidden", *columns) as row:
        for name, (X, weights) in data.items():
            gappy, hidden = hide(np.where(weights > 0, X, np.nan), 0.15)
            errors = []
            for given in (None, weights):
                model = WeightedLowRankImputer().fit(gappy, weights=given)
                errors.append(
                    np.abs(model.reconstruct(gappy, weights=given) - X)[hidden].mean()
                )
            row(name, errors[1] / errors[0], coverage(model, gappy, X, hidden, weights))


def run(options):
    bands(2 if options.quick else 5)
    tracks()
    slow_spectra()
    pairs()
    error_bars()
