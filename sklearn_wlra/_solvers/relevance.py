"""The variational fit: sweeps, with the rank chosen by relevance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from .descent import Iterate, Iterations, Result, descend
from .search import Search
from .starts import random_start, svd_start
from .variational import (
    Evidence,
    Posterior,
    initial_posterior,
    relevances,
    restricted,
    sweep,
)

OPT = dict(first_noise=1e-2, dead=1e-2, first_rank=16, most=64, relax=True)


def variational_iterations(
    evidence: Evidence, state: Posterior, accelerate: bool
) -> Iterations:
    problem = evidence.problem
    while True:
        trial = None
        if state.noise is not None:
            relevance, basis = relevances(problem, state)
            alive = max(1, np.count_nonzero(relevance > OPT["dead"]))
            if alive < len(relevance):
                trial = sweep(evidence, restricted(problem, state, basis[:, :alive]))
        if trial is None or trial.objective >= state.objective:
            trial = sweep(evidence, state)
        if trial.objective >= state.objective:
            return "no_descent"
        state = trial
        yield Iterate(state, "variational")


def start_from(evidence: Evidence, factor: Array) -> Posterior:
    """Start from a balanced factor, with little noise: much would kill components."""
    problem, counts = evidence.problem, evidence.counts
    rank = problem.rank(factor)
    factor = factor.copy()
    factor[:, :rank] *= np.linalg.norm(factor[:, :rank], axis=0) / np.sqrt(
        evidence.n_rows
    )
    variance = OPT["first_noise"] * evidence.squares / np.where(counts > 0, counts, 1)
    return initial_posterior(evidence, factor, 1 / np.where(counts > 0, variance, 1))


def fit_variational(
    evidence: Evidence, rank: int | None, init, search: Search
) -> Result:
    problem = evidence.problem
    most = (
        min(problem.data.n_columns, problem.data.n_rows, OPT["most"])
        if rank is None
        else rank
    )
    rank = min(most, OPT["first_rank"]) if rank is None else rank
    while True:
        state = start_from(evidence, svd_start(problem, rank)[0])
        result = descend(
            variational_iterations(evidence, state, True),
            Iterate(state, "variational"),
            search.budget,
            search.monitor.stage("fit", search.budget.max_iter),
            scale=evidence.counts.sum(),
        )
        if rank == most or problem.rank(result.state.factor) < rank:
            return result
        rank = min(most, 2 * rank)
