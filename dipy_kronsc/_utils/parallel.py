"""Threads: how many to use, and how work is spread over them."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

from dipy_kronsc._utils.cgroups import cgroup_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Team(NamedTuple):
    """A thread count, and the threads that help the caller; they start when needed."""

    size: int
    helpers: ThreadPoolExecutor


_team: ContextVar[_Team | None] = ContextVar("team", default=None)

# Looking for the BLAS libraries takes milliseconds, so it is done once.
_thread_pools = cache(ThreadpoolController)
# The limit that overlapping fits share, and how many of them are running.
_shared_blas_limit = ExitStack()
_n_blas_users = 0
_blas_lock = threading.Lock()


def available_cores() -> int:
    """Return the cores that affinity, cgroups and SLURM leave to this process."""
    count = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    allotted = _count_in("SLURM_CPUS_PER_TASK") or count
    return max(1, math.ceil(min(count, allotted, cgroup_cores())))


def default_threads() -> int:
    """Return the available cores, or fewer if OMP_NUM_THREADS says so."""
    cores = available_cores()
    return min(cores, _count_in("OMP_NUM_THREADS") or cores)


def _count_in(variable: str) -> int:
    """Return the first number of an environment variable, or 0 if it has none."""
    first = os.environ.get(variable, "").split(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def thread_count() -> int:
    """Return the number of threads that `map_blocks` will use."""
    team = _team.get()
    return default_threads() if team is None else team.size


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Run the body with BLAS on one thread.

    Most BLAS libraries have one limit for the whole process. If overlapping fits each
    put back the limit that they had found, the first to end would free BLAS too early,
    and the last would leave it on one thread for good. So they share one limit.
    """
    global _n_blas_users
    with _blas_lock:
        if _n_blas_users == 0:
            _shared_blas_limit.enter_context(_limit_blas_from_own_thread())
        _n_blas_users += 1
    try:
        with _limit_blas():  # for the libraries that have a limit for each thread
            yield
    finally:
        with _blas_lock:
            _n_blas_users -= 1
            if _n_blas_users == 0:
                _shared_blas_limit.close()


@contextmanager
def _limit_blas_from_own_thread() -> Iterator[None]:
    """Hold a limit that any thread may end; only the one that set it can undo it."""
    limit = ExitStack()
    with ThreadPoolExecutor(1) as holder:
        try:
            holder.submit(lambda: limit.enter_context(_limit_blas())).result()
            yield
        finally:
            holder.submit(limit.close)


def _limit_blas() -> AbstractContextManager:
    return _thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def thread_limit(num_threads: int | None) -> Iterator[_Team]:
    """Run the body on `num_threads` threads of our own, and BLAS on one.

    None keeps the current count, and -n means all cores but n - 1, as in DIPY.
    A threaded BLAS would compete with our threads and make sums depend on the
    thread count.
    """
    if num_threads is not None and num_threads < 0:
        num_threads = max(1, available_cores() + num_threads + 1)
    size = num_threads or thread_count()
    team = _team.get()
    if team is not None and team.size == size:
        yield team
        return
    # Starting a thread can take milliseconds, so one team serves the whole body.
    with single_threaded_blas(), ThreadPoolExecutor(max(size - 1, 1)) as helpers:
        team = _Team(size, helpers)
        token = _team.set(team)
        try:
            yield team
        finally:
            _team.reset(token)


def blocks(length: int, block_size: int) -> list[slice]:
    """Cut ``range(length)`` into slices of at most `block_size`."""
    return [
        slice(start, min(start + block_size, length))
        for start in range(0, length, block_size)
    ]


def map_blocks(
    function: Callable[[slice], Result], length: int, block_size: int
) -> list[Result]:
    """Call `function` on every block of ``range(length)``, in threads.

    The blocks do not depend on the thread count, so neither do the results.
    """
    return map_items(function, blocks(length, block_size))


def map_items(
    function: Callable[[Any], Result], parts: Collection[Any]
) -> list[Result]:
    """Call `function` on each of `parts`, in threads; return the results in order."""
    with thread_limit(None) as team:
        if len(parts) <= 1 or team.size == 1:
            return [function(part) for part in parts]
        # The caller works too. Waking it for each result would cost a core its turn.
        waiting = deque(enumerate(parts))
        results = {}

        def work() -> None:
            _team.set(_Team(1, team.helpers))  # a nested map stays in its thread
            try:
                for index, part in _drain(waiting):
                    results[index] = function(part)
            finally:  # after an error or Ctrl-C, only the running blocks finish
                waiting.clear()

        others = []
        try:
            # In copies of the context, which holds the caller's share of the memory.
            for _ in range(min(team.size, len(parts)) - 1):
                others.append(team.helpers.submit(copy_context().run, work))
            copy_context().run(work)
        finally:
            waiting.clear()
            started = [other for other in others if not other.cancel()]
            wait(started)
        for other in started:
            other.result()
        return [results[index] for index in range(len(parts))]


def _drain(tasks: deque[Item]) -> Iterator[Item]:
    """Take tasks until none is left; other threads may take some meanwhile."""
    with suppress(IndexError):
        while True:
            yield tasks.popleft()
