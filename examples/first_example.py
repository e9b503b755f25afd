"""Hide a fifth of a real table, and compare how well five imputers fill it in."""

import time
import warnings

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.preprocessing import scale

from sklearn_wlra import WeightedLowRankImputer

try:
    from sklearn.impute import IterativeImputer
except ImportError:  # it is experimental before scikit-learn 1.10
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

warnings.filterwarnings("ignore", r"\[IterativeImputer\]", ConvergenceWarning)

X = scale(load_breast_cancer().data)
hidden = np.random.default_rng(0).random(X.shape) < 0.2
gappy = np.where(hidden, np.nan, X)

trees = ExtraTreesRegressor(50, max_features=0.4, random_state=0)
imputers = {
    "WeightedLowRankImputer": WeightedLowRankImputer(),
    "SimpleImputer": SimpleImputer(),
    "KNNImputer": KNNImputer(),
    "IterativeImputer": IterativeImputer(),
    "missForest's method": IterativeImputer(trees, max_iter=4),
}

print("Loading the kernels, which the first run has to compile ...", flush=True)
WeightedLowRankImputer().fit_transform(gappy)

print("\nThe breast cancer table with 20% hidden: RMSE in standard deviations, and time")
for name, imputer in imputers.items():
    start = time.perf_counter()
    errors = (imputer.fit_transform(gappy) - X)[hidden]
    seconds = time.perf_counter() - start
    print(f"{name:>24}  {np.sqrt(np.mean(errors**2)):.3f}  {seconds:6.2f} s", flush=True)
