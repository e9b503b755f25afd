"""The stages of a variational fit.

It starts with many components and little noise, since much noise would kill real
components for good. Automatic relevance determination prunes those that cannot stand out
of the noise. If none goes, and the entries can support more, the fit starts again higher.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._fitting.preparation import Prepared
from ..._kernels.packed import packed_size
from ..._memory import fits, require
from ..._objective.descent import Budget, Iterate, Result, Silent, descend
from ...solvers import ALS
from ..least_squares.search.stages import Attempt, Init, Search, best_of, first_factor
from .bands import can_afford, least_squares_start, local_rank
from .posterior import BayesProblem, Posterior
from .rank import regrown, simplified
from .starts import Resume, posterior_from, resumed
from .sweeps import variational_iterations
from .tiny import from_least_squares

FIRST_RANK = 32  # a sweep costs its square for each entry
_MOST_RANK = 128
# Wide data start lower, since each feature holds a covariance. The rank grows if it must.
_SMALL_BYTES, _BYTES_PER_ENTRY, _LEAST_FIRST_RANK = 2**28, 128, 8
_SUPPORTED_SHARE = 0.8  # of the entries in a typical row or column
_COPIES = 12  # of the columns' covariances, in the states and sums that a sweep holds
# For each entry. The floors on variances, and on the pooling of the noise, move with the
# state, so a sweep can rise by more than the arithmetic alone would explain.
_ROUNDING = 1e-3
_SURVEY = Budget(max_iter=10, tol=1e-3)  # shows the noise, and the rank that a row uses
_RANKS_TRIED = 4  # by variable projection
_FEW_ENTRIES = 3  # of a feature, for each of its unknowns


def _covariance_bytes(bayes: BayesProblem, rank: int) -> float:
    """Bound the memory of the states and sums that a sweep holds at once."""
    return _COPIES * 8.0 * len(bayes.counts) * packed_size(rank + 2)


def _supported_rank(bayes: BayesProblem) -> int:
    """The entries of a typical row or column cannot support more than their number."""
    entries = bayes.counts.sum() / max(bayes.n_rows, bayes.active.sum())
    return max(1, int(np.ceil(_SUPPORTED_SHARE * entries)))


def _run(
    bayes: BayesProblem, state: Posterior, search: Search[Posterior]
) -> Result[Posterior]:
    accelerate = not isinstance(search.solver, ALS) or search.solver.accelerate
    name = f"rank {bayes.problem.rank(state.factor)}"
    return descend(
        variational_iterations(bayes, state, accelerate),
        Iterate(state, "variational"),
        search.budget,
        search.monitor.stage(name, search.budget.max_iter),
        rounding=lambda size: _ROUNDING * size,
        scale=bayes.counts.sum() or 1.0,
    )


def _start(
    bayes: BayesProblem, rank: int, init: Init | Resume, search: Search
) -> Posterior:
    if isinstance(init, Resume):
        return resumed(bayes, init, rank)
    return posterior_from(bayes, first_factor(bayes.problem, rank, init, search))


def _fit_from(
    bayes: BayesProblem,
    rank: int,
    most: int,
    init: Init | Resume,
    search: Search[Posterior],
) -> Result[Posterior]:
    problem, remark = bayes.problem, search.monitor.remark

    def rank_of(result: Result[Posterior]) -> int:
        return problem.rank(result.state.factor)

    start = _start(bayes, rank, init, search)
    rank, result = problem.rank(start.factor), _run(bayes, start, search)
    # Unequal weights make further minima, which a start at a higher rank can avoid.
    is_full = rank >= _supported_rank(bayes) and not problem.data.is_weighted
    may_regrow = is_enough = rank_of(result) < rank or is_full
    # Finds components 100 times weaker than the first: 50 times less error on exact data.
    while (
        may_regrow and result.converged and (larger := regrown(bayes, result.state, most))
    ):
        remark("more components stand out of the residuals, and lower the objective")
        before, result = rank_of(result), _run(bayes, larger, search)
        may_regrow = rank_of(result) > before
    # Without this, noisy tables of known rank keep two components too many on average.
    while result.stop_reason != "callback" and (simpler := simplified(bayes, result.state)):
        remark("fewer components lower the objective, and predict as well")
        is_enough, result = True, _run(bayes, simpler, search)
    if not result.converged:
        return result
    # On a line through four or five points, the error is 2.5 times lower.
    if exact := from_least_squares(bayes, result.state, most, search):
        remark("least squares finds one more component in this tiny table")
        return _run(bayes, exact, search)
    if is_enough or rank >= most:
        return result
    # Above the first rank, growth from the residuals alone has up to 35% more error.
    remark("no component has faded, so this fit gives way to one of higher rank")
    higher = min(most, rank + max(2, rank // 2))
    return _fit_from(bayes, higher, most, init if isinstance(init, str) else "svd", search)


class Ranks(NamedTuple):
    first: int
    most: int
    is_short_of_memory: bool = False  # if so, more memory would raise the most


def ranks_for(bayes: BayesProblem, rank: int | None, ceiling: int | None = None) -> Ranks:
    """Plan for the ``rank`` that the user gave, or else for any up to a ``ceiling``."""
    if rank is not None:
        require(
            _covariance_bytes(bayes, rank),
            f'alpha="auto" with n_components={rank}',
            "Lower n_components, or give a numeric alpha.",
        )
        return Ranks(rank, rank)
    n_columns = bayes.active.sum()
    most = wanted = int(
        max(1, min(n_columns, np.ceil(bayes.n_rows), ceiling or _MOST_RANK))
    )
    while most > 1 and not fits(_covariance_bytes(bayes, most)):
        most = most * 3 // 4
    rank = min(_supported_rank(bayes), most, FIRST_RANK)
    room = max(_SMALL_BYTES, _BYTES_PER_ENTRY * bayes.problem.data.n_stored)
    while (
        n_columns > bayes.n_rows
        and rank > _LEAST_FIRST_RANK
        and _covariance_bytes(bayes, rank) > room
    ):
        rank -= 1
    return Ranks(rank, most, most < wanted)


def fit_roughly(
    bayes: BayesProblem, ranks: Ranks, init: Init | Resume, search: Search[Posterior]
) -> Result[Posterior]:
    """Make one run of sweeps, with no search for a better rank."""
    return _run(bayes, _start(bayes, ranks.first, init, search), search)


def fit_variational(
    bayes: BayesProblem, ranks: Ranks, init: Init | Resume, search: Search[Posterior]
) -> Result[Posterior]:
    """Fit with as many components as are relevant."""
    fit = partial(_fit_from, bayes, ranks.first, ranks.most)
    restart: Attempt[Posterior] = Attempt(lambda best: fit("random", search))
    return best_of(fit(init, search), [restart] * (search.n_init - 1), search.monitor)


def fit_bands(
    prepared: Prepared, bayes: BayesProblem, ranks: Ranks, search: Search[Posterior]
) -> Result[Posterior] | None:
    """Start from variable projection, unless that is too dear."""
    state = fit_roughly(
        bayes, ranks, "auto", replace(search, budget=_SURVEY, monitor=Silent())
    ).state
    rank, best, is_short = min(local_rank(bayes, state), ranks.most), None, False
    tried: set[int] = set()
    while rank not in tried and len(tried) < _RANKS_TRIED and can_afford(prepared, rank):
        tried.add(rank)
        search.monitor.remark(f"the gaps lie in bands: variable projection at rank {rank}")
        start = least_squares_start(prepared, bayes, rank, state.precision)
        result = _run(bayes, start, search)
        if best is not None and result.state.objective >= best.state.objective:
            break
        best, state = result, result.state
        if not result.converged:
            return best
        is_short = regrown(bayes, state, ranks.most) is not None
        # Features with few entries make the estimate too high.
        is_thin = np.median(bayes.counts[bayes.active]) < _FEW_ENTRIES * (rank + 1)
        lower = min(local_rank(bayes, state), max(1, rank - int(is_thin)))
        rank = min(rank + 1, ranks.most) if is_short else lower
    if best is None or not is_short:
        return best
    search.monitor.remark("no rank explains the bands, so plain sweeps are tried too")
    plain = Attempt(lambda best: fit_variational(bayes, ranks, "auto", search))
    return best_of(best, [plain], search.monitor)


def finish_variational(
    bayes: BayesProblem, start: Posterior, ranks: Ranks, search: Search[Posterior]
) -> Result[Posterior]:
    """Go on from a state whose rank is settled, unless further starts are asked for."""
    restart: Attempt[Posterior] = Attempt(
        lambda best: fit_variational(bayes, ranks, "random", replace(search, n_init=1))
    )
    # With a pilot, 40,000 rows take a fifth of the work, for the same error.
    return best_of(
        _run(bayes, start, search), [restart] * (search.n_init - 1), search.monitor
    )
