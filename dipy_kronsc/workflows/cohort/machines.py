"""A cluster's processes: starting our own, and what each may use of its machine."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import NamedTuple

import dask
from distributed import Client, LocalCluster, Nanny, Worker
from distributed.comm import get_address_host

from dipy_kronsc._utils.atomic import signals_deferred
from dipy_kronsc._utils.cgroups import cgroup_names
from dipy_kronsc._utils.parallel import available_cores, default_threads

_KILL_SECONDS = 0.8  # before a nanny kills a worker that is still fitting
_SLURM_TASK = "SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_PROCID"


class Share(NamedTuple):
    """How many workers share some cores and memory, and the threads of each."""

    n_workers: int
    n_threads: int


def even_share(n_workers: int, most_threads: int) -> Share:
    """Return the share of one of `n_workers` in this process's cores."""
    return Share(n_workers, min(max(available_cores() // n_workers, 1), most_threads))


def worker_share(client: Client, worker: Worker) -> Share:
    """On a worker of the user's cluster: return its share, beside its neighbours'."""
    host = get_address_host(worker.address)
    here = [
        address for address in client.nthreads() if get_address_host(address) == host
    ]
    answers = client.run(_allotment, workers=here, on_error="ignore").values()
    own, process = _allotment()
    processes = {process} | {pid for place, pid in answers if place == own}
    # A nanny sets the variable to 1 itself, which would leave the other cores idle.
    is_nannys = worker.nanny and os.environ.get("OMP_NUM_THREADS") == "1"
    most_threads = available_cores() if is_nannys else default_threads()
    return even_share(len(processes), most_threads)


def _allotment() -> tuple[str, int]:
    """Return a name for the cores that this process was given, and its id.

    The jobs of a scheduler on one node each have their own cores.
    """
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    task = [os.environ.get(name) for name in _SLURM_TASK]
    return repr((cores, cgroup_names(), task)), os.getpid()


@contextmanager
def local_cluster(n_workers: int) -> Iterator[LocalCluster]:
    """Yield a cluster of our own, which an error or Ctrl-C closes at once."""
    # Dask's nannies set these in our own process, where later fits would obey them.
    variables = set(dask.config.get("distributed.nanny.pre-spawn-environ"))
    with ExitStack() as stack:
        for name in variables - os.environ.keys():
            stack.callback(os.environ.pop, name, None)
        # Or the cluster closes, for good, a worker that its nanny has restarted.
        stack.enter_context(
            dask.config.set({"distributed.deploy.lost-worker-timeout": "1000h"})
        )
        with _interrupts_deferred():
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=1,
                memory_limit=0,  # a fit checks its own memory
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        try:
            yield cluster
        except BaseException:
            cluster.sync(_close_at_once, list(cluster.workers.values()))
            raise


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the body ends, and for good from the processes it starts.

    A terminal sends it to them all, and a worker that is still importing would print a
    traceback. They inherit the mask of the thread that starts them.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and hasattr(signal, "pthread_sigmask")):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the mask
    with signals_deferred():
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


async def _close_at_once(nannies: list[Nanny]) -> None:
    """Do not wait seconds for fits that are no longer wanted."""
    closing = (nanny.close(timeout=_KILL_SECONDS) for nanny in nannies)
    await asyncio.gather(*closing, return_exceptions=True)
