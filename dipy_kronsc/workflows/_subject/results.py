"""Replacing one run's files by another's, so that a folder never passes for a mixture.

While they are moved, the report is away and a marker is there. Both list the files of
their run, and nothing else is ever removed.
"""

import hashlib
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dipy_kronsc._utils.annex import destination
from dipy_kronsc._utils.atomic import locked, staged
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io._bids import read_json
from dipy_kronsc.io._tables.text import write_json
from dipy_kronsc.workflows._subject.job import Job

_UNFINISHED = (
    "A run was stopped while it moved these files into place, so they may be from two "
    "runs. Run the command again."
)


def names_in_report(job: Job, paths: Collection[Path]) -> list[str]:
    """Return those of its outputs from the report's folder, which may then be moved."""
    folder = job.outputs["out_report"].parent
    return [Path(os.path.relpath(path, folder)).as_posix() for path in paths]


def refuse_existing(job: Job, advice: str) -> None:
    """Raise if an output is there, other than from a run that did not finish."""
    unfinished = _listed(_marker(job))
    for path in filter(os.path.lexists, job.outputs.values()):
        if path not in unfinished:
            raise FileExistsError(
                f"{path} already exists. Add --force to replace it, {advice}."
            )


@contextmanager
def replacing(job: Job, written: Collection[Path]) -> Iterator[Callable[[bool], None]]:
    """Surround the moves of the `written` outputs, as `staged` asks."""
    report, marker = job.outputs["out_report"], _marker(job)
    final = destination(report)
    aside = final.with_name(f".{marker.name}")

    def begin(is_changed: bool) -> None:
        kept = {destination(path) for path in (*written, *job.sources.values())}
        earlier = _listed(report) | _listed(marker)
        stale = sorted(path for path in earlier if destination(path) not in kept)
        if not (is_changed or stale):
            return
        names = names_in_report(job, sorted({*earlier, *written}))
        with staged({"marker": marker}) as drafts:
            write_json(drafts["marker"], {"unfinished": _UNFINISHED, "outputs": names})
        with suppress(FileNotFoundError):
            final.replace(aside)
        for path in filter(os.path.lexists, stale):
            logger.info("Removing %s, which belongs to an earlier run.", path)
            path.unlink()

    with locked(report.parent):
        if not job.overwrites and not job.is_finished():
            refuse_existing(job, "as another command wrote it while this one ran")
        yield begin
        if not os.path.lexists(final):  # it would not change, and was not moved in
            aside.replace(final)
        aside.unlink(missing_ok=True)
        marker.unlink(missing_ok=True)


def _marker(job: Job) -> Path:
    report = job.outputs["out_report"]
    digest = hashlib.sha256(os.fsencode(report.name)).hexdigest()[:8]
    return report.with_name(f"UNFINISHED-{digest}.json")


def _listed(record: Path) -> set[Path]:
    """Return the outputs that a report or a marker lists within its own folder."""
    try:
        paths = {record.parent / name for name in read_json(record)["outputs"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    folder = record.parent.resolve()
    inside = (path for path in paths if path.parent.resolve().is_relative_to(folder))
    return {path for path in inside if not path.is_dir()}
