"""Store a model of each kind, with its outputs, for the current format version.

Run it once for each new version, and never rewrite the files of a released one.
"""

import pickle
from pathlib import Path

import numpy as np

from sklearn_wlra import (
    WeightedLowRank,
    WeightedLowRankCV,
    WeightedLowRankImputer,
    WeightedNMF,
    WeightedPCA,
)
from sklearn_wlra._estimators.storage import FORMAT_VERSION
from sklearn_wlra.datasets import make_weighted_low_rank
from sklearn_wlra.solvers import LevenbergMarquardt

X, W, _ = make_weighted_low_rank(70, 9, rank=2, weight_spread=1, random_state=0)
SKEWED = np.exp(X / 2)
MODELS = {
    "WeightedLowRank": (
        WeightedLowRank(
            alpha=0.3, missing_weight=0.01, center="both", solver=LevenbergMarquardt()
        ),
        X,
    ),
    "WeightedLowRankImputer": (
        WeightedLowRankImputer(add_indicator=True, max_value=2.0),
        X,
    ),
    "WeightedLowRankCV": (WeightedLowRankCV([1, 2, 3], alphas=[0.0, 1.0], scale=True), X),
    "WeightedPCA": (WeightedPCA(2, whiten=True, scale=True), X),
    "WeightedNMF": (WeightedNMF(alpha=0.1, loss="huber"), SKEWED),
    "local": (WeightedLowRankImputer(local=True), SKEWED),
    "robust": (WeightedLowRank(alpha="auto", robust=True), X + 30 * np.eye(70, 9, -5)),
    "mixed": (
        WeightedLowRankImputer(categorical_features=[0]),
        np.c_[X[:, :1] // 2, X[:, 1:]],
    ),
    "scatter": (
        WeightedLowRankImputer(local=False),
        X + np.sin(np.arange(630.0) ** 2).reshape(X.shape),
    ),
}

if __name__ == "__main__":
    folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
    folder.mkdir()
    for name, (model, data) in MODELS.items():
        model.fit(data[10:], weights=W[10:])
        new = {"X": data[:10], "weights": W[:10]}
        outputs = {
            method: np.asarray(getattr(model, method)(**new), float)
            for method in ("transform", "reconstruct", "score")
        }
        if getattr(model, "alpha", None) == "auto":
            outputs["std"] = model.reconstruct(**new, return_std=True)[1]
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model, protocol=4))
        np.savez(folder / name, **new, **outputs, components=model.components_)
