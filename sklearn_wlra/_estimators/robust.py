"""What ``robust=True`` adds to an estimator."""

from __future__ import annotations

from dataclasses import replace

from .._docs import shared_docs
from .._fitting.description import padded
from .._fitting.outcome import Description, Fit
from .._fitting.preparation import Prepared
from .._fitting.settings import Settings
from .._methods.robust.fit import without_outliers
from .._model.query import Query
from .._parameters import check_choice
from .._typing import Array, MatrixLike
from .base import BaseLowRank, FitCall


class RobustMixin(BaseLowRank):
    """Leaves the outliers out of an otherwise ordinary fit."""

    robust: bool

    def _check_robust(self, settings: Settings) -> Settings:
        check_choice("robust", self.robust, (True, False))
        if self.robust and not settings.is_variational:
            raise ValueError(
                'robust=True needs alpha="auto": outliers are told by the noise that it '
                "learns."
            )
        return settings

    def _fit_reviewed(self, prepared: Prepared, call: FitCall) -> Fit:
        if not self.robust:
            return self._fit_prepared(prepared, call)
        rest, outliers = without_outliers(prepared, call.progress.say)
        result = self._fit_prepared(rest, call)
        model = replace(result.description.model, outliers=outliers)
        rank = prepared.settings.rank
        used = max(1, int((result.description.singular_values > 0).sum()))
        if (
            rank is not None
            and used < rank
            and result.convergence.stop_reason != "callback"
        ):
            # Every rank that is too high then gives the same fit, and a search the lowest.
            call.progress.say(
                f"only {used} components are relevant, so it starts again with those"
            )
            lower = self._fit_reviewed(prepared.varied(n_components=used), call)
            return lower._replace(description=padded(lower.description, rank, prepared))
        return result._replace(description=replace(result.description, model=model))

    def _set_description(self, description: Description) -> None:
        super()._set_description(description)
        if outliers := description.model.outliers:
            self.outlier_fraction_ = outliers.law.fraction

    @shared_docs
    def outlier_probability(self, X: MatrixLike, *, weights: MatrixLike = None) -> Array:
        """Return the probability that each entry is an outlier. It needs ``robust=True``.

        Each row is judged on its own. Entries above a half are the ones that `transform`
        and `reconstruct` do not use.

        Parameters
        ----------
        $X
        $weights

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_features)
            NaN at the gaps. Lazy if ``X`` is a Dask array.
        """
        with self._query(X, weights) as query:
            if self._model.outliers is None:
                raise ValueError(
                    "outlier_probability needs a model fitted with robust=True."
                )
            return self._outlier_probabilities(query)

    def _outlier_probabilities(self, query: Query) -> Array:
        return query.outlier_probabilities()
