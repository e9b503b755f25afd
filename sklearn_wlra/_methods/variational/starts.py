"""First posteriors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..least_squares.search.starts import svd_start, truncated, widened
from .posterior import BayesProblem, Posterior, initial_posterior

_FIRST_NOISE = 0.03  # of each column's variance


class Resume(NamedTuple):
    """The columns' means and the noise of an earlier variational fit."""

    factor: Array
    precision: Array


def posterior_from(bayes: BayesProblem, factor: Array) -> Posterior:
    """Turn a balanced factor into one for scores of unit variance."""
    rank, active = bayes.problem.rank(factor), bayes.active
    factor = factor.copy()
    factor[:, :rank] *= np.linalg.norm(factor[:, :rank], axis=0) / bayes.n_rows**0.5
    precision = np.zeros(len(factor))
    precision[active] = 1 / (_FIRST_NOISE * bayes.mean_weights * bayes.sizes**2)
    return initial_posterior(bayes, factor, precision)


def resumed(bayes: BayesProblem, resume: Resume, rank: int) -> Posterior:
    """Continue an earlier fit, with fresh components to make up the rank."""
    problem, (factor, precision) = bayes.problem, resume
    known = problem.rank(factor)
    factor = factor.copy()
    factor[:, :known] = factor[:, np.argsort(-np.square(factor[:, :known]).sum(axis=0))]
    fresh = posterior_from(bayes, svd_start(problem, rank).factor).factor[:, known:rank]
    factor = widened(problem, truncated(problem, factor, rank), fresh)
    return initial_posterior(bayes, factor, precision)


def carried_over(bayes: BayesProblem, sample: BayesProblem, state: Posterior) -> Posterior:
    """Start from the fit to a sample, in which a column may have been constant."""
    precision, new = state.precision.copy(), bayes.active & ~sample.active
    precision[new] = bayes.counts[new] / bayes.squares[new]
    shrinkage = sample.n_rows / bayes.n_rows
    return replace(
        state,
        precision=precision,
        covariance=state.covariance * shrinkage,
        noise=None,
        objective=np.inf,
    )
