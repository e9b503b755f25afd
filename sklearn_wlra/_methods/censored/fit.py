"""Rounds of making pseudo-observations and fitting them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._fitting.outcome import Description, Fit, Resumable, Translated, Watcher, unwatched
from ..._fitting.preparation import Prepared
from ..._model.protocol import Conditional
from ..._model.query import Query
from ..._model.standardised import Standardised
from ..._typing import Array
from ..variational.fit import fit_by_bound, solve_by_bound
from ..variational.stages import FIRST_RANK
from .dropout import first_curve, improved_curve
from .evidence import sampled_cells
from .model import Censored, Curve, WithIntervals
from .moments import tail_spread
from .pseudo_observations import pseudo_observed

_ROUNDS, _DROPOUT_ROUNDS = 2, 5
_LOOSE_TOL = 1e-2


def fit_censored(
    method: Resumable, prepared: Prepared, watch: Watcher, is_soft: Array | None = None
) -> Fit:
    """Run ``method`` on pseudo-observations. Features that are soft learn a curve."""
    # A pseudo-observation's weight is relative to the noise. So each fit goes on from the
    # last, and the first is a full one, which settles how much of the variance is noise.
    model = solve_by_bound(prepared, unwatched, None, FIRST_RANK).fit().description.model
    curve, n_rounds = Curve.sharp(prepared.observations.shape[1]), _ROUNDS
    if is_soft is not None:
        curve, n_rounds = first_curve(is_soft), _DROPOUT_ROUNDS
    for number in range(n_rounds + 1):
        current = model.wrapped(partial(Censored, curve=curve))
        rows = Query(current, prepared.observations, prepared.pool).conditionals().persist()
        pseudo = pseudo_observed(prepared, current, rows)
        if number == n_rounds:
            break
        watch.say(f"round {number + 1} of pseudo-observations for the censored gaps")
        model = rough_fit(pseudo, model)
        if is_soft is not None:
            cells = sampled_cells(prepared, current.units, rows, is_soft)
            curve = improved_curve(curve, *cells, may_be_random=number == n_rounds - 1)
    wrap = partial(
        Censored, curve=curve, tail_spread=tail_spread(*rows.sum(_residual_sums))
    )

    def described(inner: Description) -> Description:
        units = replace(
            inner.model.units, weight_factor=prepared.scaling.units.weight_factor
        )
        return inner.with_model(replace(inner.model, units=units).wrapped(wrap))

    result = method(pseudo, Translated(watch, described), previous=model)
    return result._replace(description=described(result.description))


def rough_fit(prepared: Prepared, previous: Standardised | None = None) -> Standardised:
    loose = prepared.varied(tol=_LOOSE_TOL, n_init=1)
    return fit_by_bound(loose, unwatched, previous, roughly=True).description.model


def _residual_sums(conditional: Conditional) -> Array:
    found = conditional.find(WithIntervals)
    sizes = np.abs(found.sites.residuals)
    copies = found.entries.by_row(conditional.block.intercept**2)
    return np.array([copies.sum(), copies @ sizes, copies @ sizes**2])
