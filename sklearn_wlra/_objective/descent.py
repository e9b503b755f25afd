"""The loop around every solver: history, stopping tests and progress."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar, get_args

import numpy as np

from .._typing import Array

Method = Literal["als", "varpro", "svd", "variational", "nnls"]
Converged = Literal["objective", "step", "gradient", "no_descent", "closed_form"]
# "abandoned" is for a start that a rival beats, and never reaches the user.
StopReason = Literal[
    Converged, "max_iter", "callback", "ascent", "no_minimum", "undetermined", "abandoned"
]

_MOST_STALLS = 20  # inconclusive iterations without progress that are conclusive after all
TRIAL_ITERATIONS = 100  # iterations that a solver gets to overtake a rival


class HasObjective(Protocol):
    @property
    def objective(self) -> float: ...


State = TypeVar("State", bound=HasObjective)
Watched = TypeVar("Watched", bound=HasObjective, contravariant=True)


@dataclass(frozen=True)
class Iterate(Generic[State]):
    """A solver's state after one iteration."""

    state: State
    method: Method
    step: float = float("inf")  # relative change of the factor
    conclusive: bool = True  # false where little progress does not show convergence


# A solver yields iterates, and returns why it cannot go on. An iterate that is worse than
# the last is yielded all the same, so that `descend` can tell rounding from a fault.
Iterations = Generator[Iterate[State], None, StopReason]
Report = Callable[[Watched], bool]


class Monitor(Protocol[Watched]):
    """Follows a fit. A stage reports each state, and is told whether to stop."""

    def stage(
        self, name: str, max_iter: int
    ) -> AbstractContextManager[Report[Watched]]: ...

    def remark(self, text: str) -> None:
        """Say why a choice between stages is made."""


class Silent:
    """A monitor that takes no notice."""

    def stage(
        self, name: str, max_iter: int
    ) -> AbstractContextManager[Report[HasObjective]]:
        return nullcontext(lambda state: False)

    def remark(self, text: str) -> None:
        pass


class Budget(NamedTuple):
    max_iter: int
    tol: float
    rival: float = float("inf")  # an objective to beat, or else give up
    patience: float = 0.0  # the least relative fall at which to go on while above it


@dataclass(frozen=True)
class Result(Generic[State]):
    """The end of one stage."""

    state: State
    history: list[float]
    stop_reason: StopReason
    method: Method

    @property
    def converged(self) -> bool:
        return self.stop_reason in get_args(Converged)


def descend(
    iterations: Iterations[State],
    start: Iterate[State],
    budget: Budget,
    stage: AbstractContextManager[Report[State]],
    *,
    rounding: Callable[[float], float],
    negligible: float = 0.0,
    scale: float | None = None,
) -> Result[State]:
    """Iterate until a test is met.

    The objective's fall is measured against ``scale``, or else the objective itself.
    ``rounding`` bounds the error in an objective of some size, and one below
    ``negligible`` is an exact fit.
    """
    current, stalls = start, 0
    reason: StopReason | None = None
    history: list[float] = []
    turns: Counter[Method] = Counter()
    with stage as report:
        while reason is None and len(history) < budget.max_iter:
            previous = current.state.objective
            try:
                candidate = next(iterations)
            except StopIteration as stop:
                reason = stop.value
                break
            objective = candidate.state.objective
            if not objective <= previous:
                slack = rounding(abs(previous) if scale is None else scale)
                reason = "no_descent" if objective - previous <= slack else "ascent"
                break
            current = candidate
            history.append(objective)
            turns[current.method] += 1
            least_fall = budget.tol * (objective if scale is None else scale)
            stalls = stalls + 1 if previous - objective <= least_fall else 0
            if report(current.state):
                reason = "callback"
            elif objective > budget.rival and (
                turns[current.method] >= TRIAL_ITERATIONS
                or previous - objective < budget.patience * objective
            ):
                reason = "abandoned"
            elif budget.tol > 0 and (current.conclusive or stalls >= _MOST_STALLS):
                if stalls or 0 <= objective <= negligible:
                    reason = "objective"
                elif current.step <= budget.tol:
                    reason = "step"
        if not history:
            history.append(current.state.objective)
            report(current.state)
    return Result(current.state, history, reason or "max_iter", current.method)


def relative_change(old: Array, new: Array) -> float:
    change, size = new - old, np.vdot(old, old)
    return float(np.sqrt(np.vdot(change, change) / size)) if size > 0 else np.inf
