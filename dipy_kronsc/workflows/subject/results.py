"""A subject's folder: whether it is finished, and how a new run replaces its files.

The report lists the files of its run. It is removed before any of them is replaced, and
the new one is moved in last, so a folder with a report holds no mixture of two runs.
"""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from dipy_kronsc import __version__
from dipy_kronsc._utils.annex import destination, is_annexed, require_fetched
from dipy_kronsc._utils.atomic import clear_abandoned_drafts, locked, staged
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.bids.sidecar import read_json
from dipy_kronsc.workflows.private_paths import public_name
from dipy_kronsc.workflows.subject.job import (
    Fingerprint,
    Job,
    Paths,
    is_same_content,
    is_saved_fit,
)
from dipy_kronsc.workflows.subject.outputs import is_of_template, needs_of

# What a missing, damaged or foreign report can raise.
_BAD_REPORT = (OSError, ValueError, KeyError, TypeError, AttributeError)


class EarlierFiles(NamedTuple):
    """The files of an earlier run that stay a part of the results, and those to go."""

    valid: list[Path]
    outdated: list[Path]


def existing_outputs(job: Job, report: Mapping[str, Any]) -> Paths:
    """Return the outputs of `job`, less those that the scan of `report` cannot give."""
    is_present = {
        None: True,
        "density": report["fiber_density"],
        "field": report["distortion"].get("corrected"),
        "anatomy": report["anatomy"].get("registered"),
        "weights": report["weighted"],
        "template": report.get("template", {}).get("registered"),
        "bundles": report.get("template", {}).get("found"),
    }
    return {f: path for f, path in job.outputs.items() if is_present[needs_of(f)]}


def is_finished(job: Job) -> bool:
    """Return whether an earlier run did this very job, and all its files are there."""
    return _lacking_outputs(job) == []


def lacks_only_template(job: Job) -> bool:
    """Return whether the saved results of a study's scan give all that `job` lacks."""
    options = job.options
    is_forced = job.overwrites and not options.skip_finished
    if is_forced or job.dataset is None or not options.uses_template:
        return False
    lacking = _lacking_outputs(job)
    return bool(lacking and all(map(is_of_template, lacking)))


def _lacking_outputs(job: Job) -> list[str] | None:
    """Return the outputs that an earlier run of this fit lacks; None without one."""
    require_fetched([job.outputs["out_report"]])
    try:
        report = read_json(job.outputs["out_report"])
        is_same_job = (
            report["settings"] == job.options.settings()
            and report["fingerprints"].keys() == job.sources.keys()
            and _has_all_inputs(report, job.fingerprints())
        )
        needed = existing_outputs(job, report)
        atlases = report.get("template", {}).get("atlases")
    except _BAD_REPORT:
        return None
    # A result that was saved and then dropped from this machine still counts.
    lacking = [
        flag
        for flag, path in needed.items()
        if not (path.is_file() or is_annexed(destination(path)))
    ]
    if atlases is None or job.options.atlases.digests.items() - atlases.items():
        lacking += filter(is_of_template, job.outputs)
    return lacking if is_same_job else None


def refuse_losing_template(job: Job) -> None:
    """Raise if new results of the template would cost an atlas, or the user's work."""
    report = job.outputs["out_report"]
    earlier = read_json(report).get("template", {})
    force = "add --force --skip_finished. Nothing is fitted again"
    if dropped := earlier.get("atlases", {}).keys() - job.options.atlases.digests:
        raise FileExistsError(
            f"{report} has results of the atlas {min(dropped)}, which this run would "
            f"drop. Give that --atlas too, or {force}."
        )
    for flag, path in job.outputs.items():
        is_there = is_of_template(flag) and os.path.lexists(path)
        if is_there and (not earlier or _is_precious(path, report)):
            raise FileExistsError(f"{path} already exists. To replace it, {force}.")


def refuse_existing(job: Job, advice: str) -> None:
    """Raise if any output of `job` is there already."""
    for path in job.outputs.values():
        if os.path.lexists(path):
            raise FileExistsError(
                f"{path} already exists. Add --force to replace it, {advice}."
            )


def refuse_files_as_folders(job: Job) -> None:
    """Raise if a file stands where an output of `job` needs a folder."""
    for path in job.outputs.values():
        for folder in filter(os.path.isfile, path.parents):
            raise NotADirectoryError(
                f"{folder} is a file, so it cannot hold {path.name}. Choose another "
                "folder for the results."
            )


