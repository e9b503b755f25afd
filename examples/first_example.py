"""Hide a fifth of a real table, and compare how well three imputers fill it in."""

import warnings

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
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

print("RMSE on the hidden 20% of the breast cancer table, in standard deviations")
for imputer in (SimpleImputer(), IterativeImputer(), WeightedLowRankImputer()):
    errors = (imputer.fit_transform(gappy) - X)[hidden]
    print(f"{type(imputer).__name__:>24}  {np.sqrt(np.mean(errors**2)):.3f}")
