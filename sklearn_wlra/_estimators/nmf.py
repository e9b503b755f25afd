"""Non-negative factors, with error bars and gaps."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._data.labels import axis_labels, plain_labels
from .._data.observations import Observations
from .._docs import shared_docs
from .._fitting.outcome import Fit
from .._fitting.settings import Settings
from .._methods.nonnegative.fit import NonNegativeSettings, fit_sources
from .._parameters import check_amount, check_choice, check_count
from .._typing import Array, InitName, MatrixLike, Seed, Unstored
from .base import FitCall
from .transformer import BaseProjection

_HUBER_THRESHOLD = 4.0  # error bars, as in positive matrix factorisation


@shared_docs
class WeightedNMF(BaseProjection):
    """Non-negative parts or sources, for data with gaps or error bars.

    With ``Y = B @ A.T`` and both factors non-negative, it minimises::

        1/2 sum_observed w (x - y)^2  +  alpha/2 (|A|^2 + |B|^2)

    ``X`` may hold negative values. Keep them: clipping noise at zero biases the factors.

    Parameters
    ----------
    n_components : int, default=2
        The number of components, with any fixed ones.
    alpha : float, default=0.0
        The ridge penalty.
    loss : {"squared", "huber"}, default="squared"
        "huber" turns linear beyond 4 error bars, so it needs ``weights``.
    fixed_components : array-like of shape (n_fixed, n_features), default=None
        The first components, exactly as given: not sorted, scaled or penalised.
    $unstored
    init : {"auto", "svd", "random"} or array of shape (n_components, n_features), \
default="auto"
        The start. "svd" is NNDSVD, and "auto" searches for the best minimum from there.
        Neither depends on `random_state`.
    n_init : int, default=1
        The number of starts. Those after the first are random, and the best is kept.
    max_iter : int, default=2000
        The most iterations in the final stage of a start.
    tol : float, default=1e-8
        Stop when three relative falls of the objective in a row are below this.
    warm_start : bool, default=False
        Start from the previous fit, which may have had another rank or penalty.
    $n_jobs
    $random_state
    $verbose

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        ``A.T``, by falling contribution to the fitted total. With ``alpha=0`` each one
        that is neither fixed nor zero sums to 1.
    n_components_ : int
        The number of components.
    objective_, history_, n_iter_, converged_, stop_reason_, solver_
        As for :class:`WeightedLowRank`.
    $names

    See Also
    --------
    WeightedLowRank : The same loss, with factors of any sign.

    References
    ----------
    P. Paatero and U. Tapper, "Positive matrix factorization: a non-negative factor model
    with optimal utilization of error estimates of data values", Environmetrics 5 (1994),
    111-126.

    A. M. S. Ang and N. Gillis, "Accelerating nonnegative matrix factorization algorithms
    using extrapolation", Neural Computation 31 (2019), 417-439.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_wlra import WeightedNMF
    >>> amounts = np.array([[8, 0], [0, 2], [4, 2], [2, 4], [6, 1], [1, 1]])
    >>> X = amounts @ np.array([[0.5, 0.3, 0.2, 0, 0], [0, 0, 0.1, 0.3, 0.6]])
    >>> X[2, 1] = np.nan
    >>> model = WeightedNMF(2).fit(X)
    >>> model.components_.round(2)
    array([[0.5, 0.3, 0.2, 0. , 0. ],
           [0. , 0. , 0.1, 0.3, 0.6]])
    >>> model.transform(X)[2].round(2)
    array([4., 2.])
    """

    _no_std_message = "WeightedNMF has no return_std. A bootstrap gives error bars."
    _contributions: Array

    def __init__(
        self,
        n_components: int = 2,
        *,
        alpha: float = 0.0,
        loss: Literal["squared", "huber"] = "squared",
        fixed_components: ArrayLike | None = None,
        unstored: Unstored = "missing",
        init: InitName | Array = "auto",
        n_init: int = 1,
        max_iter: int = 2000,
        tol: float = 1e-8,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.loss = loss
        self.fixed_components = fixed_components
        self.unstored = unstored
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _settings(self) -> Settings:
        check_count("n_components", self.n_components)
        check_amount("alpha", self.alpha)
        check_amount("tol", self.tol)
        check_choice("loss", self.loss, ("squared", "huber"))
        if self.loss == "huber" and self.unstored == "zero":
            raise ValueError(
                'loss="huber" cannot go with unstored="zero": it gives every entry a '
                "weight of its own. Pass a dense X."
            )
        if np.ndim(self.init) == 2 and (np.asarray(self.init, float) < 0).any():
            raise ValueError("init must not be negative.")
        return NonNegativeSettings(
            self.n_components,
            self.alpha,
            unstored=self.unstored,
            center=False,
            init=self.init,
            n_init=self.n_init,
            max_iter=self.max_iter,
            tol=self.tol,
            warm_start=self.warm_start,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            verbose=self.verbose,
        )

    def _observe(
        self,
        X: MatrixLike,
        weights: MatrixLike,
        sample_weight: ArrayLike | None,
        is_training: bool = False,
    ) -> Observations:
        if is_training and self.loss == "huber" and weights is None:
            raise ValueError(
                'loss="huber" needs weights, 1 / sigma**2: it turns linear beyond 4 error '
                "bars."
            )
        return super()._observe(X, weights, sample_weight)

    def _fixed(self) -> Array:
        if self.fixed_components is None:
            return np.empty((0, self.n_features_in_))
        fixed = np.array(self.fixed_components, float)
        if (
            fixed.ndim != 2
            or fixed.shape[1] != self.n_features_in_
            or len(fixed) > self.n_components
        ):
            raise ValueError(
                f"fixed_components has shape {fixed.shape}, but must have "
                f"{self.n_features_in_} columns and at most "
                f"n_components={self.n_components} rows."
            )
        if not (np.isfinite(fixed) & (fixed >= 0)).all():
            raise ValueError("fixed_components must be finite and not negative.")
        ours, theirs = (
            self._column_labels,
            plain_labels(axis_labels(self.fixed_components)[1]),
        )
        if (
            ours
            and theirs is not None
            and list(theirs) != ours
            and set(theirs) == set(ours)
        ):
            raise ValueError(
                "The columns of fixed_components are in another order than those of X. "
                "Align them with fixed_components[X.columns]."
            )
        return fixed

    def _fit(self, call: FitCall) -> Fit:
        threshold = _HUBER_THRESHOLD if self.loss == "huber" else np.inf
        method = partial(
            fit_sources, fixed=self._fixed(), threshold=threshold, previous=call.previous
        )
        return self._fit_by(method, call.prepare(), call)

    def _shares(self) -> tuple[Array, str]:
        return self._contributions, "Share of the fitted total"

    def _restored(self, scores: Array) -> Array:
        return scores @ self.components_.astype(scores.dtype)
