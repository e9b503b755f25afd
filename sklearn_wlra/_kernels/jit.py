"""The one way in which kernels are compiled and cached.

numba keys a cached kernel on the kernel's own file, so it would miss a change to a file
that the kernel inlines, and pip leaves the cache in place on an upgrade. Here the name
of each cache file holds a digest of every source in this folder, and of the kernels in the
method's own: its ``kernels.py``, or its ``kernels`` folder.

The cache and the lock are not public in numba. If a release changes them, kernels are
compiled in each process, and nothing else is lost.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import Any, TypeVar, cast

from numba import config, njit

Function = TypeVar("Function", bound=Callable[..., object])

# Kernels allocate nothing, so they can do without counting references to their arrays.
_NO_HEAP: dict[str, Any] = {"_nrt": False}

if config.DISABLE_JIT:
    raise ImportError(
        "sklearn_wlra cannot run with NUMBA_DISABLE_JIT set: its kernels are made of "
        "vector instructions that have no Python form. Unset NUMBA_DISABLE_JIT."
    )

with suppress(ImportError, AttributeError):  # Windows has no fork either
    from numba.core.compiler_lock import global_compiler_lock

    # A child cannot compile if the fork copies the lock while another thread holds it.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


@cache
def _digest(package: str) -> str:
    digest = hashlib.sha256()
    for source in sorted(files(package).iterdir(), key=lambda source: source.name):
        is_kernel = package.endswith("kernels") or source.name.startswith("kernels.")
        if is_kernel and source.name.endswith((".py", ".pyc")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:8]


class _OptionalCache:
    """numba's cache, whose failure only costs time.

    The cause may be a full disk, a damaged file or a change in numba, so any error counts.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        from numba.core.caching import FunctionCache

        self._files = FunctionCache(function)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        with suppress(Exception):
            return self._files.load_overload(*args, **kwargs)
        with suppress(Exception):
            self._files.flush()
        return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        with suppress(Exception):
            self._files.save_overload(*args, **kwargs)


def kernel(function: Function) -> Function:
    """Compile on first use, and cache on disk where that is possible."""
    own = function.__module__.rpartition(".")[0]
    # numba names the files after the function.
    function.__qualname__ += f"_{_digest(__package__)}{_digest(own)}"
    dispatcher = njit(function, nogil=True, error_model="numpy", **_NO_HEAP)
    with suppress(Exception):  # there is no folder for a cache, or numba has changed
        dispatcher._cache = _OptionalCache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a piece of a kernel, to be inlined into its callers."""
    return cast(
        Function, njit(function, forceinline=True, no_cpython_wrapper=True, **_NO_HEAP)
    )


def routine(function: Function) -> Function:
    """Compile a large piece of several kernels, to be called rather than inlined."""
    return cast(
        Function, njit(function, error_model="numpy", no_cpython_wrapper=True, **_NO_HEAP)
    )
