"""Values below a detection limit, beside the methods of proteomics and chemistry."""

import numpy as np
from scipy import stats
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA

from sklearn_wlra import WeightedLowRankImputer, WeightedPCA

from .data import load
from .tables import PACKAGED, from_r, varying
from .tools import SEED, geometric_mean, seconds, table


def positive_tables():
    """Yield complete tables of positive values. The last three were not developed on."""
    found = {n: t[0] for n in ("mice_protein", "pmf_baltimore") if (t := load(n))}
    found |= {n: varying(PACKAGED[n]()[0]) for n in ("breast_cancer", "wine", "vehicle")}
    for name in ("ISLR/College", "DAAG/ais", "modeldata/cells"):
        found[name.split("/")[1]] = varying(from_r(name))[:1000]
    for name, X in found.items():
        X = X[:, (np.nanmin(X, axis=0) > 0) & (np.isnan(X).mean(axis=0) < 0.02)]
        X = X[np.isfinite(X).all(axis=1)]
        yield name, X[:, [len(np.unique(column)) > 20 for column in X.T]]


def censored(Z, rng, softness=0.0):
    """Hide the lowest 10 to 40% of half the features. Return the mask and the limits."""
    hidden, limits = np.zeros(Z.shape, bool), np.full(Z.shape[1], np.inf)
    for j in rng.permutation(Z.shape[1])[: Z.shape[1] // 2]:
        seen = Z[:, j] + softness * Z[:, j].std() * rng.standard_normal(len(Z))
        limits[j] = np.quantile(seen, rng.uniform(0.1, 0.4))
        hidden[:, j] = seen < limits[j]
    if softness:
        hidden |= rng.random(Z.shape) < 0.05
    return hidden, limits


def qrilc(G, rng):
    """Fit each feature's normal to its upper quantiles, and fill from its lower tail.

    Without ``rng`` the fill is the mean of those draws.
    """
    filled = G.copy()
    for j in np.flatnonzero(np.isnan(G).any(axis=0)):
        gaps, levels = np.isnan(G[:, j]), np.linspace(0.001, 0.99, 100)
        scores = stats.norm.ppf(gaps.mean() + levels * (1 - gaps.mean()))
        std, mean = np.polyfit(scores, np.nanquantile(G[:, j], levels), 1)
        tail = stats.truncnorm(-np.inf, stats.norm.ppf(gaps.mean()), mean, std)
        filled[gaps, j] = tail.mean() if rng is None else tail.rvs(gaps.sum(), rng)
    return filled


def shifted_normal(G, rng):
    """Fill 1.8 deviations below the mean with 0.3 of the spread, as Perseus does."""
    noise = 0 if rng is None else 0.3 * rng.standard_normal(G.shape)
    return np.where(np.isnan(G), np.nanmean(G, 0) + (noise - 1.8) * np.nanstd(G, 0), G)


def peers(G, limits, rng):
    """Return each peer's fills of the logarithms."""
    limits = np.where(np.isfinite(limits), limits, np.nanmin(G, axis=0))
    return {
        "limit / 2": np.where(np.isnan(G), limits - np.log(2), G),
        "limit / sqrt 2": np.where(np.isnan(G), limits - np.log(2) / 2, G),
        "QRILC": qrilc(G, rng),
        "QRILC's mean": qrilc(G, None),
        "shifted normal": shifted_normal(G, rng),
        "shifted normal's mean": shifted_normal(G, None),
    }


def error(filled, Z, hidden):
    return np.sqrt(np.mean(((filled - Z) / Z.std(axis=0))[hidden] ** 2))


def ours(G, **options):
    """Return the seconds of a fit, its fills, and their deviations."""
    time, model = seconds(lambda: WeightedLowRankImputer(**options).fit(G), 2)
    return time, model.transform(G), model.reconstruct(G, return_std=True)[1]


def coverage(run, Z, hidden):
    return np.mean((np.abs(run[1] - Z) < stats.norm.ppf(0.95) * run[2])[hidden])


def pca_distance(model, Z):
    """Return the largest angle, in degrees, to the complete table's first two axes."""
    truth = PCA(2).fit(Z).components_
    return np.degrees(subspace_angles(model.components_.T, truth.T).max())


def known_limits(X, rng):
    Z = np.log(X)
    hidden, limits = censored(Z, rng)
    G = np.where(hidden, np.nan, Z)
    plain, left = ours(G), ours(G, censoring="left", max_value=limits)
    imputer = WeightedLowRankImputer(censoring="left", max_value=np.exp(limits))
    raw = np.log(imputer.fit_transform(np.where(hidden, np.nan, X)))
    others = peers(G, limits, rng)
    errors = [error(f, Z, hidden) for f in (left[1], raw, plain[1], *others.values())]
    bias = np.abs((left[1] - Z).mean(axis=0) / Z.std(axis=0))[hidden.any(axis=0)].mean()
    angles = [
        pca_distance(WeightedPCA(2, censoring="left").fit(G), Z),
        *(pca_distance(PCA(2).fit(others[p]), Z) for p in ("limit / 2", "limit / sqrt 2")),
    ]
    return errors, [bias, coverage(left, Z, hidden), left[0] / plain[0], *angles]


def dropout(X, rng):
    Z = np.log(X)
    hidden, random = censored(Z, rng, 0.5)[0], rng.random(Z.shape) < 0.15
    G = np.where(hidden, np.nan, Z)
    plain, soft = ours(G), ours(G, censoring="dropout")
    fills = soft[1], plain[1], qrilc(G, None), shifted_normal(G, None)
    at_random = [
        error(
            WeightedLowRankImputer(censoring=c).fit_transform(np.where(random, np.nan, Z)),
            Z,
            random,
        )
        for c in ("dropout", None)
    ]
    errors = [error(filled, Z, hidden) for filled in fills]
    return [
        *errors,
        at_random[0] / at_random[1],
        coverage(soft, Z, hidden),
        soft[0] / plain[0],
    ]


def report(title, columns, rows):
    with table(title, "table", *columns) as row:
        for name, values in rows.items():
            row(name, *map(float, values))
        row("geometric mean", *map(geometric_mean, np.transpose(list(rows.values()))))


def run(options):
    tables, rng = dict(positive_tables()), np.random.default_rng(SEED)
    found = {name: known_limits(X, rng) for name, X in tables.items()}
    names = "limit / 2", "limit / sqrt 2", "QRILC", "its mean", "shifted normal", "its mean"
    report(
        "Error below known limits",
        ["left", "left on raw values", "None", *names],
        {name: own[0] for name, own in found.items()},
    )
    report(
        'More on censoring="left"',
        [
            "bias of the means",
            "90% coverage",
            "time / None's",
            "PCA's angle",
            "with limit / 2",
            "with limit / sqrt 2",
        ],
        {name: own[1] for name, own in found.items()},
    )
    report(
        "Error under soft dropout",
        [
            "dropout",
            "None",
            "QRILC's mean",
            "shifted normal's mean",
            "random gaps: dropout / None",
            "90% coverage",
            "time / None's",
        ],
        {name: dropout(X, rng) for name, X in tables.items()},
    )
