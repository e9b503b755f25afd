"""Record a release's public signatures, and its results on a few fits.

Run it once, with that release installed. Every later release is held to the record.
"""

import inspect
import json
from pathlib import Path

import numpy as np
from scipy import sparse, stats
from sklearn.datasets import load_breast_cancer, load_diabetes, load_iris, load_wine

import sklearn_wlra
from sklearn_wlra import (
    WeightedLowRank,
    WeightedLowRankCV,
    WeightedLowRankImputer,
    WeightedNMF,
    WeightedPCA,
)
from sklearn_wlra.solvers import GaussNewton, Newton

TABLES = {
    "iris": load_iris,
    "wine": load_wine,
    "diabetes": load_diabetes,
    "breast_cancer": load_breast_cancer,
}


def signatures():
    """Return the name, kind and default of each parameter of each public callable."""
    found = {}
    modules = sklearn_wlra.datasets, sklearn_wlra.plot, sklearn_wlra.solvers
    for module in (sklearn_wlra, *modules):
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(member) or (
                inspect.isclass(member) and not issubclass(member, Warning)
            ):
                found[path] = member
            if inspect.isclass(member):
                for label, method in inspect.getmembers(member, inspect.isroutine):
                    origin = getattr(method, "__module__", None) or ""
                    if label[0] != "_" and origin.startswith("sklearn_wlra"):
                        found[f"{path}.{label}"] = method
    return {
        path: [
            [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(member).parameters.values()
        ]
        for path, member in found.items()
    }


def fits():
    """Yield fits that have a numeric alpha and a minimum: name, estimator, X, weights."""
    rng = np.random.RandomState(0)  # its stream is frozen, unlike a Generator's
    full = rng.randn(60, 3) @ rng.randn(3, 12) + rng.randn(12) + 0.2 * rng.randn(60, 12)
    X = np.where(rng.rand(60, 12) < 0.15, np.nan, full)
    W = 10 ** rng.uniform(-1, 1, X.shape)
    at = np.nonzero(rng.rand(60, 12) < 0.45)
    few = sparse.csr_array((full[at], at), shape=X.shape)
    yield "complete", WeightedLowRank(3), full, None
    yield "gaps", WeightedLowRank(3, scale=True), X, None
    yield "weighted", WeightedLowRank(3, center=False), X, W
    yield "wide", WeightedLowRank(3, alpha=0.5, solver=Newton()), X.T, W.T
    yield "offsets", WeightedLowRank(2, alpha=1.0, center="both"), few, None
    yield "zeros", WeightedLowRank(2, unstored="zero", solver=GaussNewton()), few, None
    yield "pulled", WeightedLowRank(3, missing_weight=0.05, solver="als"), X, W
    yield "nuclear", WeightedLowRank("auto", alpha=3.0), X, None
    yield "imputer", WeightedLowRankImputer(3, alpha=0.3, add_indicator=True), X, W
    yield "search", WeightedLowRankCV([2, 3, 4], alphas=[0.3, 30.0], cv=3), X, None
    yield "pca", WeightedPCA(3, whiten=True, scale=True), full, None
    parts = rng.gamma(0.5, size=(60, 3)) @ rng.gamma(0.5, size=(3, 12))
    parts += 0.02 * rng.randn(60, 12)
    yield "nmf", WeightedNMF(3, alpha=0.1, tol=1e-12), parts + 0 * X, W


def results(estimator, X, weights):
    model = estimator.fit(X, weights=weights)
    attributes = "components_", "singular_values_", "explained_variance_ratio_", "mean_"
    attributes = (n for n in (*attributes, "scale_", "objective_") if hasattr(model, n))
    found = {name: getattr(model, name) for name in attributes}
    for name in ("transform", "reconstruct", "score"):
        found[name] = getattr(model, name)(X, weights=weights)
    return found


def imputation_error(estimator, name):
    """Return the RMSE at a hidden fifth of a standardised table, over three draws."""
    X, squares = stats.zscore(TABLES[name]().data), []
    for seed in range(3):
        hidden = np.random.RandomState(seed).rand(*X.shape) < 0.2
        filled = estimator.fit_transform(np.where(hidden, np.nan, X))
        squares.append(np.mean((filled - X)[hidden] ** 2))
    return float(np.sqrt(np.mean(squares)))


if __name__ == "__main__":
    major, minor = sklearn_wlra.__version__.split(".")[:2]
    folder = Path(__file__).parent / f"release_{major}_{minor}"
    folder.mkdir()
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in signatures().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    arrays = {name: imputation_error(WeightedLowRankImputer(), name) for name in TABLES}
    for name, *fit in fits():
        arrays |= {f"{name}.{key}": value for key, value in results(*fit).items()}
    np.savez_compressed(folder / "results.npz", **arrays)
