"""The stages that make up a start, and the best of several starts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol

import numpy as np

from ...._objective.descent import Budget, Monitor, Result, Silent, State
from ...._objective.problem import Point, Problem
from ...._solver_types import Solver
from ...._typing import Array, InitName
from .dispatch import minimise
from .starts import principal_factor, random_start, svd_start, truncated

_LOOSE = Budget(max_iter=100, tol=1e-4)  # a preliminary stage need only find the basin
_SAME_MINIMUM = 1e-7  # relative; a hundred times the default tolerance
_FALLS_TO_COME = 10  # the size of its last, for a start that was given up
_CLEARLY_BETTER = 1e-3  # of that margin, so that rounding does not decide between starts


class Route(NamedTuple):
    """Stages at ``extra`` more components, with ridges relative to some spectral norm."""

    extra: int
    ridges: tuple[float, ...]
    evict: int = 0  # drop the component that is this far up from the last one to be kept


Init = InitName | Array  # the name of a way to make a first factor, or that factor


@dataclass(frozen=True)
class Attempt(Generic[State]):
    """A further start."""

    run: Callable[[Result[State]], Result[State]]  # from the best result so far
    is_independent: bool = True  # of that result, so that their agreement counts


class GapTest(Protocol):
    """Tells whether a fit will end with the warning that its gaps are not determined."""

    def suspects(self, point: Point) -> bool:
        """Test cheaply, at a point under any ridge."""

    def confirms(self, point: Point) -> bool:
        """Tell whether a fit that ended at this point would warn."""


@dataclass(frozen=True)
class Search(Generic[State]):
    """What every stage of one fit shares."""

    solver: Solver
    budget: Budget
    monitor: Monitor[State]
    n_init: int
    rng: np.random.Generator
    gap_test: GapTest | None = None  # if the fit may stop early

    def finish(
        self: Search[Point],
        problem: Problem,
        factor: Array,
        rival: Result[Point] | None = None,
    ) -> Result[Point]:
        budget = self.budget
        if rival is not None:
            budget = budget._replace(rival=rival.state.objective)
        return minimise(problem, factor, self.solver, budget, self.monitor, "fit")

    def is_undetermined(self: Search[Point], result: Result[Point]) -> bool:
        if result.stop_reason == "undetermined":
            return True
        return self.gap_test is not None and self.gap_test.confirms(result.state)

    def _stopped(
        self: Search[Point], problem: Problem, factor: Array
    ) -> Result[Point] | None:
        """End the fit after one more iteration, if its gaps are then undetermined."""
        result = minimise(
            problem,
            factor,
            self.solver,
            self.budget._replace(max_iter=1),
            self.monitor,
            "fit",
        )
        if result.stop_reason != "max_iter" or not self.is_undetermined(result):
            return None
        return replace(result, stop_reason="undetermined")

    def on_sample(self) -> Search[State]:
        """Return the search for a sample of the rows, whose states mean nothing outside."""
        self.monitor.remark("finding a start on a sample of the rows")
        return replace(self, monitor=Silent(), n_init=1, gap_test=None)

    def explore(self: Search[Point], problem: Problem, factor: Array, stage: str) -> Point:
        return minimise(problem, factor, self.solver, _LOOSE, self.monitor, stage).state

    def follow(
        self: Search[Point],
        problem: Problem,
        factor: Array,
        rank: int,
        route: Route,
        size: float,
        rival: Result[Point] | None,
    ) -> Result[Point]:
        """Fit loosely under each ridge in turn, cut back to ``rank``, and finish."""
        stage = "overshoot" if problem.rank(factor) > rank else "continuation"
        ridges = {max(size * ridge, problem.form.alpha) for ridge in route.ridges}
        gap_test = self.gap_test if rival is None and stage == "continuation" else None
        for alpha in sorted(ridges, reverse=True):
            relaxed = Problem(problem.data, replace(problem.form, alpha=alpha))
            point = self.explore(relaxed, factor, stage)
            factor = principal_factor(relaxed, point).factor
            # The values in the gaps only grow as the ridge is lowered.
            is_suspect = gap_test is not None and gap_test.suspects(point)
            if is_suspect and (stopped := self._stopped(problem, factor)):
                return stopped
        if route.evict:
            factor = np.delete(factor, max(rank - route.evict, 0), axis=1)
        return self.finish(problem, truncated(problem, factor, rank), rival)


def _limit(result: Result) -> float:
    """Return about the objective that a start would have ended at."""
    if result.stop_reason == "abandoned" and len(result.history) > 1:
        return result.history[-1] - _FALLS_TO_COME * (
            result.history[-2] - result.history[-1]
        )
    return result.state.objective


def best_of(
    best: Result[State],
    attempts: Iterable[Attempt[State]],
    monitor: Monitor[State],
    negligible: float = 0.0,
    quorum: int = 2,
    by_majority: bool = True,
    is_final: Callable[[Result[State]], bool] = lambda result: False,
) -> Result[State]:
    """Try further starts, and keep the best.

    Stop once a quorum of independent starts reached the best value, and ``by_majority``
    most of them, or once the best ``is_final``.
    """
    reached = [_limit(best)]
    kept = tried = 1
    for number, attempt in enumerate(attempts, 2):
        lowest = best.state.objective
        margin = _SAME_MINIMUM * abs(lowest) + negligible
        hits = sum(value <= lowest + margin for value in reached)
        confirmed = hits >= quorum and (2 * hits > len(reached) or not by_majority)
        if confirmed or 0 <= lowest <= negligible or best.stop_reason == "callback":
            break
        if kept == number - 1 and is_final(best):
            break
        result = attempt.run(best)
        if attempt.is_independent:
            reached.append(_limit(result))
        if result.state.objective < lowest - _CLEARLY_BETTER * margin:
            best, kept = result, number
        elif result.stop_reason == "callback":
            break
        tried = number
    if tried > 1:
        why = f"{hits} of them agree on it" if confirmed else "no other start did better"
        monitor.remark(
            f"keeping start {kept} of {tried}, whose objective is the lowest: {why}"
        )
    return best


def first_factor(problem: Problem, rank: int, init: Init, search: Search) -> Array:
    if not isinstance(init, str):
        return init
    if init == "random":
        return random_start(problem, rank, search.rng)
    return svd_start(problem, rank).factor
