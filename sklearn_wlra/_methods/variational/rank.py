"""Changes of rank that sweeps alone would not make.

A few components can linger by imitating noise, so the fit is tried without all those below
a gap in the spectrum. Components weaker than the starting noise are lost in the first
sweep, so they are looked for in the residuals. The constants are set by the "imputation"
and "selection" benchmarks.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from itertools import islice

import numpy as np

from ..._objective.spectrum import leading_singular
from ..least_squares.search.starts import widened
from .leave_one_out import predictive_errors
from .posterior import (
    BayesProblem,
    Posterior,
    expectations_of,
    initial_posterior,
    restricted,
    white_basis,
)
from .rows import whitened_residuals
from .sweeps import variational_iterations

_LEAST_GAP = 1.3  # between the variances of two components
_GAPS_TRIED = 4
_TRIAL_SWEEPS = 30
_HORIZON = 10  # a trial is given up if this many sweeps like its last would not catch up
# The ELBO alone favours too few components for prediction, so a simpler fit must also
# predict as well, within the accuracy of the estimate.
_ERROR_MARGIN = 1.02
_FEWEST_NEW = 8  # components looked for in the residuals; otherwise the rank may double
_ABOVE_EDGE = 1.1  # of the largest singular value that pure noise would have
_NOISE_DROP = 10  # new components start under less noise, as the first ones did
_LEAST_GAIN = 0.01  # for each entry, so that regrowth does not undo a loose stop


def _error(bayes: BayesProblem, state: Posterior) -> float:
    """Estimate the error at new entries, relative to the size of each column."""
    expected = expectations_of(bayes.problem, state)
    errors = bayes.problem.data.rows.sum(predictive_errors, expected)[bayes.active]
    return float((errors / (bayes.mean_weights * bayes.sizes**2)).sum())


def simplified(bayes: BayesProblem, state: Posterior) -> Posterior | None:
    """Return a better state without the components below some gap, if there is one."""
    problem, active = bayes.problem, bayes.active
    if not active.any():
        return None
    basis = white_basis(problem, state)
    A = state.factor[active, : len(basis)] @ basis
    _, sigma, rotation = np.linalg.svd(A / bayes.sizes[:, None], full_matrices=False)
    # Shrinkage spreads out the weakest components, so gaps are measured above the noise.
    noise = np.mean(1 / (state.precision[active] * bayes.mean_weights * bayes.sizes**2))
    variances = sigma**2 + noise * (1 + np.sqrt(len(A) / bayes.n_rows)) ** 2
    gaps = variances[:-1] / variances[1:]
    too_few, error = 0, cache(partial(_error, bayes, state))
    for rank in np.argsort(-gaps, kind="stable")[:_GAPS_TRIED] + 1:
        if gaps[rank - 1] < _LEAST_GAP or rank < too_few:
            continue
        trial = restricted(problem, state, basis @ rotation[:rank].T)
        # What the dropped components explained becomes noise.
        lost = np.square(A @ rotation[rank:].T).sum(axis=1) * bayes.mean_weights
        precision = state.precision.copy()
        precision[active] /= 1 + precision[active] * lost
        previous = np.inf
        trial = replace(trial, precision=precision, objective=previous)
        iterations = variational_iterations(bayes, trial, True)
        for left, iterate in zip(range(_TRIAL_SWEEPS, 0, -1), iterations, strict=False):
            trial = iterate.state
            deficit = trial.objective - state.objective
            if deficit < 0:
                if _error(bayes, trial) <= _ERROR_MARGIN * error():
                    return trial
                break
            if deficit > min(left, _HORIZON) * (previous - trial.objective):
                break
            previous = trial.objective
        too_few = rank
    return None


def regrown(bayes: BayesProblem, state: Posterior, most: int) -> Posterior | None:
    """Return a better state with the components that stand out of the residuals."""
    problem, active = bayes.problem, bayes.active
    state = restricted(problem, state, white_basis(problem, state))
    rank, n_entries = problem.rank(state.factor), bayes.counts.sum()
    room = min(most - rank, max(_FEWEST_NEW, rank))
    if room <= 0 or not active.any():
        return None
    residuals = problem.data.rows.map(whitened_residuals, expectations_of(problem, state))
    vectors, sigma = leading_singular(problem.data, residuals, room, passes=3)
    edge = np.sqrt(n_entries / active.sum()) + np.sqrt(n_entries / bayes.n_rows)
    count = np.count_nonzero(sigma > _ABOVE_EDGE * edge)
    if not count:
        return None
    density = bayes.counts[active] / bayes.n_rows
    weights = state.precision[active] * bayes.mean_weights
    columns = np.zeros((len(active), count))
    columns[active] = (vectors * sigma)[active, :count] / np.sqrt(bayes.n_rows)
    columns[active] /= (np.sqrt(weights) * np.maximum(density, density.mean()))[:, None]
    factor = widened(problem, state.factor, columns)
    start = initial_posterior(bayes, factor, state.precision * _NOISE_DROP)
    least_gain = _LEAST_GAIN * n_entries
    for iterate in islice(variational_iterations(bayes, start, True), _TRIAL_SWEEPS):
        trial = iterate.state
        if problem.rank(trial.factor) <= rank:
            break
        if trial.objective < state.objective - least_gain:
            return trial
    return None
