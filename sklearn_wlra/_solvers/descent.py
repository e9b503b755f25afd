"""The loop around every solver: history, stopping tests and progress."""

from __future__ import annotations

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

State = TypeVar("State")


class Iterate(NamedTuple):
    """A solver's state, which has an ``objective``, after one iteration."""

    state: Any
    solver: str
    step: float = float("inf")  # relative change of the factor
    conclusive: bool = True  # false where little progress does not show convergence


# A solver yields iterates, each no worse than the last, and returns why it cannot go on.
Iterations = Generator[Iterate, None, str]
Report = Callable[[Any], bool]


class Monitor(Protocol):
    """Follows a fit. A stage reports each state, and is told whether to stop."""

    def stage(self, name: str, max_iter: int) -> AbstractContextManager[Report]: ...


class Budget(NamedTuple):
    max_iter: int
    tol: float


@dataclass(frozen=True)
class Result(Generic[State]):
    """The end of one stage."""

    state: State
    history: list[float]
    stop_reason: str
    solver: str


def descend(
    iterations: Iterations,
    start: Iterate,
    budget: Budget,
    stage: AbstractContextManager[Report],
    *,
    negligible: float = 0.0,
    scale: float | None = None,
) -> Result:
    """Iterate until a test is met.

    The objective's fall is measured against ``scale``, or else the objective itself.
    """
    current, reason = start, "max_iter"
    history: list[float] = []
    with stage as report:
        while len(history) < budget.max_iter:
            previous = current.state.objective
            try:
                current = next(iterations)
            except StopIteration as stop:
                reason = stop.value
                break
            objective = current.state.objective
            history.append(objective)
            interrupted = report(current.state)
            if budget.tol > 0 and current.conclusive:
                least = budget.tol * (objective if scale is None else scale)
                if previous - objective <= least or 0 <= objective <= negligible:
                    reason = "objective"
                elif current.step <= budget.tol:
                    reason = "step"
            if interrupted:
                reason = "callback"
            if reason != "max_iter":
                break
        if not history:
            history.append(current.state.objective)
            report(current.state)
    return Result(current.state, history, reason, current.solver)
