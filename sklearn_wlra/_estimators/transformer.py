"""The factorisation itself, as a transformer to scores."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array, check_is_fitted

from .._docs import shared_docs
from .._fitting.outcome import Fit, Method
from .._fitting.preparation import Prepared
from .._fitting.settings import Settings
from .._memory import require_dense_result
from .._methods.scatter.fit import fit_with_scatter
from .._model.linear import LinearConditional, LinearModel
from .._model.protocol import Conditional
from .._model.query import Query
from .._optional import is_dask, is_instance
from .._solver_types import Solver
from .._typing import Array, Auto, Center, InitName, MatrixLike, Seed, Unstored
from .base import BaseFactorisation, BaseLowRank, FitCall
from .linear import fit_linear
from .messages import listed
from .robust import RobustMixin


def _scores(conditional: Conditional, unit: float) -> Array:
    return conditional.find(LinearConditional).scores() * unit


class BaseProjection(BaseLowRank):
    """An estimator whose ``transform`` gives scores."""

    def _fit_by(self, method: Method, prepared: Prepared, call: FitCall) -> Fit:
        result, empty = (
            method(prepared, call.progress),
            prepared.summary.feature_counts == 0,
        )
        if not empty.any():
            return result
        message = (
            f"Features {listed(self._feature_labels()[empty])} are empty: they have no "
            "observed values, and get zero loadings."
        )
        return result.after([UserWarning(message)])

    @property
    def _has_sample_offsets(self) -> bool:
        base = self._model.base
        return isinstance(base, LinearModel) and base.form.row_offsets

    def _transform(self, query: Query, X: MatrixLike) -> Array:
        scores = query.conditionals().map(_scores, self._model.unit)
        return query.stack(scores, self.n_components_ + self._has_sample_offsets)

    def inverse_transform(self, X: MatrixLike) -> Array:
        """Map scores back to the units of the data.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features_out)
            Scores, as `transform` returns them.

        Returns
        -------
        X_original : ndarray of shape (n_samples, n_features)
            The scores times ``components_``, with any whitening, scaling and offsets
            undone.
        """
        check_is_fitted(self)
        if is_instance(X, "xarray", "DataArray"):
            X = X.data
        if is_dask(X):
            X = X.astype(np.float32 if X.dtype == np.float32 else np.float64)
        else:
            if np.ma.is_masked(X):
                raise ValueError("Scores cannot be missing, but X has masked entries.")
            X = check_array(X, dtype=[np.float64, np.float32])
            require_dense_result((len(X), self.n_features_in_), X.dtype)
        width = self.n_components_ + self._has_sample_offsets
        if X.shape[1] != width:
            raise ValueError(f"X has {X.shape[1]} columns, but transform gives {width}.")
        return self._restored(X)

    def _restored(self, scores: Array) -> Array:
        rank, dtype = self.n_components_, scores.dtype
        values = scores[:, :rank] @ self.components_.astype(dtype)
        if self._has_sample_offsets:
            values += scores[:, rank:]
        values *= self.scale_.astype(dtype)
        values += self.mean_.astype(dtype)
        return values

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the scores.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the names seen in `fit`.

        Returns
        -------
        feature_names_out : ndarray of str objects
            The class's name in lower case with a number, or with "_offset".
        """
        self._input_names(input_features)
        endings = [*range(self.n_components_)] + ["_offset"] * self._has_sample_offsets
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{ending}" for ending in endings], dtype=object)


@shared_docs
class WeightedLowRank(RobustMixin, BaseProjection, BaseFactorisation):
    """The low-rank factorisation of data with gaps or weights, by least squares or a ridge.

    With ``Y = mean + B @ A.T``, it minimises::

        1/2 sum_observed w (x - y)^2  +  missing_weight/2 sum_missing (B A')^2
                                      +  alpha/2 (|A|^2 + |B|^2)

    On complete, unweighted data with ``alpha=0`` it equals
    :class:`~sklearn.decomposition.PCA`. For the PCA of other data, use
    :class:`WeightedPCA`.

    Parameters
    ----------
    n_components : int or "auto", default=2
        The rank. "auto" chooses it by relevance with ``alpha="auto"``, and grows it to
        the nuclear-norm solution with ``alpha > 0``.
    alpha : float or "auto", default=0.0
        The ridge penalty. "auto" learns it, and each feature's noise, from the data.
    $model_parameters
    scale : bool, default=False
        Divide each feature by its weighted standard deviation before fitting. Weights
        and reconstructions stay in the units of ``X``.
    $robust
    $solver_parameters

    Attributes
    ----------
    $outlier_fraction
    $attributes

    See Also
    --------
    WeightedLowRankImputer : Fills the gaps, with no tuning.
    WeightedLowRankCV : Chooses the rank and the penalty by cross-validation.

    References
    ----------
    K. R. Gabriel and S. Zamir, "Lower rank approximation of matrices by least squares with
    any choice of weights", Technometrics 21 (1979), 489-498.

    G. H. Golub and V. Pereyra, "The differentiation of pseudo-inverses and nonlinear least
    squares problems whose variables separate", SIAM Journal on Numerical Analysis 10
    (1973), 413-432.

    N. Srebro and T. Jaakkola, "Weighted low-rank approximations", International Conference
    on Machine Learning (2003).

    A. Ilin and T. Raiko, "Practical approaches to principal component analysis in the
    presence of missing values", Journal of Machine Learning Research 11 (2010), 1957-2000.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_wlra import WeightedLowRank
    >>> X = np.array([[1, 2, 3], [2, 4, np.nan], [3, np.nan, 9], [4, 8, 12]])
    >>> model = WeightedLowRank(n_components=1).fit(X)
    >>> model.components_.round(3)
    array([[0.267, 0.535, 0.802]])
    >>> model.reconstruct(X, at=([1, 2], [2, 1])).round(3)
    array([6., 6.])
    """

    def __init__(
        self,
        n_components: int | Auto = 2,
        *,
        alpha: float | Auto = 0.0,
        missing_weight: float = 0.0,
        unstored: Unstored = "missing",
        center: Center = True,
        scale: bool = False,
        robust: bool = False,
        solver: Solver = "auto",
        init: InitName | Array = "auto",
        n_init: int = 1,
        max_iter: int = 1000,
        tol: float | Auto = "auto",
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.missing_weight = missing_weight
        self.unstored = unstored
        self.center = center
        self.scale = scale
        self.robust = robust
        self.solver = solver
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _settings(self) -> Settings:
        return self._check_robust(self._settings_with(self.n_components, self.alpha))

    def _fit(self, call: FitCall) -> Fit:
        method = self._robustly(partial(fit_linear, previous=call.previous))
        method = partial(fit_with_scatter, method, self._robustly)
        return self._fit_by(method, call.prepare(), call)
