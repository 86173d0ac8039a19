"""Threads: how many to use, and how work is spread over them."""

import math
import os
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple, TypeVar

from dipy_kronsc._utils.blas import single_threaded_blas
from dipy_kronsc._utils.cgroups import cgroup_cores

T = TypeVar("T")


class _Team(NamedTuple):
    """A thread count, and the threads that help the caller; they start when needed."""

    size: int
    helpers: ThreadPoolExecutor


_team: ContextVar[_Team | None] = ContextVar("team", default=None)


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
def thread_limit(num_threads: int | None) -> Iterator[_Team]:
    """Run the body on `num_threads` threads of our own, and BLAS on one.

    None keeps the current count, and -n means all cores but n - 1, as in DIPY.
    A threaded BLAS would compete with our threads and make sums depend on the
    thread count.
    """
    if num_threads is not None and num_threads < 0:
        num_threads = max(1, available_cores() + num_threads + 1)
    size, team = num_threads or thread_count(), _team.get()
    if team is not None and team.size == size:
        yield team
        return
    # Starting a thread can take milliseconds, so one team serves the whole body.
    with single_threaded_blas(), ThreadPoolExecutor(max(size - 1, 1)) as helpers:
        token = _team.set(team := _Team(size, helpers))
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


def map_blocks(function: Callable[[slice], T], length: int, block_size: int) -> list[T]:
    """Call `function` on every block of ``range(length)``, in threads.

    The blocks do not depend on the thread count, so neither do the results.
    """
    return map_items(function, blocks(length, block_size))


def map_items(function: Callable[[Any], T], parts: Collection[Any]) -> list[T]:
    """Call `function` on each of `parts`, in threads; return the results in order."""
    with thread_limit(None) as team:
        if len(parts) <= 1 or team.size == 1:
            return [function(part) for part in parts]
        # The caller works too. Waking it for each result would cost a core its turn.
        waiting, results = deque(enumerate(parts)), {}

        def work() -> None:
            _team.set(_Team(1, team.helpers))
            try:
                while (task := _take(waiting)) is not None:
                    results[task[0]] = function(task[1])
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


def _take(tasks: deque[T]) -> T | None:
    try:
        return tasks.popleft()
    except IndexError:
        return None
