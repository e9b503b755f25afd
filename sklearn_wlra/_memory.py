"""Refusing an allocation that cannot succeed, before it is tried."""

import os
import sys
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

_ALWAYS_FITS = 2**25  # asking the system takes longer than a small call does


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than this process can have."""


def _kilobytes(path: str, key: str) -> float | None:
    try:
        lines = Path(path).read_text().splitlines()
    except OSError:
        return None
    found = (1024.0 * int(line.split()[1]) for line in lines if line.startswith(key))
    return next(found, None)


def available_bytes() -> float:
    """Return the least of free memory, the container's limit and the process's own."""
    limits = [float("inf")]
    if (free := _kilobytes("/proc/meminfo", "MemAvailable:")) is not None:
        limits.append(free)
    for path in (
        "/sys/fs/cgroup/memory.max",
        "/sys/fs/cgroup/memory/memory.limit_in_bytes",
    ):
        try:
            limit = float(Path(path).read_text())
        except (OSError, ValueError):  # absent, or "max"
            continue
        limits.append(limit - (_kilobytes("/proc/self/status", "RssAnon:") or 0))
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for kind, key in (
            (resource.RLIMIT_AS, "VmSize:"),
            (resource.RLIMIT_DATA, "VmData:"),
        ):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                limits.append(limit - (_kilobytes("/proc/self/status", key) or 0))
    return min(limits)


def fits(n_bytes: float) -> bool:
    return n_bytes <= _ALWAYS_FITS or n_bytes < available_bytes()


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Raise unless ``n_bytes`` can be allocated."""
    if not fits(n_bytes):
        raise TooLargeError(
            f"{what} needs {n_bytes / 1e9:,.2f} GB of memory, and only "
            f"{max(available_bytes(), 0) / 1e9:,.2f} GB is available. {remedy}"
        )


def require_dense_result(shape: tuple[int, int], dtype: DTypeLike) -> None:
    require(
        float(shape[0]) * shape[1] * np.dtype(dtype).itemsize,
        f"A dense result of shape {shape}",
        "Ask for the entries you need with reconstruct(X, at=(rows, cols)), or pass "
        "fewer rows at a time.",
    )
