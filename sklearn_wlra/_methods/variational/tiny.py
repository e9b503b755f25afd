"""One more component for a table with next to no degrees of freedom."""

from __future__ import annotations

from dataclasses import replace

from scipy.special import fdtrc

from ..._objective.descent import Budget, Silent
from ..._objective.problem import Point
from ..least_squares.search.stages import Search
from ..least_squares.search.starts import principal_factor, svd_start
from .posterior import BayesProblem, Posterior, strengths
from .starts import posterior_from
from .sweeps import FADED

_BUDGET = Budget(max_iter=100, tol=1e-9)
_FEW = 4  # degrees of freedom for each miscounted unknown
_TINY = 200  # entries; above this the miscounted unknowns do not matter
_SIGNIFICANCE = 0.1  # at 0.05, a line with 3% of noise through three points is missed


def from_least_squares(
    bayes: BayesProblem, state: Posterior, most: int, search: Search
) -> Posterior | None:
    """Return a state with one more component, if a tiny table clearly has it.

    Independent posteriors count ``k (k + 1)`` unknowns too many, because they do not see
    that the two factors can trade scales and shifts. With few residual degrees of freedom
    the noise then grows until the component is gone, even from an exact line. So an F-test
    on least-squares fits decides, and the noise is held at their unbiased estimate.
    """
    problem, n_entries = bayes.problem, bayes.counts.sum()
    if not 0 < n_entries <= _TINY or problem.form.row_offsets:
        return None
    rank = 1 + int((strengths(bayes, state)[0] > FADED).sum())
    offsets = problem.form.column_offsets
    fewer, freedom = (
        n_entries - k * bayes.n_rows - (bayes.active.sum() - k) * (k + offsets)
        for k in (rank - 1, rank)
    )
    if rank > most or not 0 < freedom <= min(_FEW * rank * (rank + 1), fewer - 1):
        return None
    quiet: Search[Point] = Search(search.solver, _BUDGET, Silent(), 1, search.rng)
    point = quiet.finish(problem, svd_start(problem, rank).factor).state
    simpler = problem.data.total
    if rank > 1:
        simpler = quiet.finish(problem, svd_start(problem, rank - 1).factor).state.objective
    variance = max(
        2 * point.objective / freedom, bayes.noise_floor * problem.data.total / n_entries
    )
    ratio = 2 * (simpler - point.objective) / (fewer - freedom) / variance
    if not fdtrc(fewer - freedom, freedom, ratio) < _SIGNIFICANCE:
        return None
    start = posterior_from(bayes, principal_factor(problem, point).factor)
    return replace(start, precision=bayes.active / variance, holds_noise=True)
