"""A BIDS study in, a derivative dataset out."""

import hashlib
import logging
import re
from pathlib import Path

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io._bids import BidsScan, find_scans
from dipy_kronsc.io._bids.joining import join_runs, split_runs
from dipy_kronsc.workflows._cohort.plan import refuse_collisions
from dipy_kronsc.workflows._cohort.run import run_cohort
from dipy_kronsc.workflows._options import Options
from dipy_kronsc.workflows._study.description import FIRST_SOURCE, Description
from dipy_kronsc.workflows._study.page import write_page
from dipy_kronsc.workflows._subject.job import Job, JobResult, Origin
from dipy_kronsc.workflows._subject.outputs import wanted_outputs

_UNCORRECTED = (
    "These are raw scans: motion and distortion are not corrected. For results to rely "
    "on, preprocess them first, as with QSIPrep, and run this on its output."
)
_PARTLY_CORRECTED = (
    "These are raw scans. Motion between volumes and eddy currents are corrected. "
    "Susceptibility distortion and motion within a volume are not corrected; those "
    "need topup and eddy, or QSIPrep."
)
_LONGEST_PAGE_NAME = 100


def run_study(root: Path, out: Path, options: Options, overwrite: bool) -> list[Job]:
    """Fit the selected scans of the dataset `root`; return the jobs."""
    subjects = _labels("sub", options.participant_label)
    sessions = _labels("ses", options.session_label)
    study = find_scans(root, subjects, options.b0_threshold, sessions)
    description, scans = Description(root, out), study.scans
    if options.join_runs:
        scans = join_runs(scans, options.b0_threshold)
    jobs = [_job(options, scan, root, description.source, out) for scan in scans]
    refuse_collisions(jobs, "Keep one image of each scan in the dataset.")
    notes = [
        f"Passed over {path.relative_to(root)}: {reason}."
        for path, reason in study.passed_over.items()
    ]
    remarks = {job.name: scan.notes for job, scan in zip(jobs, scans, strict=True)}
    named = [f"{name}: {remark}" for name in remarks for remark in remarks[name]]
    for note in notes + named:
        logger.info("%s", note)
    if any(scan.is_raw for scan in scans):
        is_kept = options.correct_motion is False
        notes.insert(0, _UNCORRECTED if is_kept else _PARTLY_CORRECTED)
        logger.log(logging.WARNING if is_kept else logging.INFO, notes[0])

    def conclude(results: dict[str, JobResult]) -> None:
        page = out / _page_name(subjects + sessions, description.source)
        with staged({"page": page}) as drafts:
            write_page(drafts["page"], root, jobs, results, notes, remarks)
        logger.info("Every scan is shown in %s.", page)

    run_cohort(
        jobs,
        options,
        overwrite=overwrite,
        prepare=description.write,
        conclude=conclude,
    )
    return jobs


def _job(options: Options, scan: BidsScan, root: Path, link: str, out: Path) -> Job:
    entities = dict(scan.entities)
    desc = entities.pop("desc", "preproc")
    source = "_".join(f"{name}-{value}" for name, value in entities.items())
    stem = f"{source}_model-kronsc" + ("" if desc == "preproc" else f"_desc-{desc}")
    folder, outputs = out / scan.inputs["dwi"].parent.relative_to(root), {}
    for flag, ending in wanted_outputs(
        options, "mask" in scan.inputs, scan.is_raw
    ).items():
        is_mask = flag == "out_mask"
        start = (
            f"{source}_desc-{desc.replace('preproc', '')}kronsc" if is_mask else stem
        )
        outputs[flag] = folder / f"{start}_{ending}"
        if is_mask or ending.startswith("param-"):
            outputs[f"{flag}_json"] = (
                folder / f"{start}_{ending.partition('.')[0]}.json"
            )
    command: tuple[str, ...] = ()
    if len(split_runs(scan.inputs)) > 1:
        command = "dipy_kronsc_bids", str(root), str(out), "participant", "--join_runs"
        command += "--participant_label", entities["sub"]
        command += ("--session_label", entities["ses"]) if "ses" in entities else ()
    origin = Origin(root, link, scan.is_raw, command)
    return Job(options, scan.inputs, outputs, scan.problem, origin)


def _labels(entity: str, given: list[str] | str | None) -> list[str]:
    """Return the names of those folders, such as "sub-01"."""
    labels = [given] if isinstance(given, str) else given or []
    return sorted({f"{entity}-{str(n).removeprefix(entity + '-')}" for n in labels})


def _page_name(names: list[str], source: str) -> str:
    """Name it after what it shows, so that other runs keep their own."""
    names = names or ["report"]
    if source != FIRST_SOURCE:
        names.append(re.sub(r"\W", "", source))
    name = "_".join(names)
    if len(name) > _LONGEST_PAGE_NAME:
        name = f"{names[0]}_and_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return f"{name}.html"
