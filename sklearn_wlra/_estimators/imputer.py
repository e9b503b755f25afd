"""Imputation from a low-rank model."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.utils.validation import check_is_fitted

from .._blocks.ranges import column_ranges
from .._data.containers import is_memory_map
from .._data.frames.columns import Column, number_columns, read_columns
from .._data.frames.decoding import filled_columns
from .._data.frames.encoding import Encoded, Encoding, encode, weighted_columns
from .._data.frames.writing import to_frame, to_objects
from .._data.labels import warn_of_other_order
from .._data.observations import Observations, marker_of, observe, positions
from .._docs import shared_docs
from .._fitting.outcome import Description, Fit
from .._fitting.preparation import Prepared
from .._fitting.settings import Settings
from .._memory import require_dense_result
from .._methods.local.fit import obstacle, with_local_models
from .._methods.screening.model import plausible_limits
from .._model.filling import Filling
from .._model.model import Model
from .._model.query import Query
from .._parameters import check_choice, generator, is_auto
from .._solver_types import Solver
from .._typing import (
    Array,
    Auto,
    CategoricalFeatures,
    Center,
    InitName,
    MatrixLike,
    Positions,
    Seed,
    Unstored,
)
from . import mixed
from .base import BaseFactorisation, FitCall
from .bounds import UNBOUNDED, combined, given_bounds, natural_bounds
from .indicators import with_gaps
from .messages import listed
from .robust import RobustMixin


@shared_docs
class WeightedLowRankImputer(RobustMixin, BaseFactorisation):
    """Fill missing entries from a low-rank model that tunes itself.

    By default the rank, the penalty and each feature's noise are learned from the data
    by variational Bayes, and local models follow clusters, curves and skew where that
    pays. Observed entries are returned bit for bit, and the output is always dense.

    With ``alpha="auto"``, a feature that was never negative in `fit` gets no negative
    fills, and one that held only 0 and 1 gets none above 1.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The rank, as for :class:`WeightedLowRank`.
    alpha : float or "auto", default="auto"
        The ridge penalty, as for :class:`WeightedLowRank`.
    scale : bool, default=True
        Divide each feature by its weighted standard deviation before fitting.
    missing_values : number, None or pd.NA, default=np.nan
        A value that marks an entry as missing. NaN always does.
    min_value : float or array-like of shape (n_features,), default=-np.inf
        The least value to impute. A dict or a Series is matched to the columns by name.
    max_value : float or array-like of shape (n_features,), default=np.inf
        The greatest value to impute, likewise. Draws are truncated to the bounds.
    add_indicator : bool, default=False
        Append a 0/1 column for each feature that had gaps in `fit`.
    keep_empty_features : bool, default=False
        Keep the features with no observed value in `fit`, and fill them with 0 (with
        the offsets if ``center="both"``). Otherwise they are dropped with a warning.
        Beside text, a categorical column with no level to impute stays empty.
    sample_posterior : bool, default=False
        Draw each row's gaps jointly from the predictive distribution, for multiple
        imputation. Needs ``alpha="auto"``. An integer `random_state` repeats its draw.
    local : bool or "auto", default="auto"
        Refine the linear model with an average of local ones. "auto" does so if
        `n_components` and `alpha` are both "auto", and held-out entries show that it
        pays. True insists, or refuses with the reason.
    categorical_features : "auto", None or array-like, default="auto"
        The columns that hold levels, as names, positions or a mask. "auto" takes text,
        and categorical and boolean types. If there is text or a date, or columns are
        named, the output is an array of objects, or with `set_output` a frame with the
        input's types.
    $robust
    $model_parameters
    $solver_parameters

    Attributes
    ----------
    local_ : bool
        Whether local models are in use. The attributes below describe the linear model.
    is_categorical_ : ndarray of shape (n_features,)
        Which columns hold levels or identifiers.
    encoded_feature_names_ : ndarray of str objects
        The features that `components_`, `mean_`, `scale_` and `noise_variance_` describe:
        the numbers, and the indicators of the levels.
    $outlier_fraction
    $attributes

    See Also
    --------
    WeightedLowRank : The same model, as a transformer to scores.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_wlra import WeightedLowRankImputer
    >>> X = np.outer(np.arange(1.0, 21), [1, 2, 3, 4])
    >>> X[1, 2] = np.nan
    >>> WeightedLowRankImputer().fit_transform(X)[1].round(2)
    array([2., 4., 6., 8.])
    >>> table = [["small" if size < 10 else "large", size] for size in range(20)]
    >>> table[3][0] = None
    >>> WeightedLowRankImputer().fit_transform(table)[3]
    array(['small', 3], dtype=object)
    """

    def __init__(
        self,
        n_components: int | Auto = "auto",
        *,
        alpha: float | Auto = "auto",
        scale: bool = True,
        missing_values: object = np.nan,
        min_value: ArrayLike = -np.inf,
        max_value: ArrayLike = np.inf,
        add_indicator: bool = False,
        keep_empty_features: bool = False,
        sample_posterior: bool = False,
        local: bool | Auto = "auto",
        categorical_features: CategoricalFeatures = "auto",
        robust: bool = False,
        missing_weight: float = 0.0,
        unstored: Unstored = "missing",
        center: Center = True,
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
        self.scale = scale
        self.missing_values = missing_values
        self.min_value = min_value
        self.max_value = max_value
        self.add_indicator = add_indicator
        self.keep_empty_features = keep_empty_features
        self.sample_posterior = sample_posterior
        self.local = local
        self.robust = robust
        self.categorical_features = categorical_features
        self.missing_weight = missing_weight
        self.unstored = unstored
        self.center = center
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
        settings = self._check_robust(self._settings_with(self.n_components, self.alpha))
        for name in ("add_indicator", "keep_empty_features", "sample_posterior"):
            check_choice(name, getattr(self, name), (True, False))
        marker = self.missing_values
        is_null = marker is None or type(marker).__name__ == "NAType"
        if not (is_null or isinstance(marker, numbers.Real)):
            raise ValueError(
                f"missing_values must be a number, None or pd.NA. Got {marker!r} instead."
            )
        self._require_posterior(settings.is_variational)
        check_choice("local", self.local, ("auto", True, False))
        if self._insists_on_local and not settings.is_variational:
            raise ValueError(
                'local=True needs alpha="auto", whose model the local ones start from.'
            )
        return settings

    @property
    def _insists_on_local(self) -> bool:
        return not is_auto(self.local) and bool(self.local)

    def _require_posterior(self, has_posterior: bool) -> None:
        if self.sample_posterior and not has_posterior:
            raise ValueError('sample_posterior=True needs a fit with alpha="auto".')

    @property
    def _is_mixed(self) -> bool:
        return self._encoding is not None and self._encoding.is_mixed

    def _given_bounds(self) -> Array:
        is_numeric = np.ones(self.n_features_in_, bool)
        if self._encoding is not None:
            is_numeric = self._encoding.is_numeric
        return given_bounds(self.min_value, self.max_value, self._column_labels, is_numeric)

    def _observe_numbers(
        self, X: MatrixLike, weights: MatrixLike, sample_weight: ArrayLike | None = None
    ) -> Observations:
        return observe(
            X,
            weights,
            sample_weight,
            missing_values=self.missing_values,
            unstored=self.unstored,
        )

    def _observe(
        self, X: MatrixLike, weights: MatrixLike, sample_weight: ArrayLike | None = None
    ) -> Observations:
        if self._encoding is None or not self._encoding.is_mixed:
            return self._observe_numbers(X, weights, sample_weight)
        columns, weights = weighted_columns(X, weights, marker_of(self.missing_values))
        self._check_columns(X, (1, len(columns)), reset=False)
        warn_of_other_order(X, sample_weight)
        return encode(self._encoding, columns, weights, sample_weight)

    def _observe_training(
        self, X: MatrixLike, weights: MatrixLike, sample_weight: ArrayLike | None
    ) -> Observations:
        return mixed.observe_training(
            X, weights, sample_weight, self.categorical_features, self.missing_values
        ) or self._observe_numbers(X, weights, sample_weight)

    def _warm_model(self, observations: Observations, settings: Settings) -> Model | None:
        is_recoded = (
            hasattr(self, "_model")
            and observations.input_shape[1] == self.n_features_in_
            and observations.shape[1] != len(self._model.V)
        )
        return None if is_recoded else super()._warm_model(observations, settings)

    def _feature_labels(self) -> Array:
        return self.encoded_feature_names_ if self._is_mixed else super()._feature_labels()

    def _note_encoding(self, encoding: Encoding | None) -> None:
        count = self.n_features_in_
        names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(count)]))
        self._encoding = encoding
        self.is_categorical_ = (
            encoding.is_categorical if encoding else np.zeros(count, bool)
        )
        self.encoded_feature_names_ = np.array(
            encoding.feature_names(names) if encoding else names, object
        )

    def _review_features(self, prepared: Prepared) -> list[str]:
        data, counts, notes = prepared.observations, prepared.summary.feature_counts, []
        self._note_encoding(data.encoding if isinstance(data, Encoded) else None)
        self._natural_bounds = UNBOUNDED
        self._given_bounds()
        if isinstance(data, Encoded) and data.columns:
            counts, notes = data.column_counts(), [*data.doubtful_levels(), *data.remarks()]
        self._kept = (counts > 0) | self.keep_empty_features
        has_gaps = counts < prepared.summary.n_samples
        self._indicated = np.flatnonzero(has_gaps & self.add_indicator)
        if not self._kept.all():
            notes.append(
                "Skipping empty features without any observed values: "
                f"{listed(super()._feature_labels()[~self._kept])}. They are dropped from "
                "the output; pass keep_empty_features=True to keep them."
            )
        return notes

    def _fit_prepared(self, prepared: Prepared, call: FitCall) -> Fit:
        settings, insists = prepared.settings, self._insists_on_local
        reason = obstacle(prepared, insists)
        if insists and reason:
            raise ValueError(f"local=True cannot be met: {reason}.")
        result = super()._fit_prepared(prepared, call)
        ranges = prepared.observations.blocks(prepared.pool).sum(column_ranges)
        if settings.is_variational:
            self._natural_bounds = natural_bounds(ranges)
        model = replace(
            result.description.model,
            plausible=plausible_limits(prepared.summary.statistics, ranges),
            groups=self._encoding.groups if self._encoding and self._is_mixed else None,
        )
        description = replace(result.description, model=model)
        is_untuned = settings.is_variational and settings.rank is None
        is_wanted = insists or (is_auto(self.local) and is_untuned)
        if is_wanted and reason:
            call.progress.say(f"no local models: {reason}")
        elif is_wanted and result.convergence.stop_reason != "callback":
            description = with_local_models(
                prepared, description, ranges, insists, call.progress.watch
            )
        return result._replace(description=description)

    def _set_description(self, description: Description) -> None:
        super()._set_description(description)
        self.local_ = description.model.local is not None

    def _check_output_size(self, X: MatrixLike) -> None:
        if issparse(X) or is_memory_map(X):  # other containers are as large as the output
            observations = self._observe_numbers(X, None)
            (n_samples, width), values = observations.shape, observations.table.values
            if issparse(X) and self.unstored == "missing" and not self.keep_empty_features:
                width = len(np.unique(values.indices))
            require_dense_result((n_samples, width), observations.dtype)

    def _transform(self, query: Query, X: MatrixLike) -> Array:
        self._require_posterior(self._model.covariance is not None)
        rng = generator(self.random_state) if self.sample_posterior else None
        seed = None if rng is None else int(rng.integers(2**63))
        data, given = query.observations, self._given_bounds()
        bounds = given[:, data.encoding.groups] if isinstance(data, Encoded) else given
        levels = [own.within(*bounds) for own in mixed.levels_of(self._encoding)]
        bounds = combined(bounds, self._natural_bounds)
        if not isinstance(data, Encoded):
            kept = slice(None) if self._kept.all() else self._kept
            filling = Filling(bounds, kept, self._indicated, seed, levels)
            return query.imputation(filling, self._kept.sum() + len(self._indicated))
        filling = Filling(bounds, slice(None), np.arange(0), seed, levels)
        filled = query.imputation(filling, data.shape[1])
        columns = list(compress(filled_columns(data, filled, given, rng), self._kept))
        gaps = np.column_stack([column.is_gap for column in data.columns])
        columns += number_columns(gaps[:, self._indicated].astype(float))
        if library := self._frame_library():
            return to_frame(columns, list(self.get_feature_names_out()), library, X)
        return to_objects(columns, len(filled))

    def _warn_of_rows(self, query: Query) -> None:
        super()._warn_of_rows(query)
        if isinstance(query.observations, Encoded):
            for remark in query.observations.remarks():
                warnings.warn(remark, stacklevel=3)

    def _reconstructed(
        self, query: Query, at: Positions | None, with_std: bool
    ) -> list[Array | list[Column]]:
        data = query.observations
        if not isinstance(data, Encoded):
            return super()._reconstructed(query, at, with_std)
        columns = mixed.reconstructed_columns(query, data)
        stds = [mixed.by_column(data.encoding, query.deviations())] if with_std else []
        if at is None:
            return [columns, *stds]
        where = positions(at, data.input_shape)
        return [part[where] for part in (to_objects(columns, data.shape[0]), *stds)]

    def _outlier_probabilities(self, query: Query) -> Array:
        found = super()._outlier_probabilities(query)
        if not isinstance(query.observations, Encoded):
            return found
        return mixed.worst_by_column(query.observations, found)

    def inverse_transform(self, X: MatrixLike) -> Array:
        """Put the gaps back where the indicators say, as ``SimpleImputer`` does.

        It needs ``add_indicator=True``. Only features that had gaps in `fit` have
        indicators, and features that were dropped as empty come back empty.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features_out)
            As `transform` returns it.

        Returns
        -------
        X_original : ndarray of shape (n_samples, n_features)
            With `missing_values` in the gaps.
        """
        check_is_fitted(self)
        if not self.add_indicator:
            raise ValueError(
                "inverse_transform needs add_indicator=True: without the indicators, "
                "nothing tells the filled entries from the observed ones."
            )
        if self._is_mixed:
            X = to_objects(read_columns(X), len(X))
        return with_gaps(X, self._kept, self._indicated, self.missing_values)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the output columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The input's names. By default those seen in `fit`, or "x0", "x1" and so on.

        Returns
        -------
        feature_names_out : ndarray of str objects
            The features that are kept, then "missingindicator_<name>" for indicators.
        """
        names = self._input_names(input_features)
        indicators = [f"missingindicator_{name}" for name in names[self._indicated]]
        return np.array([*names[self._kept], *indicators], dtype=object)
