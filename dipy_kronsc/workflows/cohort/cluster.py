"""Subjects on a Dask cluster, whose workers may die.

Left alone, Dask repeats what a dead worker had finished, and hands a subject that
kills workers to one after another. So each task notes on the scheduler that it
started and how it ended, and a repeated task does nothing. Subjects that started
but never ended are tried again after the others, with ever less company.
"""

import logging
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

from distributed import Client, Future, KilledWorker, get_client, get_worker

from dipy_kronsc._utils.atomic import clear_abandoned_drafts
from dipy_kronsc._utils.memory import memory_shared_by
from dipy_kronsc._utils.parallel import default_threads, thread_limit
from dipy_kronsc._utils.progress import Pacer
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.workflows.cohort.machines import (
    Share,
    even_share,
    local_cluster,
    worker_share,
)
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.job import Job, JobResult, describe_error

Attempt = Callable[[Job], JobResult]

_CONNECT_SECONDS = 15
_USUAL_WAIT = 30  # seconds without a worker
_POLL_SECONDS = 0.1
_STARTED = "started"
# Python's warnings belong to the process, and libraries reset them at any time. So a
# worker with several threads takes one subject after another, each on all its share.
_ONE_SUBJECT = threading.Lock()


class _ClusterLostError(Exception):
    """Nothing more can be done on this cluster."""


def run_on_cluster(
    attempt: Attempt, jobs: list[Job], options: Options
) -> Generator[tuple[Job, JobResult], None, None]:
    """Yield every job once, with its result, as it ends."""
    with ExitStack() as stack:
        for job in jobs:  # runs last, when our own workers are gone
            stack.callback(clear_abandoned_drafts, job.outputs)
        address = options.scheduler
        share = None  # the workers of the user's cluster find their own
        if address is None:
            n_workers = min(options.workers or 1, len(jobs))
            share = even_share(n_workers, default_threads())
            address = stack.enter_context(local_cluster(n_workers)).scheduler_address
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise OSError(
                f"No Dask scheduler answers at {address}. Check that it runs, or use "
                "--workers."
            ) from error
        stack.callback(client.close)
        run = _ClusterRun(client, attempt, share, options.worker_wait)
        stack.callback(run.stop)
        yield from run.all_rounds(jobs)


class _ClusterRun:
    """The client's side of one cohort."""

    def __init__(
        self,
        client: Client,
        attempt: Attempt,
        share: Share | None,
        worker_wait: float | None,
    ) -> None:
        self.client = client
        self.attempt = attempt
        self.share = share
        self.name = f"dipy_kronsc-{uuid.uuid4().hex}"
        self.pending: dict[Future, Job] = {}
        self.wait = worker_wait or _USUAL_WAIT
        # A queue may hold back the first worker for hours.
        self.deadline = time.monotonic() + (worker_wait or math.inf)
        self.has_workers = True
        self.pacer = Pacer()

    def all_rounds(self, jobs: list[Job]) -> Iterator[tuple[Job, JobResult]]:
        """Run all at once; the lost ones one to a worker; those still lost alone."""
        left = {job.name: job for job in jobs}
        cause = (
            "Its worker died three times, the last while it ran alone. It probably "
            "needs more memory, or more time, than a worker has."
        )
        try:
            for most in (math.inf, None, 1):
                for job, result in self._round(list(left.values()), most):
                    del left[job.name]
                    for message in result.warnings:
                        logger.warning("%s: %s", job.name, message)
                    yield job, result
        except _ClusterLostError as error:
            cause = str(error)
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, OSError):
                raise
            cause = "The connection to the Dask scheduler was lost."
        self.stop()
        yield from ((job, JobResult(cause, [])) for job in left.values())

    def stop(self) -> None:
        """Withdraw what is unfinished, so that no worker will replace a file."""
        if self.client.status == "running":
            with suppress(OSError):
                self.client.set_metadata(self.name, None)
                self.client.cancel(list(self.pending))
        self.pending.clear()

    def _round(
        self, jobs: list[Job], most: float | None
    ) -> Iterator[tuple[Job, JobResult]]:
        """Yield the jobs that end. `most` run at once; None means one per worker."""
        waiting = deque(jobs)
        self.client.set_metadata(self.name, {})
        while waiting or self.pending:
            n_workers = self._count_workers()
            at_once = max(n_workers, 1) if most is None else most
            while waiting and len(self.pending) < at_once:
                job = waiting.popleft()
                future = self.client.submit(
                    _task, self.attempt, job, self.name, self.share, pure=False
                )
                self.pending[future] = job
            time.sleep(_POLL_SECONDS)
            if self.pacer.is_due():  # the workers' own lines do not reach this log
                left = len(waiting) + len(self.pending)
                logger.info("%d of %d subjects are still to finish.", left, len(jobs))
            is_over = not self.has_workers and time.monotonic() > self.deadline
            for future in [f for f in self.pending if f.done() or is_over]:
                job = self.pending.pop(future)
                result = self._result(future)
                if result is not None:
                    yield job, result
                elif not is_over:
                    logger.warning("A worker was lost, and with it %s.", job.name)
                future.release()
            if is_over:
                raise _ClusterLostError(
                    f"The cluster had no worker for {self.wait:g} s; its jobs may have "
                    "reached their walltime. Start more, or raise --worker_wait."
                )

    def _count_workers(self) -> int:
        """Count the workers, and put off the deadline while there are any."""
        if self.client.status != "running":
            raise ConnectionError
        count = len(self.client.nthreads())
        if count:
            self.deadline = time.monotonic() + self.wait
        elif self.has_workers and self.deadline == math.inf:
            logger.warning("Waiting for a first worker; --worker_wait sets a limit.")
        elif self.has_workers:
            logger.warning("There is no worker. Waiting %g s for one.", self.wait)
        self.has_workers = bool(count)
        return count

    def _result(self, future: Future) -> JobResult | None:
        """Return how a task ended, or None if it was lost with its worker."""
        note = self.client.get_metadata([self.name, future.key], None)
        if note not in (None, _STARTED):
            message, warnings = note
            return JobResult(message, list(warnings))
        error = future.exception() if future.status == "error" else None
        if error is None or isinstance(error, KilledWorker):
            return None
        return JobResult(f"A worker could not run it: {describe_error(error)}", [])


def _task(attempt: Attempt, job: Job, run: str, share: Share | None) -> None:
    """On a worker: do `job`, unless Dask is only repeating this task."""
    client = get_client()
    worker = get_worker()
    key = worker.get_current_task()
    if share and not logger.hasHandlers():  # our own worker, on the client's terminal
        logger.addHandler(logging.NullHandler())

    def is_wanted() -> bool:
        # The first fails after an interrupt; the second also if the client was killed.
        return client.get_metadata(run, None) is not None and any(
            key in keys for keys in client.processing([worker.address]).values()
        )

    def confirm() -> None:
        if not is_wanted():
            raise InterruptedError("The run was stopped.")

    with _ONE_SUBJECT:
        if not is_wanted() or client.get_metadata([run, key], None) is not None:
            return
        client.set_metadata([run, key], _STARTED)
        share = share or worker_share(client, worker)
        limit = worker.memory_manager.memory_limit or math.inf
        with memory_shared_by(share.n_workers, limit), thread_limit(share.n_threads):
            result = attempt(replace(job, confirm=confirm))
        if is_wanted():
            client.set_metadata([run, key], list(result))
