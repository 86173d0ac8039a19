"""Replacing one run's files by another's, so that a folder never passes for a mixture.

While they are moved, the report is away and a marker is there. Both list the files of
their run. Of those, a later run removes only what it outdates and could make again.
"""

import hashlib
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import h5py

from dipy_kronsc import __version__
from dipy_kronsc._utils.annex import destination
from dipy_kronsc._utils.atomic import locked, staged
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.bids.sidecar import read_json
from dipy_kronsc.io.tables.text import write_json
from dipy_kronsc.workflows.private_paths import public_name
from dipy_kronsc.workflows.subject.identity import Fingerprint, has_all_inputs
from dipy_kronsc.workflows.subject.job import Job
from dipy_kronsc.workflows.subject.saved import is_saved_fit

_UNFINISHED = (
    "A run was stopped while it moved these files into place, so they may be from two "
    "runs. Run the command again."
)
_FOUND_BESIDE_AN_IMAGE = ".bval", ".bvec"


@dataclass
class Replacement:
    """What a run does to the files of its folder.

    Attributes
    ----------
    fingerprints : mapping
        Those of its inputs, by their roles.
    written : list of Path
    valid : list of Path
        Earlier files of the same fit, which stay a part of the results.
    outdated : list of Path
        Earlier files that it removes.
    """

    fingerprints: Mapping[str, Fingerprint]
    written: list[Path] = field(default_factory=list)
    valid: list[Path] = field(default_factory=list)
    outdated: list[Path] = field(default_factory=list)


def names_in_report(job: Job, paths: Collection[Path]) -> list[str]:
    """Return those of its outputs from the report's folder, which may then be moved."""
    return [public_name(path, job.outputs["out_report"].parent) for path in paths]


def sort_earlier_files(job: Job, plan: Replacement) -> None:
    """Enter in `plan` the fate of each earlier output that it does not write.

    An earlier file is valid if its run had the same inputs and settings. Otherwise it
    is outdated. It is removed if this run has all the inputs of that one, or is itself
    to write it, but finds that its scan has no such result. Else it stays, with a note.
    """
    in_use = {destination(path) for path in (*plan.written, *job.sources.values())}
    # A table that stayed beside a new image would be read as that image's.
    tables = {
        beside(path, ending)
        for path in plan.written
        for ending in _FOUND_BESIDE_AN_IMAGE
    }
    left = []
    for record in (job.outputs["out_report"], _marker(job)):
        has_inputs, is_same_fit = _compare_runs(record, job, plan.fingerprints)
        for path in sorted(filter(os.path.lexists, _listed(record))):
            if destination(path) in in_use:
                continue
            can_make = has_inputs or path in job.outputs.values()
            if is_same_fit:
                plan.valid.append(path)
            elif path in tables or (can_make and not _is_precious(path, record)):
                plan.outdated.append(path)
            else:
                left.append(path)
    if left:
        logger.warning(
            "These files of an earlier run stay, as this one cannot make them again: "
            "%s. They may not describe the new results.",
            ", ".join(names_in_report(job, left)),
        )


def _compare_runs(
    record: Path, job: Job, fingerprints: Mapping[str, Fingerprint]
) -> tuple[bool, bool]:
    """Return whether `job` has all inputs of the run in `record`, and gives its fit."""
    try:
        earlier = read_json(record)
        if not has_all_inputs(earlier, fingerprints):
            return False, False
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False, False
    any_tracking = {"track": None}  # which adds a file, and changes no other
    is_same_fit = (
        earlier.get("version") == __version__
        and earlier["fingerprints"].keys() == fingerprints.keys()
        and earlier.get("settings", {}) | any_tracking == job.settings | any_tracking
    )
    return True, is_same_fit


def _is_precious(path: Path, record: Path) -> bool:
    """Return whether that file of `record` is a saved fit, or the user's own work."""
    if is_saved_fit(path) or (path.suffix != ".pam5" and h5py.is_hdf5(path)):
        return True
    # A record is written last, so a later file has been edited.
    return path.lstat().st_mtime_ns > record.lstat().st_mtime_ns


def refuse_existing(job: Job, advice: str) -> None:
    """Raise if an output is there, other than from a run that did not finish."""
    unfinished = _listed(_marker(job))
    for path in filter(os.path.lexists, job.outputs.values()):
        if path not in unfinished:
            raise FileExistsError(
                f"{path} already exists. Add --force to replace it, {advice}."
            )


@contextmanager
def replacing(job: Job, plan: Replacement) -> Iterator[Callable[[bool], None]]:
    """Surround the moves of the written outputs, as `staged` asks."""
    report, marker = job.outputs["out_report"], _marker(job)
    final = destination(report)
    aside = final.with_name(f".{marker.name}")

    def begin(is_changed: bool) -> None:
        if not (is_changed or plan.outdated):
            return
        in_doubt = {
            "unfinished": _UNFINISHED,
            "fingerprints": plan.fingerprints,
            "outputs": names_in_report(job, sorted(plan.written + plan.outdated)),
        }
        with staged({"marker": marker}) as drafts:
            write_json(drafts["marker"], in_doubt)
        with suppress(FileNotFoundError):
            final.replace(aside)
        for path in plan.outdated:
            logger.info("Removing %s, which this run outdates.", path)
            path.unlink(missing_ok=True)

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
