"""Weighted low-rank approximation for scikit-learn: PCA, completion and imputation."""

from . import datasets, plot, solvers
from ._estimators.cross_validation import WeightedLowRankCV
from ._estimators.imputer import WeightedLowRankImputer
from ._estimators.nmf import WeightedNMF
from ._estimators.optimality import check_optimality
from ._estimators.pca import WeightedPCA
from ._estimators.transformer import WeightedLowRank
from ._warnings import UndeterminedGapsWarning

__version__ = "0.3.0"

__all__ = [
    "UndeterminedGapsWarning",
    "WeightedLowRank",
    "WeightedLowRankCV",
    "WeightedLowRankImputer",
    "WeightedNMF",
    "WeightedPCA",
    "check_optimality",
    "datasets",
    "plot",
    "solvers",
]
