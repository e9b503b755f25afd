"""The PCA that a table would have had without its gaps."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._blocks.summary import summarise
from .._data.frames.columns import Column
from .._data.observations import Observations, positions, validate_sample_weight
from .._docs import shared_docs
from .._execution.threads import Pool
from .._fitting.outcome import Fit
from .._fitting.preparation import Prepared, prepared_from, summary_of
from .._fitting.settings import Settings
from .._methods.principal.fit import Wanted, fit_principal
from .._methods.principal.model import (
    Principal,
    as_probabilistic_pca,
    log_likelihoods,
    projections,
)
from .._methods.scatter.fit import fit_with_scatter
from .._model.query import Query
from .._parameters import check_choice, check_count
from .._typing import Array, MatrixLike, Positions, Unstored
from .base import FitCall
from .censoring import Censoring, CensoringMixin
from .linear import fit_linear
from .messages import warn_of_misplaced_weights
from .robust import RobustMixin
from .transformer import BaseProjection

# Unequal weights slow the sweeps, and the usual tolerance then loses a weak component.
_WEIGHTED_TOL = 1e-4


@shared_docs
class WeightedPCA(CensoringMixin, RobustMixin, BaseProjection):
    """PCA of a table with gaps or error bars, as it would be without them.

    The components are the eigenvectors of the expected covariance under the linear model
    of :class:`WeightedLowRankImputer`: that of the filled table, plus the uncertainty of
    the fills. With ``weights`` the entries are noisy measurements, and it is the PCA of
    the signal. On complete, unweighted data it equals :class:`~sklearn.decomposition.PCA`.

    Parameters
    ----------
    n_components : int, float or None, default=None
        How many components to keep, or between 0 and 1 the share of the variance that
        they must exceed. None keeps ``min(n_samples, n_features)``.
    whiten : bool, default=False
        Divide the scores by their standard deviations.
    scale : bool, default=False
        Divide each feature by the standard deviation that it is expected to have.
    robust : bool, default=False
        Treat the entries that the model cannot explain as gaps, in `fit` and in new rows.
        See `outlier_probability`.
    $censoring
    $unstored
    $n_jobs
    $verbose

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        Orthonormal rows, by falling variance, with signs as in ``PCA``.
    explained_variance_ : ndarray of shape (n_components,)
        The expected variance along each component.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        Their shares of the expected total, which do not depend on `n_components`.
        Without ``weights`` that is the total of the entries, their noise included. With
        ``weights`` other than 0 and 1 it is the total of the signal alone, so the shares
        are higher, even if the weights are all nearly 1.
    singular_values_ : ndarray of shape (n_components,)
        Those of a complete table with these variances.
    noise_variance_ : float
        The mean variance along the other axes. With ``weights`` it is the signal's.
    mean_ : ndarray of shape (n_features,)
        The expected mean, in the units of ``X``.
    scale_ : ndarray of shape (n_features,)
        What each feature was divided by.
    n_components_ : int
        The number of components.
    objective_, history_, n_iter_, converged_, stop_reason_, solver_
        Of the fit that completes the table, as for :class:`WeightedLowRank`.
    $outlier_fraction
    $names

    See Also
    --------
    WeightedLowRank : The least-squares or ridge factorisation of the observed entries.

    References
    ----------
    M. E. Tipping and C. M. Bishop, "Probabilistic principal component analysis", Journal of
    the Royal Statistical Society B 61 (1999), 611-622.

    A. Ilin and T. Raiko, "Practical approaches to principal component analysis in the
    presence of missing values", Journal of Machine Learning Research 11 (2010), 1957-2000.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_wine
    >>> from sklearn_wlra import WeightedPCA
    >>> X = load_wine().data
    >>> WeightedPCA(2, scale=True).fit(X).explained_variance_ratio_.round(2)
    array([0.36, 0.19])
    >>> X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    >>> WeightedPCA(2, scale=True).fit(X).explained_variance_ratio_.round(2)
    array([0.37, 0.19])
    """

    _no_std_message = (
        "WeightedPCA has no return_std. WeightedLowRankImputer gives the standard "
        "deviations of the entries."
    )
    _score_name = "Log-likelihood"
    _principal: Principal

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        scale: bool = False,
        robust: bool = False,
        censoring: Censoring = None,
        unstored: Unstored = "missing",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.scale = scale
        self.robust = robust
        self.censoring = censoring
        self.unstored = unstored
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _wanted(self) -> Wanted:
        wanted = self.n_components
        if wanted is None:
            return None
        if isinstance(wanted, numbers.Real) and 0 < wanted < 1:
            return float(wanted)
        check_count("n_components", wanted, also=", a share between 0 and 1, or None")
        return int(wanted)

    def _settings(self) -> Settings:
        self._wanted()
        for name in ("whiten", "scale", "robust"):
            check_choice(name, getattr(self, name), (True, False))
        settings = Settings(
            "auto",
            "auto",
            unstored=self.unstored,
            scale=True,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        return self._check_censoring(settings)

    def _prepare(self, call: FitCall) -> Prepared:
        observations, settings = call.observations, call.settings
        summary = summary_of(observations, call.pool)
        if observations.is_weighted and summary.statistics.has_unit_weights:
            observations = observations.replace(is_masked=True)
        if observations.is_weighted:  # the spread of a feature may be mostly its noise
            settings = replace(settings, scale=self.scale, tol=_WEIGHTED_TOL)
        elif summary.is_complete and not (self.robust or self.censoring):
            settings = replace(settings, n_components=1, alpha=0.0, scale=self.scale)
        return prepared_from(summary, observations, settings, call.pool)

    def _fit(self, call: FitCall) -> Fit:
        prepared = self._with_limits(self._prepare(call))
        principal = partial(
            fit_principal, fit_linear, wanted=self._wanted(), scale=self.scale
        )
        method = partial(
            fit_with_scatter,
            self._robustly(self._within_limits(principal, prepared)),
            self._robustly,
        )
        return self._fit_by(method, prepared, call)

    def _observe_new(
        self, X: MatrixLike, weights: MatrixLike, sample_weight: ArrayLike | None = None
    ) -> Observations:
        observations = super()._observe_new(X, weights, sample_weight)
        if weights is None or self._model.typical_weights is not None:
            return observations
        if not observations.is_lazy:
            statistics = observations.blocks(Pool()).sum(summarise).statistics
            if not statistics.has_unit_weights:
                warnings.warn(
                    "WeightedPCA was fitted without error bars, so these weights only say "
                    "which entries are observed. Pass weights to fit too.",
                    stacklevel=2,
                )
        return observations.replace(is_masked=True)

    @property
    def _score_units(self) -> Array:
        variances, unit = self._principal.variances, self._principal.unit
        return np.where(self.whiten & (variances > 0), np.sqrt(variances) * unit, 1.0)

    def _projections(self, query: Query) -> Array:
        is_noisy = query.observations.is_weighted
        scores = query.conditionals().map(projections, self._principal, is_noisy)
        return query.stack(scores, self.n_components_)

    def _transform(self, query: Query, X: MatrixLike) -> Array:
        scores = self._projections(query)
        return scores / self._score_units.astype(scores.dtype) if self.whiten else scores

    def _restored(self, scores: Array) -> Array:
        return super()._restored(scores * self._score_units.astype(scores.dtype))

    def _reconstructed(
        self, query: Query, at: Positions | None, with_std: bool
    ) -> list[Array | list[Column]]:
        if at is None:
            values = self._restored(self._transform(query, None))
            largest = np.finfo(values.dtype).max
            return [values.clip(-largest, largest)]
        rows, columns = positions(at, query.observations.shape)
        scores = np.asarray(self._projections(query))[rows]
        values = np.einsum("...k,...k->...", scores, self.components_.T[columns])
        return [values * self.scale_[columns] + self.mean_[columns]]

    @property
    def _has_std(self) -> bool:
        return False

    @shared_docs
    def score_samples(self, X: MatrixLike, *, weights: MatrixLike = None) -> Array:
        """Return the log-likelihood of each row's observed entries.

        It is probabilistic PCA's, as in ``PCA.score_samples``, in the units of ``X``.
        After a fit with ``weights``, the noise of each measurement is added to it.

        Parameters
        ----------
        $X
        $weights

        Returns
        -------
        log_likelihoods : ndarray of shape (n_samples,)
            Zero for a row with no observed entry. Lazy if ``X`` is a Dask array.
        """
        with self._query(X, weights) as query:
            return self._log_likelihoods(query)

    def _log_likelihoods(self, query: Query) -> Array:
        principal, shape = self._principal, query.observations.shape[:1]
        # With whiten=True, PCA multiplies each variance's excess by that variance again.
        excess = np.maximum(principal.variances - principal.noise, 0)
        job = self._model, principal, principal.noise + excess * self._score_units**2
        return query.blocks(dense=True).stack(shape, float, log_likelihoods, *job)

    @shared_docs
    def score(
        self,
        X: MatrixLike,
        y: object = None,
        *,
        weights: MatrixLike = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the mean of `score_samples`.

        With ``robust=True`` it is the mean log density of the leave-one-out residuals.

        Parameters
        ----------
        $X
        $y
        $weights
        $sample_weight

        Returns
        -------
        score : float
            Higher is better.
        """
        check_is_fitted(self)
        is_robust = self._is_robust
        with self._query(X, weights, sample_weight if is_robust else None) as query:
            warn_of_misplaced_weights(y, query.observations, weights is None)
            if is_robust:
                model = as_probabilistic_pca(self._model, self._principal)
                return replace(query, model=model).log_density()
            values = np.asarray(self._log_likelihoods(query))
        copies = 1 if sample_weight is None else sample_weight
        return float(
            np.average(values, weights=validate_sample_weight(copies, len(values)))
        )
