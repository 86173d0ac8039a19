"""Refuse work that cannot fit in memory, before it starts."""

import ctypes
import gc
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from dipy_kronsc._utils.cgroups import cgroup_memory

_OBJECTS_PER_SWEEP = 100_000
# M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD: a freed volume is used again.
_KEPT_BY_MALLOC = {-1: 2**28, -2: 2**26, -3: 2**25 - 1}
LIMIT_VARIABLE = "DIPY_KRONSC_MAX_MEMORY_GB"

_n_sharing: ContextVar[int] = ContextVar("n_sharing", default=1)
_most: ContextVar[float] = ContextVar("most", default=math.inf)


def memory_limit() -> float:
    """Return the bytes that a job may use: its part of the user's or the machine's."""
    return min(_whole_limit() / _n_sharing.get(), _most.get())


@contextmanager
def memory_shared_by(n_jobs: int, most: float = math.inf) -> Iterator[None]:
    """Give the body its even part of the limit among `n_jobs`, up to `most` bytes."""
    tokens = _n_sharing.set(n_jobs), _most.set(most)
    try:
        yield
    finally:
        _n_sharing.reset(tokens[0])
        _most.reset(tokens[1])


def _whole_limit() -> float:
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


def tune_own_process() -> None:
    """Spare a process of our own the sweeps for garbage, and many page faults."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_PER_SWEEP)
    with suppress(OSError, AttributeError, TypeError):  # a C library other than GNU's
        for setting, n_bytes in _KEPT_BY_MALLOC.items():
            ctypes.CDLL(None).mallopt(setting, n_bytes)


def require_memory(n_bytes: float, task: str, advice: str) -> None:
    """Raise a MemoryError that gives `advice` if `task` exceeds the limit."""
    limit = memory_limit()
    if n_bytes > limit:
        source = f"the memory of this machine or job, or {LIMIT_VARIABLE}"
        if limit == _most.get():
            source = "that of the Dask worker"
            advice += " Or give the workers more memory."
        elif _n_sharing.get() > 1:
            source += f", shared by {_n_sharing.get()} subjects at once"
            advice += " Or use fewer workers."
        raise MemoryError(
            f"{task} needs about {n_bytes / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB ({source}). {advice}"
        )
