"""Weighted low-rank approximation for scikit-learn: PCA, completion and imputation."""

from . import solvers
from ._estimators.imputer import WeightedLowRankImputer
from ._estimators.transformer import WeightedLowRank

__version__ = "0.1.0"
