"""What every method takes and returns, and how it is watched on the way."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._model.standardised import Standardised
from .._objective import descent
from .._objective.descent import Monitor, Result, Silent, State, StopReason
from .._typing import Array
from .preparation import Prepared


class Description(NamedTuple):
    """A model, and the estimator's fitted attributes that describe it."""

    model: Standardised
    attributes: dict[str, Any]

    def with_model(self, model: Standardised, **attributes: Any) -> Description:
        return Description(model, self.attributes | attributes)


class Convergence(NamedTuple):
    history: Array  # in the caller's units
    stop_reason: StopReason
    method: descent.Method

    @property
    def objective(self) -> float:
        return float(self.history[-1])

    @classmethod
    def of(
        cls, result: Result, convert: Callable[[float], float], polished: float = np.inf
    ) -> Convergence:
        """Convert a result, whose last objective may have been ``polished`` since."""
        history = [*result.history[:-1], min(result.history[-1], polished)]
        return cls(np.array(list(map(convert, history))), result.stop_reason, result.method)


class Fit(NamedTuple):
    description: Description
    convergence: Convergence
    warnings: Sequence[Warning] = ()

    def after(self, warnings: Iterable[Warning]) -> Fit:
        """Put more warnings first."""
        return self._replace(warnings=[*warnings, *self.warnings])


class Watcher:
    """Follows a fit. This one takes no notice."""

    def __call__(
        self, objective: Callable[[float], float], describe: Callable[[State], Description]
    ) -> Monitor[State]:
        """Make a monitor, given how to read a solver's state in the caller's terms."""
        return Silent()

    def say(self, text: str) -> None:
        """Tell why a choice is made."""


@dataclass(frozen=True)
class Translated(Watcher):
    """Shows an inner method's states as those of the method around it."""

    watch: Watcher
    translate: Callable[[Description], Description]

    def __call__(
        self, objective: Callable[[float], float], describe: Callable[[State], Description]
    ) -> Monitor[State]:
        return self.watch(objective, lambda state: self.translate(describe(state)))

    def say(self, text: str) -> None:
        self.watch.say(text)


unwatched = Watcher()

# Methods compose as models do: one that wraps another takes it as its first argument.
Method = Callable[[Prepared, Watcher], Fit]


class Resumable(Protocol):
    """A method that can start from an earlier model."""

    def __call__(
        self, prepared: Prepared, watch: Watcher, *, previous: Standardised | None = ...
    ) -> Fit: ...
