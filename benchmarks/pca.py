"""How near is a PCA with 30% hidden to that of the complete table?"""

import numpy as np
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression

from sklearn_wlra import WeightedLowRank, WeightedPCA
from sklearn_wlra.datasets import make_weighted_low_rank

from .data import load
from .tables import numeric_tables
from .tools import SEED, peak_bytes, seconds, table


def ours(X, rank, estimator=WeightedPCA):
    model = estimator(rank).fit(X)
    return model.reconstruct(X), model.explained_variance_ratio_.sum()


def of_filled(X, rank):
    pca = PCA(rank, svd_solver="full").fit(X)
    return pca.inverse_transform(pca.transform(X)), pca.explained_variance_ratio_.sum()


def fill_em(X, rank):
    from statsmodels.multivariate.pca import PCA

    seen = np.isfinite(X).sum(axis=1) >= rank  # it refuses the other rows
    fit = PCA(X[seen], rank, standardize=False, missing="fill-em", max_em_iter=500)
    values = np.tile(np.nanmean(X, axis=0), (len(X), 1))
    values[seen] = fit.projection
    return values, fit.rsquare[-1]


def vbpca(X, rank):
    """Fill with as many components as it finds relevant, which suits it best."""
    from vbpca_py import VBPCA

    model = VBPCA(min(X.shape[1] - 1, 20), maxiters=200, verbose=0, random_state=0)
    values = model.inverse_transform(model.fit_transform(X))
    return of_filled(np.where(np.isnan(X), values, X), rank)


METHODS = {
    "WeightedPCA": ours,
    "means and then PCA": lambda X, rank: of_filled(SimpleImputer().fit_transform(X), rank),
    "statsmodels' fill-em": fill_em,
    "vbpca-py and then PCA": vbpca,
    "WeightedLowRank": lambda X, rank: ours(X, rank, WeightedLowRank),
}


def trial(X, name):
    """Return the relative distance, the error in the share of variance, and the time."""
    X = X[np.isfinite(X).all(axis=1)]
    X = X[:, X.std(axis=0) > 0]
    X, rank = (X - X.mean(axis=0)) / X.std(axis=0), min(3, X.shape[1] - 2)
    gappy = np.where(np.random.default_rng(SEED).random(X.shape) < 0.3, np.nan, X)
    truth, share = of_filled(X, rank)
    time, (values, found) = seconds(lambda: METHODS[name](gappy, rank), 1)
    return np.linalg.norm(values - truth) / np.linalg.norm(truth), abs(found - share), time


def spectra(seed, width):
    """Return the largest angles to the truth: ours, an oracle's and WeightedLowRank's.

    The oracle regresses each feature on the true scores.
    """
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 200)
    lines = np.exp(-(((grid - rng.random((3, 1))) / width) ** 2))
    sigma = 0.1 * rng.lognormal(0, 0.8, (150, 1)) * rng.lognormal(0, 0.6, (150, 200))
    scores = rng.normal(size=(150, 3)) * [1, 0.6, 0.3]
    X = 1 + scores @ lines + sigma * rng.normal(size=sigma.shape)
    weights = sigma**-2 * (np.abs(grid - rng.random((150, 1))) > 0.1)
    ours, plain = (e(3).fit(X, weights=weights) for e in (WeightedPCA, WeightedLowRank))
    oracle = [
        LinearRegression().fit(scores, *column).coef_
        for column in zip(X.T, weights.T, strict=True)
    ]
    axes = ours.components_.T, np.array(oracle), plain.components_.T
    return np.array([subspace_angles(own, lines.T)[0] for own in axes])


def run(options):
    tables = [X for _, X in numeric_tables()]
    trial(tables[0], "WeightedPCA")  # loads the kernels
    found = {name: np.array([trial(X, name) for X in tables]).T for name in METHODS}
    columns = "method", "distance / that of the means", "error in the share", "time / ours"
    with table("Medians, and the worst in brackets", *columns) as row:
        for name, (distances, errors, times) in found.items():
            ratios = distances / found["means and then PCA"][0]
            cells = (f"{np.median(v):.3f} ({v.max():.3g})" for v in (ratios, errors))
            row(name, *cells, float(np.median(times / found["WeightedPCA"][2])))

    with table("Error bars and wide data", "measure", "value") as row:
        for name, width in (("broad bands", 0.3), ("lines that the gaps can hide", 0.06)):
            angles = np.array([spectra(SEED + seed, width) for seed in range(20)])
            ours, oracle, _ = np.mean(angles / angles[:, 2:], axis=0)
            row(f"angle to the truth / WeightedLowRank's with {name}", ours)
            row("the same for a regression on the true scores", oracle)
        if quasars := load("sdss_qso_rest"):
            X, weights = quasars
            fits = (WeightedPCA(k).fit(X, weights=weights) for k in (3, 6, 10))
            reach = max(np.abs(fit.reconstruct(X, weights=weights)).max() for fit in fits)
            row(
                "largest value for the quasars / the data's",
                reach / np.abs(X[weights > 0]).max(),
            )
        for n_features in (10_000, 20_000):
            X = make_weighted_low_rank(100, n_features, rank=5, noise=0.5, random_state=0)[
                0
            ]
            peak = peak_bytes(lambda X=X: WeightedPCA(3).fit(X))
            row(f"peak memory / the data's at 100 x {n_features}", peak / X.nbytes)
