"""A non-negative fit, from prepared data to a description of the model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._fitting.description import published, standardised
from ..._fitting.outcome import Convergence, Description, Fit, Watcher
from ..._fitting.pilot import pilot_of
from ..._fitting.preparation import Prepared
from ..._fitting.settings import Settings
from ..._floats import share
from ..._model.linear import linear_base
from ..._model.standardised import Standardised
from ..._objective.form import Form
from ..._typing import Array
from ..least_squares.gap_check import incredible_gaps
from ..least_squares.search.stages import Init
from ..least_squares.start import search_of
from .advice import warnings_for
from .model import NonNegativeModel
from .rows import solve_rows
from .search import fit_non_negative
from .starts import widened
from .sweeps import Factor, NonNegativeProblem


class NonNegativeSettings(Settings):
    rank_is_limited = False
    short_row_fate = "."
    undetermined_advice = "Raise alpha, or lower n_components."

    @property
    def is_least_squares(self) -> bool:
        return False


def _task(prepared: Prepared, fixed: Array, threshold: float) -> NonNegativeProblem:
    scaling = prepared.scaling
    A = fixed.T * prepared.stretch[:, None] / np.sqrt(scaling.unit)
    error_bar = scaling.unit * np.exp(scaling.log_weight_unit / 2)
    if threshold < np.inf:  # the error bar may be infinite too
        threshold = float(threshold / error_bar)
    return NonNegativeProblem(prepared.problem(prepared.settings.ridge), A, threshold)


def _start(
    prepared: Prepared, task: NonNegativeProblem, previous: Standardised | None
) -> Init:
    init = prepared.settings.init
    if previous is not None:
        directions = linear_base(previous).V[:, task.n_fixed : -1]
    elif isinstance(init, str):
        return init
    else:
        directions = np.asarray(init, float).T[:, task.n_fixed :]
    directions = directions[:, directions.any(axis=0)] * prepared.stretch[:, None]
    if previous is not None and linear_base(previous).form.alpha > 0:
        return np.hstack(
            [task.fixed, directions * np.sqrt(previous.unit / prepared.scaling.unit)]
        )
    return widened(task, task.fixed, directions) if directions.size else task.fixed


def _describe(
    prepared: Prepared, task: NonNegativeProblem, fixed: Array, factor: Factor
) -> Description:
    scaling, alpha, n_fixed = prepared.scaling, task.problem.form.alpha, task.n_fixed
    A, totals = factor.A / prepared.stretch[:, None], factor.row_gram[-1, :-1]
    contributions = totals * A.sum(axis=0)
    order = np.r_[:n_fixed, n_fixed + np.argsort(-contributions[n_fixed:], kind="stable")]
    A, contributions = A[:, order], contributions[order]
    A[:, n_fixed:] *= contributions[n_fixed:] > 0
    sizes = np.full(len(order), np.sqrt(scaling.unit))
    if alpha == 0:
        sizes[n_fixed:] = share(np.ones(1), A[:, n_fixed:].sum(axis=0))
    V, to_scores = np.pad(A, ((0, 0), (0, 1))), np.diag(share(np.ones(1), sizes))
    base = NonNegativeModel(V, Form(float(alpha)), to_scores, task.threshold)
    components = {"components_": np.vstack([fixed, (A * sizes).T[n_fixed:]])}
    shares = {"_contributions": share(contributions, contributions.sum())}
    model = standardised(prepared, base, scaling.units)
    return Description(model, published(prepared, components) | shares)


def fit_sources(
    prepared: Prepared,
    watch: Watcher,
    fixed: Array,
    threshold: float,
    previous: Standardised | None,
) -> Fit:
    """``fixed`` is (n_fixed, n_features), and ``threshold`` is in error bars."""
    task, rank = _task(prepared, fixed, threshold), int(prepared.settings.n_components)
    convert = prepared.scaling.objective

    def snapshot(factor: Factor) -> Description:
        return _describe(prepared, task, fixed, factor)

    search = search_of(prepared, watch(convert, snapshot))
    init = _start(prepared, task, previous)
    if previous is None and (pilot := pilot_of(prepared)):
        init = fit_non_negative(
            _task(pilot, fixed, threshold), rank, init, search.on_sample()
        ).state.A
    result = fit_non_negative(task, rank, init, search)
    description, symptom = snapshot(result.state), None
    if not prepared.summary.is_complete:
        base = linear_base(description.model)
        solved = prepared.samples.map(solve_rows, base.form, base.V, task.threshold)
        symptom = incredible_gaps(prepared, solved, base.form, base.V, description.model)
    if symptom and result.stop_reason == "ascent" and task.problem.form.alpha == 0:
        # An exact sweep rises only by rounding, once a component has run off in the gaps.
        result = replace(result, stop_reason="no_minimum")
    warnings = list(warnings_for(prepared, symptom))
    return Fit(description, Convergence.of(result, convert), warnings)
