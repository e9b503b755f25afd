"""Imputation from a low-rank model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._data.frames.columns import Column
from .._data.observations import Observations
from .._data.schema import Encoded, Schema, check_missing_values, require_room_for_fills
from .._docs import shared_docs
from .._fitting.diagnosis import row_of_totals
from .._fitting.outcome import Fit, Method, Watcher
from .._fitting.preparation import Prepared
from .._fitting.settings import Settings
from .._methods.local.fit import obstacle, with_local_models
from .._methods.log_scale.fit import fit_on_best_scale
from .._methods.log_scale.model import LogScale
from .._methods.scatter.fit import fit_with_scatter
from .._methods.screening.fit import screened
from .._model.filling import Filling
from .._model.query import Query
from .._model.standardised import Standardised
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
from .base import BaseFactorisation, FitCall
from .bounds import UNBOUNDED, combined, given_bounds, natural_bounds
from .censoring import Censoring, CensoringMixin
from .draws import Draws
from .linear import LinearFit
from .related_rows import (
    Key,
    RowKeys,
    check_keys,
    in_order,
    row_keys_of,
    unnamed_keys,
    with_related_rows,
)
from .robust import RobustMixin


def _fit_screened(method: Method, prepared: Prepared, watch: Watcher) -> Fit:
    result = method(prepared, watch)
    model = screened(prepared, result.description.model, prepared.ranges)
    return result._replace(description=result.description.with_model(model))


@shared_docs
class WeightedLowRankImputer(CensoringMixin, RobustMixin, BaseFactorisation):
    """Fill missing entries from a low-rank model that tunes itself.

    By default the rank, the penalty and each feature's noise are learned from the data
    by variational Bayes. Features that span decades are modelled in logarithms, and local
    models follow clusters and curves where that helps. Gaps are taken to be missing at
    random, unless `censoring` says otherwise. Observed entries are returned bit for bit,
    and the output is always dense.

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
    missing_values : number, str, None, pd.NA or list of those, default=np.nan
        Values that mark an entry as missing. NaN always does. A column that is all numbers
        without them is numeric.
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
    $censoring
    time : bool, str or int, default=None
        Let rows that are close in time inform each other's fills, earlier and later ones
        alike. True takes the stamps from the index if it holds dates, periods or
        durations, and otherwise takes the rows as ordered and evenly spaced. A name or a
        position gives a column or an index level of numbers, dates or ISO text, which
        passes through unchanged. Needs ``alpha="auto"``. See :ref:`time_and_groups`.
    groups : str or int, default=None
        The column or index level that says which rows belong together, such as a patient
        or a station. The rows of a group in one call inform each other, and with `time`
        each group is a series. It has nothing to do with the groups of a splitter.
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

    References
    ----------
    A. Ilin and T. Raiko, "Practical approaches to principal component analysis in the
    presence of missing values", Journal of Machine Learning Research 11 (2010), 1957-2000.

    Z. Ghahramani and M. I. Jordan, "Supervised learning from incomplete data via an EM
    approach", Advances in Neural Information Processing Systems 6 (1994).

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

    _schema: Schema
    _draws = Draws()  # that of a model stored by an earlier release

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
        censoring: Censoring = None,
        time: Key = None,
        groups: Key = None,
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
        self.censoring = censoring
        self.time = time
        self.groups = groups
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
        self._check_censoring(settings)
        for name in ("add_indicator", "keep_empty_features", "sample_posterior"):
            check_choice(name, getattr(self, name), (True, False))
        check_missing_values(self.missing_values)
        check_keys(self.time, self.groups, settings.is_variational)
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
        """Tell the displays that the features are not the caller's columns."""
        return self._schema.is_mixed

    def _given_bounds(self) -> Array:
        return given_bounds(
            self.min_value, self.max_value, self._column_labels, self._schema.is_numeric
        )

    def _bounds(self) -> Array:
        given = self._given_bounds()[:, self._schema.feature_columns]
        return combined(given, self._natural_bounds)

    def _observe(
        self,
        X: MatrixLike,
        weights: MatrixLike,
        sample_weight: ArrayLike | None,
        is_training: bool = False,
    ) -> Observations:
        keys = RowKeys.of(self.time, self.groups, X) if is_training else self._row_keys
        read: Callable[..., Encoded] = (
            partial(
                Schema.learn,
                categorical_features=self.categorical_features,
                key_columns=keys.columns,
            )
            if is_training
            else self._schema.read
        )
        read = partial(
            read,
            weights=weights,
            sample_weight=sample_weight,
            missing_values=self.missing_values,
            unstored=self.unstored,
        )
        return keys.read(X, read)

    def _feature_labels(self) -> Array:
        return self._schema.feature_labels(
            super()._feature_labels(), self.encoded_feature_names_
        )

    def _fit(self, call: FitCall) -> Fit:
        prepared = call.prepare()
        notes = self._note_columns(prepared)
        is_number = self._schema.is_number
        prepared = self._with_limits(in_order(prepared), is_number)
        # A model of logarithms is no start for a fit in the caller's units.
        linear = LinearFit(None if isinstance(call.previous, LogScale) else call.previous)
        rough = self._robustly(self._within_limits(linear, prepared))
        whole = self._within_limits(partial(self._fit_rows, linear), prepared)
        whole = self._robustly(whole) if self.robust else partial(_fit_screened, whole)
        whole = partial(fit_with_scatter, whole, self._robustly)
        if call.settings.is_variational:
            self._draws = Draws.of_values(prepared, self._schema, self.sample_posterior)
            result = fit_on_best_scale(rough, whole, prepared, call.progress, is_number)
            self._natural_bounds = natural_bounds(prepared, result.description.model)
            self._draws = self._draws.with_maps(prepared, result.description.model)
        else:
            result = whole(prepared, call.progress)
        hints = unnamed_keys(call.observations, result.description.model)
        totals = row_of_totals(prepared, is_number)
        return result.after([*map(UserWarning, notes), *totals, *hints])

    def _note_columns(self, prepared: Prepared) -> list[str]:
        """Set what is known before the model is, and return any warnings."""
        data = cast(Encoded, prepared.observations)
        self._schema = schema = data.schema.selecting(
            data,
            prepared.summary.feature_counts,
            prepared.summary.n_samples,
            keep_empty_features=self.keep_empty_features,
            add_indicator=self.add_indicator,
        )
        self._row_keys = row_keys_of(data)
        self.is_categorical_ = schema.is_categorical
        self.encoded_feature_names_ = schema.feature_names(
            getattr(self, "feature_names_in_", None)
        )
        self._natural_bounds, self._draws, self.local_ = UNBOUNDED, Draws(), False
        self._given_bounds()
        return list(schema.training_notes(data, super()._feature_labels()))

    def _fit_rows(
        self,
        linear: LinearFit,
        prepared: Prepared,
        watch: Watcher,
        previous: Standardised | None = None,
    ) -> Fit:
        settings, insists = prepared.settings, self._insists_on_local
        reason = obstacle(prepared, insists)
        if insists and reason:
            raise ValueError(f"local=True cannot be met: {reason}.")
        result = linear(prepared, watch, previous)
        description = result.description
        is_untuned = settings.is_variational and settings.rank is None
        is_wanted = insists or (is_auto(self.local) and is_untuned)
        if is_wanted and reason:
            watch.say(f"no local models: {reason}")
        elif is_wanted and result.convergence.stop_reason != "callback":
            groups = self._schema.groups
            description = with_local_models(
                prepared, watch, description, prepared.ranges, groups, insists
            )
        if settings.is_variational and result.convergence.stop_reason != "callback":
            self._draws = self._draws.with_model(
                prepared, description.model, self._schema, self.sample_posterior
            )
        if self._row_keys.exist and result.convergence.stop_reason != "callback":
            description = with_related_rows(
                description, prepared, watch, self._row_keys, self._schema, is_wanted
            )
        return result._replace(description=description)

    def _check_output_size(self, X: MatrixLike) -> None:
        require_room_for_fills(
            X,
            missing_values=self.missing_values,
            unstored=self.unstored,
            keep_empty_features=self.keep_empty_features,
        )

    def _transform(self, query: Query, X: MatrixLike) -> Array:
        self._require_posterior(self._has_std)
        rng = generator(self.random_state) if self.sample_posterior else None
        schema, given = self._schema, self._given_bounds()
        bounds = given[:, schema.feature_columns]
        levels = self._draws.levels(schema.levels)
        if np.isfinite(given).any():
            levels = [own.within(*bounds) for own in levels]
        has_implied_zero, bounds = (
            np.isinf(bounds[0]),
            combined(bounds, self._natural_bounds),
        )
        kept, indicated = schema.filled_features
        filling = Filling(
            bounds, slice(None) if kept.all() else kept, indicated, levels, has_implied_zero
        )
        if rng is not None:
            model, filling = self._draws.for_table(query.model, filling, schema, rng)
            query = replace(query, model=model)
        filled = query.imputation(filling, kept.sum() + len(indicated))
        data, library = cast(Encoded, query.observations), self._frame_library()
        return schema.write_fills(
            data, filled, given, rng, X, library, self.get_feature_names_out
        )

    def _warn_of_rows(self, query: Query) -> None:
        super()._warn_of_rows(query)
        for note in self._schema.notes(cast(Encoded, query.observations)):
            warnings.warn(note, stacklevel=3)

    def _reconstructed(
        self, query: Query, at: Positions | None, with_std: bool
    ) -> list[Array | list[Column]]:
        schema, data = self._schema, cast(Encoded, query.observations)
        if at is not None and schema.groups is None:
            return super()._reconstructed(query, at, with_std)
        values = query.reconstruction(self._draws.levels(schema.reconstructed_levels))
        stds = query.deviations() if with_std else None
        return schema.write_reconstruction(data, values, stds, at)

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
        return self._schema.with_gaps(X, self.missing_values)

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
        return self._schema.output_names(names)
