"""What ``censoring``, and limits that are written as text, add to an estimator."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._data.observations import Observations
from .._data.rewriting import Rewrite
from .._fitting.outcome import Method, Resumable
from .._fitting.preparation import Prepared
from .._fitting.settings import Settings
from .._methods.censored.evidence import shows_dropout
from .._methods.censored.fit import fit_censored, rough_fit
from .._methods.censored.marking import marking
from .._methods.censored.model import Censored
from .._model.standardised import Standardised
from .._parameters import check_choice
from .._typing import Array, MatrixLike
from .base import BaseLowRank
from .bounds import UNBOUNDED

Censoring = Literal["left", "dropout"] | None

_NEEDS_NOISE = (
    'X has cells such as "<0.01", and filling those needs alpha="auto", which learns how '
    "far beyond its limit a value is likely to lie."
)


class CensoringMixin(BaseLowRank):
    """Gives gaps the limits that they are known to lie within."""

    censoring: Censoring
    # For each feature: infinite where gaps are ordinary. None if all are.
    _detection_limits: Array | None
    _limits_are_soft: bool
    _doc_entries: ClassVar = {
        "censoring": """\
censoring : {None, "left", "dropout"}, default=None
    Why values are missing. None: not because of their own value. "left": each gap in a
    numeric feature lies below its detection limit, which is the least value seen in
    `fit`, or the imputer's `max_value` where that is finite. "dropout": low values are
    more often missing, by a curve that is learned, and others are lost at random. If the
    gaps show no sign of that, the fit is that of None."""
    }

    def _check_censoring(self, settings: Settings) -> Settings:
        if self.censoring is None:
            return settings
        check_choice("censoring", self.censoring, ("left", "dropout"), ", or None")
        if not settings.is_variational:
            raise ValueError(
                f'censoring={self.censoring!r} needs alpha="auto", which learns how far '
                "below its limit a value is likely to lie."
            )
        if settings.unstored == "zero":
            raise ValueError(
                f'censoring={self.censoring!r} cannot go with unstored="zero". If zeros '
                'stand for values that were not detected, use unstored="missing".'
            )
        return settings

    def _bounds(self) -> Array:
        """Return the least and the greatest value of each feature's fills."""
        return UNBOUNDED

    def _with_limits(self, prepared: Prepared, is_number: Array | bool = True) -> Prepared:
        """Learn the detection limits, and give them to the training gaps."""
        observations, written = prepared.observations, prepared.observations.table.limits
        self._detection_limits, self._limits_are_soft = None, self.censoring == "dropout"
        if written is not None and not prepared.settings.is_variational:
            raise ValueError(_NEEDS_NOISE)
        if self.censoring is not None:
            limits, given = prepared.ranges.lowest, self._bounds()[1]
            is_limited = is_number & np.isfinite(limits)
            if written is not None:  # such a column spells out what is beyond a limit
                is_limited &= ~np.isfinite(written).any(axis=(0, 1))
            if not self._limits_are_soft:
                limits = np.where(np.isfinite(given), given, limits)
            if not self._limits_are_soft or shows_dropout(
                prepared, rough_fit(prepared), is_limited
            ):
                self._detection_limits = np.where(is_limited, limits, np.inf)
        if (rewrite := self._marking(observations)) is None:
            return prepared
        return replace(
            prepared, observations=observations.rewritten(rewrite, prepared.pool)
        )

    @property
    def _is_soft(self) -> Array | None:
        """Which features have a dropout curve, if any have."""
        if self._detection_limits is None or not self._limits_are_soft:
            return None
        return np.isfinite(self._detection_limits)

    def _marking(self, observations: Observations) -> Rewrite | None:
        limits, bounds = self._detection_limits, self._bounds()
        if limits is None and observations.table.limits is None:
            return None
        if self._is_soft is not None:  # those limits are only where their curves start
            bounds = np.where(self._is_soft, UNBOUNDED, bounds)
        return marking(
            np.full(observations.shape[1], np.inf) if limits is None else limits, bounds
        )

    def _within_limits(self, method: Resumable, prepared: Prepared) -> Method:
        if self._marking(prepared.observations) is None:
            return method
        return partial(fit_censored, method, is_soft=self._is_soft)

    def _observe_new(
        self, X: MatrixLike, weights: MatrixLike, sample_weight: ArrayLike | None = None
    ) -> Observations:
        observations = super()._observe_new(X, weights, sample_weight)
        rewrite = self._marking(observations)
        return observations if rewrite is None else observations.lazily(rewrite)

    def _model_for(self, observations: Observations) -> Standardised:
        """New rows may have limits written in them, though the training rows had none."""
        if observations.table.limits is None or self._model.find(Censored) is not None:
            return self._model
        if not self._has_std:
            raise ValueError(_NEEDS_NOISE)
        return self._model.wrapped(Censored.around)
