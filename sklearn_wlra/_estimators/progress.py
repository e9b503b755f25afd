"""Progress of a fit, as printed lines and as scikit-learn callbacks."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, Generic, TypeAlias

from sklearn import get_config
from sklearn.base import BaseEstimator

from .._fitting.outcome import Description, Watcher
from .._objective.descent import Monitor, Report, State
from .._typing import MatrixLike

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # scikit-learn before 1.9

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in where scikit-learn has no callbacks."""

        def _init_callback_context(self, **options: object) -> None:
            return None

    def with_callbacks(method: Callable) -> Callable:
        return method


Context: TypeAlias = Any  # a CallbackContext, or None where nobody listens

_SECONDS_BETWEEN_LINES = 1.0


def fitted_attributes(description: Description) -> dict[str, Any]:
    count = len(description.attributes["components_"])
    return description.attributes | {"_model": description.model, "n_components_": count}


class Progress(Watcher):
    """One fit of one estimator. Its tasks are stages, and theirs are iterations."""

    def __init__(
        self, estimator: BaseEstimator, X: MatrixLike, y: object, **metadata: object
    ) -> None:
        self.estimator, self.data = estimator, {"X": X, "y": y}
        self.metadata = {
            name: value for name, value in metadata.items() if value is not None
        }
        self.started = time.perf_counter()
        self.context = estimator._init_callback_context(max_subtasks=None)

    def say(self, text: str) -> None:
        """Print a whole line: a log file or a notebook cannot take back part of one."""
        if self.estimator.verbose:
            name = type(self.estimator).__name__
            seconds = time.perf_counter() - self.started
            print(f"[{name}] {seconds:7.2f}s  {text}", flush=True)

    def _arguments(self, hook: str) -> dict[str, object]:
        metadata, callbacks = self.metadata, getattr(self.estimator, "_skl_callbacks", [])
        if not callbacks:
            metadata = {}
        elif (
            hasattr(callbacks, "get_metadata_routing")
            and get_config()["enable_metadata_routing"]
        ):
            # From 1.10 on, scikit-learn refuses what no callback has asked for.
            wanted = callbacks.get_metadata_routing().consumes(hook, metadata)
            metadata = {name: metadata[name] for name in wanted}
        return {"estimator": self.estimator, "metadata": metadata, **self.data}

    def begin(self, context: Context) -> None:
        if context is not None:
            context.call_on_fit_task_begin(**self._arguments("on_fit_task_begin"))

    def end(self, context: Context, attributes: Callable[[], dict] | None) -> bool:
        """Return whether a callback asks to stop."""
        return context is not None and context.call_on_fit_task_end(
            reconstruction_attributes=attributes, **self._arguments("on_fit_task_end")
        )

    def subtask(self, parent: Context, name: str, max_subtasks: int | None = 0) -> Context:
        if parent is None or not getattr(self.estimator, "_skl_callbacks", None):
            return None
        context = parent.subcontext(task_name=name, max_subtasks=max_subtasks)
        self.begin(context)
        return context

    def __call__(
        self, objective: Callable[[float], float], describe: Callable[[State], Description]
    ) -> Monitor[State]:
        return _Monitor(self, objective, describe)


@dataclass(frozen=True)
class _Monitor(Generic[State]):
    progress: Progress
    objective: Callable[[float], float]
    describe: Callable[[State], Description]

    def _attributes(self, state: State) -> dict[str, object]:
        return fitted_attributes(self.describe(state))

    def remark(self, text: str) -> None:
        self.progress.say(text)

    @contextmanager
    def stage(self, name: str, max_iter: int) -> Iterator[Report[State]]:
        progress, numbers = self.progress, count(1)
        stage = progress.subtask(progress.context, name, max_iter)
        attributes, unsaid, said_at = None, "", -_SECONDS_BETWEEN_LINES

        def report(state: State) -> bool:
            nonlocal attributes, unsaid, said_at
            attributes = partial(self._attributes, state)
            value = self.objective(state.objective)
            unsaid = f"{name:<16} iteration {next(numbers):4d}  objective {value:.10g}"
            now = time.perf_counter() - progress.started
            if progress.estimator.verbose > 1 or now - said_at >= _SECONDS_BETWEEN_LINES:
                progress.say(unsaid)
                unsaid, said_at = "", now
            return progress.end(progress.subtask(stage, "iteration"), attributes)

        yield report
        if unsaid:
            progress.say(unsaid)
        progress.end(stage, attributes)
