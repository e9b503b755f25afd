"""What ``robust=True`` adds to an estimator."""

from __future__ import annotations

from functools import partial
from typing import ClassVar

from .._data.schema import Encoded
from .._docs import shared_docs
from .._fitting.outcome import Method
from .._fitting.settings import Settings
from .._methods.robust.fit import fit_robustly
from .._methods.robust.model import Robust, outlier_probabilities
from .._model.query import Query
from .._parameters import check_choice
from .._typing import Array, MatrixLike
from .base import BaseLowRank, feature_groups


class RobustMixin(BaseLowRank):
    """Leaves the outliers out of an otherwise ordinary fit."""

    robust: bool
    _doc_entries: ClassVar = {
        "robust": """\
robust : bool, default=False
    Leave out the entries that the model cannot explain, in `fit` and in new rows. It
    needs ``alpha="auto"``. See `outlier_probability`.""",
        "outlier_fraction": """\
outlier_fraction_ : float
    With ``robust=True`` only: the learned share of outliers among the entries.""",
    }

    def _check_robust(self, settings: Settings) -> Settings:
        check_choice("robust", self.robust, (True, False))
        if self.robust and not settings.is_variational:
            raise ValueError(
                'robust=True needs alpha="auto": outliers are told by the noise that it '
                "learns."
            )
        return settings

    def _robustly(self, method: Method) -> Method:
        return partial(fit_robustly, method) if self.robust else method

    @property
    def _is_robust(self) -> bool:
        """Whether the fit was, whatever the parameter is now."""
        return self._model.find(Robust) is not None

    def _score(self, query: Query) -> float:
        if not self._is_robust:
            return super()._score(query)
        return query.log_density(feature_groups(query.observations))

    def _outlier_probabilities(self, query: Query) -> Array:
        return query.entrywise(outlier_probabilities, has_gaps=True)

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
            if not self._is_robust:
                raise ValueError(
                    "outlier_probability needs a model fitted with robust=True."
                )
            found, data = self._outlier_probabilities(query), query.observations
        return (
            data.schema.write_probabilities(data, found)
            if isinstance(data, Encoded)
            else found
        )
