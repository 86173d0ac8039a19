"""Refuse work that cannot fit in memory, before it starts."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dipy_kronsc._utils.cgroups import cgroup_memory
from dipy_kronsc._utils.warn import logger

if sys.platform != "win32":
    import resource

LIMIT_VARIABLE = "DIPY_KRONSC_MAX_MEMORY_GB"

# How many jobs run at once, and the most bytes that one of them may use.
_sharing: ContextVar[tuple[int, float]] = ContextVar("sharing", default=(1, math.inf))
_is_announced = ContextVar("is_announced", default=False)
_PROGRAM_BYTES = 3.5e8  # Python, DIPY and the compiled kernels


def memory_limit() -> float:
    """Return the bytes that a job may use: its part of the user's or the machine's."""
    n_jobs, most = _sharing.get()
    return min(_whole_limit() / n_jobs, most, _address_space())


@contextmanager
def memory_shared_by(n_jobs: int, most: float = math.inf) -> Iterator[None]:
    """Give the body its even part of the limit among `n_jobs`, up to `most` bytes."""
    token = _sharing.set((n_jobs, most))
    try:
        yield
    finally:
        _sharing.reset(token)


def _whole_limit() -> float:
    """Return the bytes that all jobs of this process may use together."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise ValueError(
                f"{LIMIT_VARIABLE} must be a number of gigabytes, not {setting!r}."
            ) from None
    limit = math.inf
    if hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(limit, cgroup_memory())


def _address_space() -> float:
    """Return the bytes that ``ulimit -v`` allows each process, as SGE sets it."""
    if sys.platform == "win32":
        return math.inf
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return math.inf if limit == resource.RLIM_INFINITY else limit


def announce_memory(n_bytes: float, task: str, advice: str) -> None:
    """Do `require_memory`, and log the need unless that of a whole job is known."""
    if not _is_announced.get():
        logger.info("%s needs about %.2g GB.", task, n_bytes / 1e9)
    require_memory(n_bytes, task, advice)


@contextmanager
def announced_memory(n_bytes: float, task: str, advice: str) -> Iterator[None]:
    """Do `announce_memory` for the whole body, and count the program in the log."""
    require_memory(n_bytes, task, advice)
    logger.info("%s needs about %.2g GB.", task, (n_bytes + _PROGRAM_BYTES) / 1e9)
    token = _is_announced.set(True)
    try:
        yield
    finally:
        _is_announced.reset(token)


def require_memory(n_bytes: float, task: str, advice: str) -> None:
    """Raise a MemoryError that gives `advice` if `task` exceeds the limit."""
    limit = memory_limit()
    if n_bytes > limit:
        n_jobs, most = _sharing.get()
        source = f"the memory of this machine or job, or {LIMIT_VARIABLE}"
        if limit == _address_space():
            source = "that of ulimit -v"
        elif limit == most:
            source = "that of the Dask worker"
            advice += " Or give the workers more memory."
        elif n_jobs > 1:
            source += f", shared by {n_jobs} subjects at once"
            advice += " Or use fewer workers."
        raise MemoryError(
            f"{task} needs about {n_bytes / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB ({source}). {advice}"
        )
