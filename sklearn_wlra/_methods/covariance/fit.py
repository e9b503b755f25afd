"""The untuned fit: low rank, with a full covariance where that is cheaper or says more."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._blocks.block import DENSE_ENTRIES
from ..._blocks.summary import Summary
from ..._blocks.units import standardise
from ..._fitting.decomposition import Decomposition
from ..._fitting.description import describe
from ..._fitting.outcome import Convergence, Description, Fit, Watcher
from ..._fitting.preparation import Prepared
from ..._floats import TRAINING_LIMIT
from ..._model.standardised import Standardised
from ..._objective.descent import Iterate, Iterations, Monitor, descend
from ..._typing import Array
from ..variational.fit import Solution, noise_attribute, solve_by_bound
from ..variational.posterior import BayesProblem, marginal_factors, with_components
from ..variational.stages import FIRST_RANK
from .em import Moments, expected_moments, sample_moments
from .model import CovarianceModel
from .pairs import correlated_pairs
from .rows import Gaussian
from .spectrum import factors_of, with_ridge

_HIGH_RANK = 24  # a low-rank fit that keeps so many of its first components may lack some
_CLIMBED_RANK = 96  # about where a fit ends if the spectrum falls slowly
_ROWS_PER_FEATURE = 1.5  # that see a typical pair; with fewer, low rank predicts better
_LOOSER = 5  # than the sweeps' tolerance: an estimate is a step ahead of its objective
_ELEMENT_COST = 100  # of moving an element of a row's matrix, in multiplications


def _step_cost(summary: Summary) -> float:
    size = len(summary.feature_counts)
    gaps = size - np.arange(size + 1.0)
    of_row = 4 * size**2 + gaps**2 * (gaps + _ELEMENT_COST)
    return summary.row_lengths @ of_row + 10.0 * size**3


def _sweep_cost(summary: Summary, rank: float) -> float:
    entries = np.arange(len(summary.row_lengths))
    return summary.row_lengths @ (2 * entries + rank + _ELEMENT_COST) * rank**2


def _is_affordable(prepared: Prepared, rank: float) -> bool:
    """Tell whether an E step costs less than a sweep at this rank.

    With error bars every entry is unknown, and sample offsets are no covariance.
    """
    summary = prepared.summary
    is_plain = not prepared.scaling.weighted and prepared.settings.center != "both"
    return is_plain and _step_cost(summary) <= _sweep_cost(summary, rank)


def _suits_covariance(prepared: Prepared) -> bool:
    summary, size = prepared.summary, prepared.observations.shape[1]
    density = summary.n_observed / summary.n_samples / size
    return (
        prepared.settings.rank is None
        and size > FIRST_RANK
        and summary.total_sample_weight * density**2 >= _ROWS_PER_FEATURE * size
        and _is_affordable(prepared, min(_CLIMBED_RANK, size))
    )


def fit_untuned(prepared: Prepared, watch: Watcher, previous: Standardised | None) -> Fit:
    may_be_full = _suits_covariance(prepared)
    factors = solve_by_bound(prepared, watch, previous, FIRST_RANK if may_be_full else None)
    if not factors.result.converged:
        return factors.fit()
    if may_be_full and factors.rank >= _HIGH_RANK:
        watch.say(f"{factors.rank} components remain, so a full covariance is fitted")
        full, rank = _fit_covariance(factors, watch)
        if rank is None or full.convergence.stop_reason == "callback":
            return full
        watch.say(f"its spectrum has a gap after {rank} components, so low rank is better")
        if rank > factors.rank:
            return solve_by_bound(prepared, watch, full.description.model).fit()
    return _with_pairs(factors, watch).fit()


def _gaussian_of(factors: Solution) -> Gaussian:
    return Gaussian.of_factors(*marginal_factors(factors.bayes, factors.result.state))


def _with_pairs(factors: Solution, watch: Watcher) -> Solution:
    """Add components that join just two features. On real tables they gain up to 10%."""
    prepared, bayes, result = factors.prepared, factors.bayes, factors.result
    room = min(factors.most_rank, int(bayes.active.sum()) - 1) - factors.rank
    if room <= 0 or not _is_affordable(prepared, FIRST_RANK):
        return factors
    blocks, has_mean = factors.sample.problem.data.rows, bayes.problem.form.column_offsets
    pairs = correlated_pairs(blocks, _gaussian_of(factors), room, has_mean)
    if pairs is None:
        return factors
    watch.say(f"{pairs.loadings.shape[1]} more components join just two features each")
    state = with_components(bayes.problem, result.state, pairs.loadings, pairs.shift)
    # The uncertainty of the loadings counted as noise, so it shrinks with the noise.
    left = pairs.noise_share
    state = replace(
        state, precision=state.precision / left, covariance=state.covariance * left[:, None]
    )
    return replace(factors, result=replace(result, state=state))


@dataclass(frozen=True, eq=False)
class _Estimate:
    """The mean and the covariance after an M step. The objective is that before it."""

    gaussian: Gaussian
    objective: float = np.inf


def _maximised(bayes: BayesProblem, gaussian: Gaussian, moments: Moments) -> Gaussian:
    """Features that do not vary stay as they are."""
    mean, covariance = gaussian.mean, moments.scatter / moments.n_rows
    if bayes.problem.form.column_offsets:
        mean, covariance = sample_moments(gaussian, moments)
    at, whole = np.ix_(bayes.active, bayes.active), gaussian.covariance.copy()
    floor = np.diag(bayes.noise_floor * bayes.sizes**2)
    whole[at] = with_ridge(covariance[at] + floor, moments.n_rows)
    return Gaussian(mean * bayes.active, whole, gaussian.noise)


def _em_iterations(factors: Solution, state: _Estimate) -> Iterations[_Estimate]:
    prepared, bayes = factors.prepared, factors.bayes
    observations, units = prepared.observations, prepared.solver_units
    # Blocks larger than those of the sweeps have more rows with the same number of gaps.
    blocks = observations.blocks(prepared.pool, most_rows=DENSE_ENTRIES // len(units.shift))
    blocks = blocks.map(standardise, units, observations.is_weighted, TRAINING_LIMIT)
    while True:
        moments = blocks.sum(expected_moments, state.gaussian)
        if not moments.objective < state.objective:  # the ridge outweighs what is left
            return "no_descent"
        state = _Estimate(_maximised(bayes, state.gaussian, moments), moments.objective)
        yield Iterate(state, "variational")


def _fit_covariance(factors: Solution, watch: Watcher) -> tuple[Fit, int | None]:
    """Go on from a low-rank fit. Also return the rank, if the spectrum shows one."""
    prepared, bayes = factors.prepared, factors.bayes
    start, budget = _Estimate(_gaussian_of(factors)), prepared.settings.budget(0)
    monitor: Monitor[_Estimate] = watch(
        factors.convert, lambda state: _described(factors, state.gaussian)[0]
    )
    result = descend(
        _em_iterations(factors, start),
        Iterate(start, "variational"),
        budget._replace(tol=_LOOSER * budget.tol),
        monitor.stage("covariance", budget.max_iter),
        rounding=lambda size: 0.0,
        scale=bayes.counts.sum(),
    )
    description, rank = _described(factors, result.state.gaussian)
    convergence = Convergence.of(result, factors.convert)
    return Fit(description, convergence, factors.warnings), rank


def _described(factors: Solution, gaussian: Gaussian) -> tuple[Description, int | None]:
    prepared, bayes, active = factors.prepared, factors.bayes, factors.bayes.active
    covariance = gaussian.covariance[np.ix_(active, active)]
    found = factors_of(covariance, bayes.n_rows, _HIGH_RANK)
    A: Array = np.zeros((len(active), found.loadings.shape[1]))
    A[active] = found.loadings
    axes, sigma, _ = np.linalg.svd(A, full_matrices=False)
    decomposition = Decomposition(
        axes * active[:, None],
        sigma * np.sqrt(bayes.n_rows),
        replace(bayes.problem.form, alpha=1.0),
        A,
        gaussian.mean,
        A.T @ axes,
        float(found.noise.sum()),
    )
    # Constant and rarely seen features keep what the low-rank fit says of them.
    low_rank = factors.base
    precision = low_rank.noise_precision.copy()
    precision[active] = 1 / found.noise
    make_base = partial(
        CovarianceModel,
        noise_precision=precision,
        typical_weights=low_rank.typical_weights,
        inflation=low_rank.inflation,
        counts=prepared.summary.statistics.mass,
    )
    model, attributes = describe(prepared, decomposition, make_base)
    description = Description(model, attributes | noise_attribute(prepared, precision))
    return description, len(sigma) if found.ends_at_gap else None
