"""What the estimators share."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.frames.columns import Column
from .._data.frames.writing import as_table
from .._data.labels import axis_labels, plain_labels, with_readable_names
from .._data.observations import Observations, observe, positions
from .._data.schema import Encoded
from .._docs import shared_docs
from .._execution.threads import Pool, threads
from .._fitting.outcome import Convergence, Fit
from .._fitting.preparation import Prepared, prepare
from .._fitting.settings import Settings
from .._model.probabilistic import ProbabilisticModel
from .._model.protocol import Doubt
from .._model.query import Query
from .._model.standardised import Standardised
from .._objective.descent import Converged
from .._optional import is_dask
from .._solver_types import Solver
from .._typing import Array, Auto, Center, InitName, MatrixLike, Positions, Seed, Unstored
from .messages import (
    merged,
    warn_of_doubt,
    warn_of_misplaced_weights,
    warn_unless_converged,
)
from .progress import CallbackSupportMixin, Progress, fitted_attributes, with_callbacks
from .storage import from_stored, to_stored

Self = TypeVar("Self", bound="BaseLowRank")


class FitCall(NamedTuple):
    """What one call of ``fit`` has to work with."""

    observations: Observations
    settings: Settings
    pool: Pool
    progress: Progress
    previous: Standardised | None  # to start from

    def prepare(self) -> Prepared:
        return prepare(self.observations, self.settings, self.pool)


def feature_groups(observations: Observations) -> Array | None:
    """Return the column that each feature encodes, unless each is its own."""
    return observations.schema.groups if isinstance(observations, Encoded) else None


class BaseLowRank(CallbackSupportMixin, TransformerMixin, BaseEstimator):
    """Fitting, reconstruction and scoring. A subclass composes a method in `_fit`."""

    __metadata_request__fit: ClassVar = {"weights": True}
    __metadata_request__transform: ClassVar = {"weights": True}
    __metadata_request__score: ClassVar = {"weights": True}

    unstored: Unstored
    n_jobs: int | None
    verbose: int
    components_: Array
    n_components_: int
    explained_variance_ratio_: Array
    mean_: Array
    scale_: Array
    _model: Standardised
    _no_std_message: ClassVar[str] = 'return_std needs a model fitted with alpha="auto".'

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __getstate__(self) -> dict[str, Any]:
        return to_stored(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(from_stored(state))

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _fit(self, call: FitCall) -> Fit:
        raise NotImplementedError

    def _transform(self, query: Query, X: MatrixLike) -> Array:
        raise NotImplementedError

    def _observe(
        self,
        X: MatrixLike,
        weights: MatrixLike,
        sample_weight: ArrayLike | None,
        is_training: bool = False,
    ) -> Observations:
        return observe(X, weights, sample_weight, unstored=self.unstored)

    @shared_docs
    @with_callbacks
    def fit(
        self: Self,
        X: MatrixLike,
        y: object = None,
        *,
        weights: MatrixLike = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model to the observed entries.

        Parameters
        ----------
        $X
        $y
        $weights
        $sample_weight

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._fit_to(X, y, weights, sample_weight, self._fit)
        return self

    def _fit_to(
        self,
        X: MatrixLike,
        y: object,
        weights: MatrixLike,
        sample_weight: ArrayLike | None,
        method: Callable[[FitCall], Fit],
    ) -> None:
        settings = self._settings()
        observations = self._observe(X, weights, sample_weight, is_training=True)
        settings.check_against(observations.shape)
        warn_of_misplaced_weights(y, observations, weights is None)
        previous = self._warm_model(observations, settings)
        # A fit that fails must not leave the old model under the new feature names.
        for name in [*vars(self)]:
            if name == "_model" or (name.endswith("_") and not name.startswith("_")):
                delattr(self, name)
        self._check_columns(X, observations.input_shape[1], reset=True)
        self._column_labels = plain_labels(axis_labels(X)[1])

        progress = Progress(self, X, y, weights=weights, sample_weight=sample_weight)
        progress.begin(progress.context)
        with threads(settings.n_jobs) as pool:
            result = method(FitCall(observations, settings, pool, progress, previous))
        for name, value in fitted_attributes(result.description).items():
            setattr(self, name, value)
        self._set_convergence(result.convergence)
        progress.say(f"stopped: {self.stop_reason_}, objective {self.objective_:.10g}")
        progress.end(progress.context, dict)
        for warning in result.warnings:
            warnings.warn(warning, stacklevel=4)
        warn_unless_converged(type(self).__name__, result.convergence, settings.max_iter)

    def _check_columns(self, X: MatrixLike, n_columns: int, reset: bool) -> None:
        """Let scikit-learn note or compare the names and the number of the columns."""
        known, labels = getattr(self, "feature_names_in_", None), axis_labels(X)[1]
        if (
            not reset
            and known is not None
            and labels is not None
            and list(labels) == list(known)
        ):
            return  # scikit-learn's check costs as much as the fill of one record
        named = with_readable_names(X, n_columns)
        validate_data(self, named, reset=reset, skip_check_array=True)

    def _set_convergence(self, convergence: Convergence) -> None:
        self.history_ = convergence.history
        self.objective_ = convergence.objective
        self.n_iter_ = len(convergence.history)
        self.stop_reason_ = convergence.stop_reason
        self.converged_ = convergence.stop_reason in get_args(Converged)
        self.solver_ = convergence.method

    def _check_output_size(self, X: MatrixLike) -> None:
        """Refuse, before a fit, a transform that cannot follow it."""

    def _warm_model(
        self, observations: Observations, settings: Settings
    ) -> Standardised | None:
        if not (settings.warm_start and hasattr(self, "_model")):
            return None
        if observations.input_shape[1] != self.n_features_in_:
            raise ValueError(
                f"warm_start needs the {self.n_features_in_} features of the previous fit, "
                f"but X has {observations.input_shape[1]} features. Set warm_start=False."
            )
        is_recoded = observations.shape[1] != self.components_.shape[1]
        return None if is_recoded else self._model

    def _feature_labels(self) -> Array:
        return getattr(self, "feature_names_in_", np.arange(self.n_features_in_))

    def _shares(self) -> tuple[Array, str]:
        """Return each component's share for a display, and what it is a share of."""
        return self.explained_variance_ratio_, "Share of the variance"

    @contextmanager
    def _query(
        self, X: MatrixLike, weights: MatrixLike, sample_weight: ArrayLike | None = None
    ) -> Iterator[Query]:
        observations = self._observe_new(X, weights, sample_weight)
        warn = partial(warn_of_doubt, self._feature_labels())
        doubts: list[Doubt] = []
        with threads(self.n_jobs) as pool:
            # Lazy results can only warn when they are computed.
            report = warn if observations.is_lazy else doubts.append
            yield Query(self._model_for(observations), observations, pool, report)
        for doubt in merged(doubts):
            warn(doubt, 5)  # past the context manager and the public method

    def _model_for(self, observations: Observations) -> Standardised:
        return self._model

    def _observe_new(
        self, X: MatrixLike, weights: MatrixLike, sample_weight: ArrayLike | None = None
    ) -> Observations:
        check_is_fitted(self)
        # Columns are read by position, so a frame's names are checked first.
        if is_frame := hasattr(X, "columns") and axis_labels(X)[1] is not None:
            self._check_columns(X, len(X.columns), reset=False)
        observations = self._observe(X, weights, sample_weight)
        if not is_frame:
            self._check_columns(X, observations.input_shape[1], reset=False)
        typical = self._model.typical_weights
        if weights is not None or typical is None:
            return observations
        warnings.warn(
            f"{type(self).__name__} was fitted with weights but is given none, so each "
            "feature takes its typical training weight, and entries that only a weight "
            "of zero marks as missing are read as data. Pass weights; in a Pipeline or a "
            "search, enable metadata routing and mark missing entries with NaN.",
            stacklevel=2,
        )
        return observations.replace(weights=typical[None, :])

    def _warn_of_rows(self, query: Query) -> None:
        """Warn about new rows, as `fit` does about its own."""
        query.warn_of_short_rows()

    def _frame_library(self) -> str | None:
        """Return "pandas" or "polars", if the output is set to either."""
        own = getattr(self, "_sklearn_output_config", {})
        library = own.get("transform", get_config()["transform_output"])
        return None if library == "default" else library

    @shared_docs
    def transform(self, X: MatrixLike, *, weights: MatrixLike = None) -> Array:
        """Solve each row on its own against the fitted model.

        Parameters
        ----------
        $X
        $weights

        Returns
        -------
        X_new : ndarray of shape (n_samples, n_features_out)
            The scores, with the sample's offset last if ``center="both"``. The imputer
            returns ``X`` with its gaps filled. Lazy if ``X`` is a Dask array.
        """
        with self._query(X, weights) as query:
            result = self._transform(query, X)
            self._warn_of_rows(query)
        return result

    @shared_docs
    def fit_transform(
        self,
        X: MatrixLike,
        y: object = None,
        *,
        weights: MatrixLike = None,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Fit, and then transform ``X`` with the same weights.

        Parameters
        ----------
        $X
        $y
        $weights
        $sample_weight

        Returns
        -------
        X_new : ndarray of shape (n_samples, n_features_out)
            As from `transform`.
        """
        self._check_output_size(X)
        self.fit(X, y, weights=weights, sample_weight=sample_weight)
        with self._query(X, weights) as query:
            return self._transform(query, X)

    @shared_docs
    def reconstruct(
        self,
        X: MatrixLike,
        *,
        weights: MatrixLike = None,
        at: Positions | None = None,
        return_std: bool = False,
        keep_labels: bool = False,
    ) -> Array | tuple[Array, ...]:
        """Return the model's value for the entries of these rows, observed or not.

        Parameters
        ----------
        $X
        $weights
        at : tuple of two integer arrays, default=None
            ``(rows, cols)`` of the only entries to compute. Nothing is densified.
        return_std : bool, default=False
            With ``alpha="auto"``, also return the predictive standard deviation of a
            measurement: at its weight, or the feature's typical one where it is missing.
        keep_labels : bool, default=False
            If `set_output` asks for frames, return frames with the labels of ``X``.

        Returns
        -------
        values : ndarray
            Of the shape of ``X``, or of the arrays in `at`.
        std : ndarray
            Of the same shape, if `return_std`.
        """
        if keep_labels and (at is not None or is_dask(X)):
            raise ValueError("keep_labels needs whole rows in memory: no at, and no Dask.")
        with self._query(X, weights) as query:
            if return_std and not self._has_std:
                raise ValueError(self._no_std_message)
            found = self._reconstructed(query, at, return_std)
            query.warn_of_short_rows()
        library = self._frame_library() if keep_labels else None
        results = [as_table(part, X, library) for part in found]
        return tuple(results) if return_std else results[0]

    @property
    def _has_std(self) -> bool:
        return isinstance(self._model.base, ProbabilisticModel)

    def _reconstructed(
        self, query: Query, at: Positions | None, with_std: bool
    ) -> list[Array | list[Column]]:
        if at is None:
            return [query.reconstruction(), *([query.deviations()] if with_std else [])]
        rows, columns = positions(at, query.observations.shape)
        found = query.at_entries(rows.ravel(), columns.ravel(), with_std)
        return [part.reshape(rows.shape) for part in found]

    @shared_docs
    def score(
        self,
        X: MatrixLike,
        y: object = None,
        *,
        weights: MatrixLike = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return minus the weighted mean squared leave-one-entry-out error.

        Each observed entry is predicted from the others in its row, so on held-out rows
        this does not favour the highest rank. Errors are in the units of ``X``, but are
        standardised with ``scale=True`` and no weights: scores do not compare across
        `scale`. With ``robust=True`` it is the mean log density of those errors instead.

        Parameters
        ----------
        $X
        $y
        $weights
        $sample_weight

        Returns
        -------
        score : float
            ``-sum(w * error**2) / sum(w)``. Higher is better.
        """
        with self._query(X, weights, sample_weight) as query:
            warn_of_misplaced_weights(y, query.observations, weights is None)
            return self._score(query)

    def _score(self, query: Query) -> float:
        return -query.squared_error(feature_groups(query.observations))

    def _input_names(self, input_features: ArrayLike | None) -> Array:
        """Check ``input_features`` as scikit-learn does, or supply them."""
        check_is_fitted(self)
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)


class BaseFactorisation(BaseLowRank):
    """An estimator that offers every setting of the solvers."""

    missing_weight: float
    center: Center
    scale: bool
    solver: Solver
    init: InitName | Array
    n_init: int
    max_iter: int
    tol: float | Auto
    warm_start: bool
    random_state: Seed

    def _settings_with(self, n_components: int | Auto, alpha: float | Auto) -> Settings:
        return Settings(
            n_components=n_components,
            alpha=alpha,
            missing_weight=self.missing_weight,
            unstored=self.unstored,
            center=self.center,
            scale=self.scale,
            solver=self.solver,
            init=self.init,
            n_init=self.n_init,
            max_iter=self.max_iter,
            tol=self.tol,
            warm_start=self.warm_start,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            verbose=self.verbose,
        )
