"""Many subjects: one after another, or on a Dask cluster."""

import importlib
import os
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.adding import add_template
from dipy_kronsc.workflows.subject.job import Job, JobResult, describe_error
from dipy_kronsc.workflows.subject.process import process
from dipy_kronsc.workflows.subject.results import (
    is_finished,
    lacks_only_template,
    refuse_existing,
    refuse_losing_template,
)
from dipy_kronsc.workflows.subject.tracking_advice import tracking_lines


def run_cohort(jobs: list[Job], options: Options, *, overwrite: bool) -> None:
    """Process every job that is due. One alone raises its own error, if it fails."""
    due = due_jobs(jobs, options, overwrite=overwrite)
    if len(jobs) == len(due) == 1 and not _uses_cluster(options):
        _work(due[0])
        written = filter(os.path.lexists, due[0].outputs.values())
        logger.info("Wrote %s.", ", ".join(map(str, written)))
        _log_next_step(due[0])
    else:
        conclude(jobs, run_jobs(due, options), "subject")


def due_jobs(jobs: list[Job], options: Options, *, overwrite: bool) -> list[Job]:
    """Return the jobs that are not skipped, or raise if a file stands in their way."""
    advice = "or --skip_finished to pass over finished subjects"
    if options.skip_finished:
        jobs = [job for job in jobs if not is_finished(job)]
        advice = "as it is not from a finished run with these files and settings"
    jobs = [replace(job, overwrites=overwrite) for job in jobs]
    if not overwrite:
        for job in jobs:
            if lacks_only_template(job):
                refuse_losing_template(job)
            else:
                refuse_existing(job, advice)
    for doubt in options.atlases.doubts:
        logger.warning("%s", doubt)
    return jobs


def run_jobs(jobs: list[Job], options: Options) -> dict[str, JobResult]:
    """Process every job, whatever the others do, and return the results by name."""
    if jobs and _uses_cluster(options):
        stream = _on_cluster(jobs, options)
    else:
        stream = _in_turn(jobs)
    results = {}
    with closing(stream):  # so that an interrupt stops the cluster at once
        for job, result in stream:
            results[job.name] = result
            if result.error is None:
                logger.info("Finished %s.", job.name)
            else:
                logger.error("%s failed: %s", job.name, result.error)
    return results


def conclude(jobs: list[Job], results: dict[str, JobResult], noun: str) -> None:
    """Log a summary that calls each job a `noun`, or raise it if any has failed.

    The jobs without a result were skipped.
    """
    errors = {name: r.error for name, r in results.items() if r.error is not None}
    plural = "s" if len(jobs) > 1 else ""
    summary = (
        f"Of {len(jobs)} {noun}{plural}, {len(results) - len(errors)} finished, "
        f"{len(jobs) - len(results)} skipped and {len(errors)} failed"
    )
    if errors:
        causes = set(errors.values())
        cause = f" {causes.pop()}" if len(causes) == 1 else ""
        raise RuntimeError(
            f"{summary}: {', '.join(sorted(errors))}.{cause} Mend that, and rerun "
            "with --skip_finished."
        )
    logger.info("%s.", summary)
    _log_next_step(jobs[0])


def _uses_cluster(options: Options) -> bool:
    return options.workers is not None or options.scheduler is not None


def _log_next_step(job: Job) -> None:
    for line in tracking_lines(job):
        logger.info("%s", line)


def _work(job: Job) -> list[str]:
    """Do as little as gives the outputs of `job`, and return the warnings."""
    return add_template(job) if lacks_only_template(job) else process(job)


def _attempt(job: Job) -> JobResult:
    try:
        return JobResult(None, _work(job))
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