def prepare_folders(job: Job) -> None:
    """Make the folders of the outputs, or raise if they cannot be written to."""
    for path in job.outputs.values():
        path.parent.mkdir(parents=True, exist_ok=True)
    clear_abandoned_drafts(job.outputs)
    with staged(job.outputs, optional=job.outputs):
        pass  # a rehearsal, so that a failure shows before the long work


def names_in_report(job: Job, paths: Collection[Path]) -> list[str]:
    """Return the names of outputs from the report's folder, which may be moved."""
    return [public_name(path, job.outputs["out_report"].parent) for path in paths]


def sort_earlier_files(
    job: Job, written: Collection[Path], fingerprints: Mapping[str, Fingerprint]
) -> EarlierFiles:
    """Decide the fate of each file of the earlier report that is not `written` anew.

    It is valid if its run had the same inputs and settings. Otherwise it is removed if
    this run has all the inputs of that one, or looked for such a result and found none.
    The rest stay, with a note: saved fits, edited files, and what cannot be made again.
    """
    report_path = job.outputs["out_report"]
    earlier = EarlierFiles([], [])
    try:
        report = read_json(report_path)
        listed = _listed_files(report, report_path.parent)
        has_inputs = _has_all_inputs(report, fingerprints)
        is_same_fit = has_inputs and _is_same_fit(report, job)
    except _BAD_REPORT:
        return earlier

    in_use = {destination(path) for path in (*written, *job.sources.values())}
    # A table that stayed beside a new image would be read as that image's.
    tables = {beside(path, end) for path in written for end in (".bval", ".bvec")}
    left = []
    for path in listed:
        if destination(path) in in_use:
            continue
        can_make = has_inputs or path in job.outputs.values()
        if is_same_fit:
            earlier.valid.append(path)
        elif path in tables or (can_make and not _is_precious(path, report_path)):
            earlier.outdated.append(path)
        else:
            left.append(path)
    if left:
        logger.warning(
            "These files of an earlier run stay, as this one cannot make them again: "
            "%s. They may not describe the new results.",
            ", ".join(names_in_report(job, left)),
        )
    return earlier


@contextmanager
def replacing(job: Job, outdated: Collection[Path]) -> Iterator[None]:
    """Clear the way for the new outputs, and keep other commands out meanwhile."""
    if job.confirm is not None:
        job.confirm()
    report = job.outputs["out_report"]
    with locked(report.parent):
        if not job.overwrites and not is_finished(job):
            refuse_existing(job, "as another command wrote it while this one ran")
        # These go while the report still lists them, in case we are killed in between.
        for path in outdated:
            logger.info("Removing %s, which this run outdates.", path)
            path.unlink(missing_ok=True)
        destination(report).unlink(missing_ok=True)
        yield


def _has_all_inputs(report: Mapping[str, Any], now: Mapping[str, Fingerprint]) -> bool:
    """Return whether each input of `report` is among the files `now`, in its role."""
    return all(
        role in now and is_same_content(then, now[role])
        for role, then in report["fingerprints"].items()
    )


def _is_same_fit(report: Mapping[str, Any], job: Job) -> bool:
    """Return whether `job`, which has all the inputs of `report`, gives its fit."""
    any_tracking = {"track": None}  # which adds a file, and changes no other
    return (
        report["version"] == __version__
        and report["fingerprints"].keys() == job.sources.keys()
        and report["settings"] | any_tracking == job.options.settings() | any_tracking
    )


def _is_precious(path: Path, report: Path) -> bool:
    """Return whether a file of `report` is a saved fit, or the user's own work."""
    if is_saved_fit(path) or (path.suffix != ".pam5" and h5py.is_hdf5(path)):
        return True
    # The report is written last, so a later file has been edited.
    return path.lstat().st_mtime_ns > report.lstat().st_mtime_ns


def _listed_files(report: Mapping[str, Any], folder: Path) -> list[Path]:
    """Return the outputs of `report` that are still there, within its own `folder`."""
    paths = sorted(folder / name for name in report["outputs"])
    return [
        path
        for path in paths
        if path.parent.resolve().is_relative_to(folder.resolve())
        and os.path.lexists(path)
        and not path.is_dir()
    ]
