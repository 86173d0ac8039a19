"""Many subjects: one after another, or on a Dask cluster."""

import importlib
import os
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.job import Job, JobResult, describe_error
from dipy_kronsc.workflows.subject.process import process
from dipy_kronsc.workflows.subject.results import refuse_existing
from dipy_kronsc.workflows.subject.tracking_advice import tracking_lines


def run_cohort(
    jobs: list[Job],
    options: Options,
    *,
    overwrite: bool,
    prepare: Callable[[], None] | None = None,
    conclude: Callable[[dict[str, JobResult]], None] | None = None,
) -> None:
    """Process every job that is due; raise at the end if any failed.

    `prepare` is called once nothing stands in the way. `conclude` gets the results
    by name, also if some failed; skipped jobs have none.
    """
    on_cluster = options.workers is not None or options.scheduler is not None
    due = jobs
    advice = "or --skip_finished to pass over finished subjects"
    if options.skip_finished:
        due = [job for job in jobs if not job.is_finished()]
        advice = "as it is not from a finished run with these files and settings"
    due = [replace(job, overwrites=overwrite) for job in due]
    for job in () if overwrite else due:
        refuse_existing(job, advice)
    if prepare is not None:
        prepare()
    if len(jobs) == len(due) == 1 and not on_cluster and conclude is None:
        process(due[0])
        written = filter(os.path.lexists, jobs[0].outputs.values())
        logger.info("Wrote %s.", ", ".join(map(str, written)))
        _log_next_step(jobs[0])
        return

    results = {}
    stream = _on_cluster(due, options) if on_cluster and due else _in_turn(due)
    with closing(stream):  # so that an interrupt stops the cluster at once
        for job, result in stream:
            results[job.name] = result
            if result.error is None:
                logger.info("Finished %s.", job.name)
            else:
                logger.error("%s failed: %s", job.name, result.error)
    if conclude is not None:
        conclude(results)
    failures = [name for name, result in results.items() if result.error is not None]
    kind = "scan" if options.command == "bids" else "subject"
    kind += "s" * (len(jobs) > 1)
    summary = (
        f"Of {len(jobs)} {kind}, {len(due) - len(failures)} finished, "
        f"{len(jobs) - len(due)} skipped and {len(failures)} failed"
    )
    if failures:
        causes = {results[name].error for name in failures}
        cause = f" {causes.pop()}" if len(causes) == 1 else ""
        raise RuntimeError(
            f"{summary}: {', '.join(sorted(failures))}.{cause} Mend that, and rerun "
            "with --skip_finished."
        )
    logger.info("%s.", summary)
    _log_next_step(jobs[0])


def _log_next_step(job: Job) -> None:
    for line in tracking_lines(job):
        logger.info("%s", line)


def _attempt(job: Job) -> JobResult:
    try:
        return JobResult(None, process(job))
    except Exception as error:  # whatever one subject does, the others go on
        logger.debug("The traceback for %s:", job.name, exc_info=True)
        return JobResult(describe_error(error), [])


def _in_turn(jobs: list[Job]) -> Generator[tuple[Job, JobResult], None, None]:
    for number, job in enumerate(jobs, start=1):
        logger.info("Scan %d of %d: %s", number, len(jobs), job.name)
        yield job, _attempt(job)


def _on_cluster(
    jobs: list[Job], options: Options
) -> Generator[tuple[Job, JobResult], None, None]:
    try:
        importlib.import_module("distributed")
    except ImportError:
        raise ImportError(
            "workers and scheduler need Dask. Install the 'cluster' extra: "
            "pip install '.[cluster]' in the dipy_kronsc folder."
        ) from None
    # Only now, since Dask is optional.
    from dipy_kronsc.workflows.cohort.cluster import run_on_cluster

    return run_on_cluster(_attempt, jobs, options)
