"""The threads that run blocks."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import get_active_backend

from .blas import blas_limit

In = TypeVar("In")
Out = TypeVar("Out")

_FEWEST_PARALLEL_BLOCKS = 4  # starting and ending a pool takes about 2 ms
_POLL = 0.01  # seconds


class Pool:
    """joblib threads that serve every pass of one call.

    A `joblib.Parallel` call polls for about 10 ms, longer than many a pass. So it is
    made once, with one task for each thread, and those tasks take work from a queue.
    """

    def __init__(self, n_jobs: int | None = None) -> None:
        # The default backend would answer 1 in a daemon process, where threads are fine.
        with parallel_config(backend="threading", n_jobs=get_active_backend()[1]):
            self.n_threads = effective_n_jobs(n_jobs)
        self._queue: SimpleQueue[tuple[Future, Callable, object] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._running: Iterator[None] | None = None

    @blas_limit()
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

    def map(
        self,
        function: Callable[[In], Out],
        items: Sequence[In],
        fewest: int = _FEWEST_PARALLEL_BLOCKS,
    ) -> Iterator[Out]:
        """Yield the results in order, so that sums do not depend on timing."""
        if self.n_threads == 1 or len(items) < (2 if self._running else fewest):
            yield from map(function, items)
            return
        if self._running is None:
            self._parallel = Parallel(
                self.n_threads, backend="threading", batch_size=1, return_as="generator"
            )
            tasks = [delayed(self._serve)() for _ in range(self.n_threads)]
            self._running = self._parallel(tasks)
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
        n_tasks, self.n_threads = self.n_threads, 1
        if running is not None:
            # joblib would sleep for 10 ms if it were asked before the tasks have ended.
            deadline = time.monotonic() + _POLL
            while (
                self._parallel.n_completed_tasks < n_tasks and time.monotonic() < deadline
            ):
                time.sleep(_POLL / 100)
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
