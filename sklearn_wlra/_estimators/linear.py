"""The choice of a method for the base model."""

from __future__ import annotations

from .._fitting.diagnosis import misread_input
from .._fitting.outcome import Fit, Watcher
from .._fitting.preparation import Prepared
from .._methods.covariance.fit import fit_untuned
from .._methods.least_squares.fit import fit_closed_form, fit_iteratively
from .._model.standardised import Standardised


def fit_linear(
    prepared: Prepared, watch: Watcher, previous: Standardised | None = None
) -> Fit:
    """Fit, starting from ``previous`` if there is one."""
    if prepared.settings.is_variational:
        result = fit_untuned(prepared, watch, previous)
    elif prepared.has_closed_form:
        result = fit_closed_form(prepared, watch)
    else:
        result = fit_iteratively(prepared, watch, previous)
    return result.after(misread_input(prepared))


class LinearFit:
    """`fit_linear` for one call of ``fit``, whose choice of scale may ask twice."""

    def __init__(self, warm: Standardised | None) -> None:
        self.warm = warm
        self.first: tuple[Prepared, Fit] | None = None

    def __call__(
        self, prepared: Prepared, watch: Watcher, previous: Standardised | None = None
    ) -> Fit:
        if self.first is not None and self.first[0] is prepared:
            return self.first[1]
        if previous is None and prepared.settings.warm_start:
            previous = self.warm
        result = fit_linear(prepared, watch, previous)
        self.first = self.first or (prepared, result)
        return result
