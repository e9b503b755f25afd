"""The two half-steps of a sweep, and their over-relaxed iteration."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._blocks.terms import NormalEquations
from ..._kernels.packed import packed_size, second_moments, submatrix, trace_weights, unpack
from ..._objective.descent import Iterate, Iterations
from ..._typing import Array
from .noise import held_noise, update_noise
from .posterior import (
    BayesProblem,
    Posterior,
    best_column_prior,
    divergence,
    expectations_of,
    restricted,
    strengths,
    with_separate_offset,
)
from .rows import ExpectedSums, expected_sums, solve_definite

# A strength from which no component recovers. Pruning below it halves the work of a fit.
FADED = 0.5
_PRUNING_PAUSE = 5  # sweeps to wait after a pruning that raised the objective
# Over-relaxation, set by the "imputation" benchmark. The boost grows while sweeps descend.
_BOOST_GROWTH, _FIRST_BOOST, _MOST_BOOST = 1.5, 0.5, 5.0
_FACTOR_BOOST = 0.3  # the factor takes this share of the noise's boost
_MOST_NOISE_RATIO = 3


class RowStep(NamedTuple):
    """What the rows' half-step hands to the columns'."""

    sums: ExpectedSums
    mean: Array  # (order,), and the covariance, of the rows' new prior
    covariance: Array
    divergence: float  # of all the rows from that prior


def update_rows(bayes: BayesProblem, state: Posterior) -> RowStep:
    """Infer every row, in one pass, and fit the rows' prior to the results."""
    problem, n_rows = bayes.problem, bayes.n_rows
    sums = problem.data.rows.sum(expected_sums, expectations_of(problem, state))
    moments = unpack(sums.row_moments)
    mean = moments[-1, :-1] / n_rows * problem.form.column_offsets
    centred = moments[:-1, :-1] - n_rows * np.outer(mean, mean)
    covariance = with_separate_offset(centred / n_rows, problem.rank(state.factor))
    cost = divergence(covariance, centred, n_rows, sums.log_determinants)
    return RowStep(sums, mean, covariance, cost)


def _column_regressions(
    bayes: BayesProblem, sums: ExpectedSums, rank: int
) -> tuple[NormalEquations, Array]:
    """Return each column's normal equations, and the sum of its squared targets."""
    form = bayes.problem.form
    width, unknowns = sums.targets.shape[1], form.column_unknowns(rank)
    squares, rhs, grams = bayes.squares, sums.targets[:, unknowns], sums.grams
    if form.row_offsets:  # they are known here, so they move to the data's side
        known = unpack(np.arange(packed_size(width)))[rank]
        squares = squares - 2 * sums.targets[:, rank] + grams[:, known[rank]]
        rhs = rhs - grams[:, known[unknowns]]
    if len(unknowns) < width:
        grams = grams.take(submatrix(width, unknowns), axis=1)
    return NormalEquations(grams, rhs), squares


def update_columns(bayes: BayesProblem, state: Posterior, rows: RowStep) -> Posterior:
    """Infer every column from the rows' sums, and fit their prior and their noise."""
    active, rank = bayes.active, bayes.problem.rank(state.factor)
    (grams, rhs), squares = _column_regressions(bayes, rows.sums, rank)
    tau, prior = state.precision[:, None], np.linalg.inv(state.column_prior)
    columns = solve_definite(tau * grams, tau * rhs, prior, inverses=True)
    factor, covariance = columns.x, columns.inverses
    covariance[~active] = 0
    moments = second_moments(factor, covariance)
    total = unpack(active @ moments)
    column_prior = best_column_prior(bayes, total)
    log_determinants = float(active @ columns.log_determinants)
    cost = divergence(column_prior, total, active.sum(), log_determinants)

    moments *= grams
    errors = squares - 2 * (factor * rhs).sum(axis=1) + moments @ trace_weights(len(prior))
    errors = (np.maximum(errors, 0) + bayes.noise_floor * bayes.squares)[active]
    if state.holds_noise:
        noise = held_noise(state.precision[active], bayes.counts[active], errors)
    else:
        noise = update_noise(state.noise, bayes.counts[active], errors, rank)
    precision = np.zeros(len(factor))
    precision[active] = noise.precision
    return Posterior(
        factor,
        covariance,
        precision,
        rows.mean,
        rows.covariance,
        column_prior,
        noise,
        rows.divergence + cost + noise.objective,
        state.holds_noise,
    )


def sweep(bayes: BayesProblem, state: Posterior) -> Posterior:
    return update_columns(bayes, state, update_rows(bayes, state))


def _over_relaxed(old: Posterior, new: Posterior, boost: float) -> Posterior:
    """Go further than a sweep did. The noise is what converges most slowly."""
    ratio = np.divide(
        new.precision, old.precision, np.ones(len(new.factor)), where=old.precision > 0
    )
    return replace(
        new,
        factor=new.factor + _FACTOR_BOOST * boost * (new.factor - old.factor),
        precision=new.precision
        * np.clip(ratio, 1 / _MOST_NOISE_RATIO, _MOST_NOISE_RATIO) ** boost,
    )


def variational_iterations(
    bayes: BayesProblem, state: Posterior, accelerate: bool
) -> Iterations[Posterior]:
    """Sweep from a bolder start where that descends, and from the last state if not."""
    problem, start, boost, pause = bayes.problem, state, 0.0, 0
    while True:
        pause, pruned = pause - 1, False
        if pause <= 0 and np.isfinite(state.objective):
            strength, basis = strengths(bayes, state)
            alive = max(1, int((strength > FADED).sum()))
            if pruned := alive < len(strength):
                start = restricted(problem, start, basis[:, :alive])
        trial = sweep(bayes, start)
        if trial.objective >= state.objective and start is not state:
            start, boost, pause = state, 0.0, _PRUNING_PAUSE * pruned
            trial = sweep(bayes, state)
        if not trial.objective < state.objective:
            if trial.objective != state.objective:
                yield Iterate(trial, "variational")
            return "no_descent"
        if accelerate and np.isfinite(state.objective):
            boost = min(_BOOST_GROWTH * boost + _FIRST_BOOST, _MOST_BOOST)
        state, start = trial, _over_relaxed(start, trial, boost) if boost else trial
        yield Iterate(state, "variational", conclusive=not pruned)
