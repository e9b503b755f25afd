"""Store one model of each estimator, with its outputs, for the current format version.

Run it once for each new version, and never rewrite the files of a released one.
"""

import pickle
from pathlib import Path

import numpy as np

from sklearn_wlra import WeightedLowRank, WeightedLowRankCV, WeightedLowRankImputer
from sklearn_wlra._estimators.storage import FORMAT_VERSION
from sklearn_wlra.datasets import make_weighted_low_rank
from sklearn_wlra.solvers import LevenbergMarquardt

if __name__ == "__main__":
    X, W, _ = make_weighted_low_rank(70, 9, rank=2, weight_spread=1, random_state=0)
    folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
    folder.mkdir()
    for model in (
        WeightedLowRank(
            alpha=0.3, missing_weight=0.01, center="both", solver=LevenbergMarquardt()
        ),
        WeightedLowRankImputer(add_indicator=True, max_value=2.0),
        WeightedLowRankCV([1, 2, 3], alphas=[0.0, 1.0], scale=True),
    ):
        model.fit(X[10:], weights=W[10:])
        new = {"X": X[:10], "weights": W[:10]}
        outputs = {
            name: getattr(model, name)(**new)
            for name in ("transform", "reconstruct", "score")
        }
        if hasattr(model, "noise_variance_"):
            outputs["std"] = model.reconstruct(**new, return_std=True)[1]
        path = folder / type(model).__name__
        path.with_suffix(".pkl").write_bytes(pickle.dumps(model, protocol=4))
        np.savez(path, **new, **outputs, components=model.components_)
