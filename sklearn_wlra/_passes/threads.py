"""The threads that run blocks, and the limit on BLAS threads while they do."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the one scan below)
from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

_FEWEST_PARALLEL_BLOCKS = 4  # starting and ending a pool takes about 10 ms


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasLimit:
    """One process-wide limit, shared by all callers and lifted when the last leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []
        self._original: list[int] = []

    def _allow(self, n_threads: float) -> None:
        for library, original in zip(_blas_libraries(), self._original, strict=True):
            library.set_num_threads(min(n_threads, original))

    @contextmanager
    def __call__(self, n_threads: int = 1) -> Iterator[None]:
        """Hold BLAS to ``n_threads``, and never above the user's own setting."""
        with self._lock:
            if not self._holders:
                self._original = [lib.get_num_threads() for lib in _blas_libraries()]
            self._holders.append(n_threads)
        try:
            self._allow(n_threads)
            yield
        finally:
            with self._lock:
                if n_threads in self._holders:  # a fork may have cleared them
                    self._holders.remove(n_threads)
                    self._allow(self._holders[-1] if self._holders else float("inf"))

    def reset_in_child(self) -> None:
        """Forget holders whose threads a fork did not copy."""
        self._lock = threading.Lock()
        if self._holders:
            self._holders = []
            self._allow(float("inf"))


blas_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=blas_limit.reset_in_child)


class Pool:
    """joblib threads that serve every pass of one call.

    A `joblib.Parallel` call polls for about 10 ms, longer than many a pass. So it is
    made once, with one task for each thread, and those tasks take work from a queue.
    """

    def __init__(self, n_jobs: int | None = None) -> None:
        # The default backend would answer 1 in a daemon process, where threads are fine.
        with parallel_config(backend="threading", n_jobs=get_active_backend()[1]):
            self.n_threads = effective_n_jobs(n_jobs)
        self._queue: SimpleQueue[Any] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._running: Iterator[None] | None = None

    def _serve(self) -> None:
        self._threads.append(threading.current_thread())
        while (job := self._queue.get()) is not None:
            future, function, item = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(item))
                except BaseException as error:
                    future.set_exception(error)
            del job, future, function, item

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator:
        """Yield the results in order, so that sums do not depend on timing."""
        if self.n_threads == 1 or len(items) < _FEWEST_PARALLEL_BLOCKS:
            yield from map(function, items)
            return
        if self._running is None:
            parallel = Parallel(
                self.n_threads, backend="threading", batch_size=1, return_as="generator"
            )
            tasks = [delayed(self._serve)() for _ in range(self.n_threads)]
            self._running = parallel(tasks)
        pending: deque[Future] = deque()
        try:
            for item in items:
                pending.append(Future())
                self._queue.put((pending[-1], function, item))
                if len(pending) > 2 * self.n_threads:  # bounds the results in memory
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def close(self) -> None:
        for _ in range(self.n_threads):
            self._queue.put(None)
        running, self._running = self._running, None
        self.n_threads = 1
        if running is not None:
            list(running)
            for thread in self._threads:
                if thread is not threading.current_thread():
                    thread.join()


@contextmanager
def threads(n_jobs: int | None) -> Iterator[Pool]:
    """Provide a pool, with BLAS held to one thread so that the two do not compete.

    Overflow is expected near the ends of the range, and is dealt with in the results.
    """
    pool = Pool(n_jobs)
    with blas_limit(), np.errstate(over="ignore"):
        try:
            yield pool
        finally:
            pool.close()
