"""Store models that combine features, with every output, for the current format version.

Run it once for each new version, and never rewrite the files of a released one.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np

from sklearn_wlra import (
    WeightedLowRank,
    WeightedLowRankImputer,
    WeightedNMF,
    WeightedPCA,
)


def cases(version):
    """Yield a name, an estimator, training rows and new rows."""
    yield from cases_since_2()
    if version >= 3:
        yield from cases_since_3()


def cases_since_2():
    rng = np.random.RandomState(0)  # its stream is frozen, unlike a Generator's
    full = rng.randn(90, 2) @ rng.randn(2, 6) + 0.2 * rng.randn(90, 6)
    X = np.where(rng.rand(90, 6) < 0.15, np.nan, full)
    dirty, skewed = X + 25 * (rng.rand(90, 6) < 0.04), np.exp(X / 2)
    wild = skewed[:12] + 500 * np.eye(12, 6, -3)
    words = np.array(["low", "mid", "high"], object)[np.digitize(full[:, 0], [-0.5, 0.5])]
    words[rng.rand(90) < 0.2] = None
    flags = np.where(np.isnan(X[:, 1]), None, full[:, 1] > 0)
    mixed = np.column_stack([words, flags, (skewed + dirty - X)[:, 2:]])
    yield "linear", WeightedLowRankImputer(local=False), skewed[12:], wild
    yield "ridge", WeightedLowRankImputer(2, alpha=0.1), skewed[12:], wild
    yield "local", WeightedLowRankImputer(local=True), skewed[12:], wild
    for name, local in (("levels", False), ("local_levels", True)):
        yield name, WeightedLowRankImputer(local=local), mixed[12:], mixed[:12]
        robust = WeightedLowRankImputer(local=local, robust=True)
        yield f"robust_{name}", robust, mixed[12:], mixed[:12]
    yield "offsets", WeightedLowRank(alpha="auto", center="both"), X[12:], X[:12]
    yield "pca", WeightedPCA(2), X[12:], X[:12]
    yield "complete_pca", WeightedPCA(3, scale=True), full[12:], X[:12]
    yield "robust_pca", WeightedPCA(2, robust=True), dirty[12:], dirty[:12]
    yield "nmf", WeightedNMF(2), skewed[12:], skewed[:12]


def cases_since_3():
    rng, imputer = np.random.RandomState(1), WeightedLowRankImputer

    def split(X, share=0.15):
        X = np.where(rng.rand(*X.shape) < share, np.nan, X)
        return X[:-30], X[-30:]

    full = rng.randn(230, 2) @ rng.randn(2, 6) + 0.3 * rng.randn(230, 6)
    yield "logarithms", imputer(local=False), *split(np.exp(2 * full))
    low = np.where(full < np.quantile(full, 0.2, axis=0), np.nan, full)
    yield "left", imputer(censoring="left", local=False), *split(low, 0)
    yield "left_pca", WeightedPCA(2, censoring="left"), *split(low, 0)
    soft = np.where(full + 0.5 * rng.randn(230, 6) < -1, np.nan, full)
    yield "dropout", imputer(censoring="dropout", local=False), *split(soft, 0.03)
    slow = rng.randn(1500, 60) * np.arange(1, 61) ** -0.7 @ rng.randn(60, 60)
    yield "covariance", imputer(local=False), *split(slow)

    walks = 0.2 * full.cumsum(axis=0) + 2 * np.sin(np.arange(230) * np.pi / 6)[:, None]
    yield "time", imputer(time=True, local=False), *split(walks)
    keys = np.arange(230) // 10
    grouped = zip(
        (keys[:-30], keys[-30:]), split(full + rng.randn(23, 6)[keys]), strict=True
    )
    grouped = [np.column_stack(part) for part in grouped]
    yield "groups", imputer(groups=0, local=False), *grouped
    yield "panel", imputer(groups=0, time=True, local=False), *grouped

    drawing = {"sample_posterior": True, "local": False, "random_state": 0}
    kinds = np.c_[full[:, 0] > 0, np.exp(2 * full[:, 1]), full[:, 2:], full[:, 2:].sum(1)]
    yield "draws", imputer(categorical_features=[0], **drawing), *split(kinds)
    wide = rng.randn(50, 2) @ rng.randn(2, 120) + 0.3 * rng.randn(50, 120)
    yield "wide_draws", imputer(**drawing), *(part[:20] for part in split(wide))


def outputs(model, X):
    """Return all that a model says about some rows, with levels as their lengths."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*wild entries")
        found = {n: getattr(model, n)(X) for n in ("transform", "reconstruct", "score")}
        if getattr(model, "alpha", None) == "auto":
            found["std"] = model.reconstruct(X, return_std=True)[1]
        if getattr(model, "robust", False):
            found["outlier_probability"] = model.outlier_probability(X)
        if hasattr(model, "score_samples"):
            found["score_samples"] = model.score_samples(X)
    as_number = np.vectorize(lambda cell: len(cell) if isinstance(cell, str) else cell, "d")
    return {name: as_number(value) for name, value in found.items()}


if __name__ == "__main__":
    version = WeightedLowRank().__getstate__()["_format_version"]
    folder = Path(__file__).parent / f"combinations_{version}"
    folder.mkdir()
    for name, model, training, new in cases(version):
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model.fit(training), protocol=4))
        np.savez(folder / name, **outputs(model, new))
