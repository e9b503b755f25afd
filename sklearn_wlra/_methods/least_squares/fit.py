"""A fit with a numeric ``alpha``, from prepared data to a description of the model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._fitting.decomposition import Decomposition, from_axes, in_use
from ..._fitting.description import describe
from ..._fitting.diagnosis import has_too_few_entries, undetermined_gaps
from ..._fitting.outcome import Convergence, Description, Fit, Watcher
from ..._fitting.pilot import pilot_of
from ..._fitting.preparation import Prepared
from ..._model.standardised import Standardised
from ..._objective.problem import Point
from .closed_form import truncated_svd
from .early_stop import EarlyStop, may_stop_early
from .gap_check import incredible_gaps
from .model import LeastSquaresModel
from .principal_form import from_point
from .search.growth import grow_rank, has_surplus_rank
from .search.routes import fit_rank
from .search.starts import resized
from .start import first_start, search_of

# Of the SVDs that look for the last singular value to keep.
_FIRST_RANK, _RANK_GROWTH = 32, 4


def described(prepared: Prepared, decomposition: Decomposition) -> Description:
    return describe(prepared, decomposition, LeastSquaresModel)


def closed_form(prepared: Prepared) -> Decomposition:
    """Shrink the singular values by ``alpha``."""
    data, settings = prepared.data, prepared.settings
    form = prepared.scaling.form(settings.ridge, settings.missing_weight, settings.center)
    most = min(prepared.observations.shape)
    rank = settings.rank or min(most, _FIRST_RANK)
    while True:
        axes, sigma, rest = truncated_svd(data, rank, prepared.transposed)
        if settings.rank or rank == most or sigma[-1] <= form.alpha:
            break
        rank = min(most, _RANK_GROWTH * rank)
    shrunk = np.maximum(sigma - form.alpha, 0)
    error, kept = rest + np.square(sigma - shrunk).sum(), in_use(shrunk)
    return replace(
        from_axes(axes[:, kept], shrunk[kept], form, np.zeros(len(axes))),
        unexplained=error / prepared.summary.total_sample_weight,
        objective=error / 2 + form.alpha * shrunk.sum(),
    )


def fit_closed_form(prepared: Prepared, watch: Watcher) -> Fit:
    state, convert = closed_form(prepared), prepared.scaling.objective
    with watch(convert, partial(described, prepared)).stage("svd", 1) as report:
        report(state)
    history = np.array([convert(state.objective)])
    return Fit(described(prepared, state), Convergence(history, "closed_form", "svd"))


def _symptom(
    prepared: Prepared, decomposition: Decomposition, description: Description
) -> str | None:
    assert decomposition.solved is not None
    form, V = decomposition.form, decomposition.V
    return incredible_gaps(prepared, decomposition.solved, form, V, description.model)


def fit_iteratively(
    prepared: Prepared, watch: Watcher, previous: Standardised | None
) -> Fit:
    settings, convert = prepared.settings, prepared.scaling.objective
    problem, rank = prepared.problem(settings.ridge), settings.rank

    def snapshot(point: Point) -> Description:
        return described(prepared, from_point(prepared, problem, point))

    def warns(point: Point) -> bool:
        found = from_point(prepared, problem, point)
        return _symptom(prepared, found, described(prepared, found)) is not None

    search = search_of(prepared, watch(convert, snapshot))
    if previous is None and may_stop_early(prepared):
        search = replace(search, gap_test=EarlyStop(prepared, warns))
    init = first_start(prepared, problem, previous)
    if rank is None:
        result = grow_rank(problem, init, search)
    else:
        if not isinstance(init, str) and previous is not None:
            init = resized(problem, problem.at(init), rank)
        elif pilot := pilot_of(prepared):
            small = pilot.problem(settings.ridge)
            init = fit_rank(small, rank, init, search.on_sample()).state.factor
        result = fit_rank(problem, rank, init, search)
    decomposition = from_point(prepared, problem, result.state)
    surplus = settings.is_unpenalised and not prepared.summary.is_complete
    surplus = surplus and not has_too_few_entries(prepared)  # which is said instead
    surplus = surplus and has_surplus_rank(problem, result.state, search)
    description = described(prepared, decomposition)
    symptom = _symptom(prepared, decomposition, description)
    if result.stop_reason == "no_minimum":
        symptom = (
            "The fit has no minimum: it was stopped as their values grew without bound."
        )
    return Fit(
        description,
        Convergence.of(result, convert, decomposition.objective),
        list(undetermined_gaps(prepared, surplus, symptom)),
    )
