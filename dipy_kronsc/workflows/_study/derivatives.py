"""A BIDS study in, a derivative dataset out."""

import hashlib
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io._bids import BidsScan, find_scans
from dipy_kronsc.io._bids.joining import join_runs, split_runs
from dipy_kronsc.io._bids.sidecar import axis_of, phase_encoding
from dipy_kronsc.io._mrtrix import sidecar_path
from dipy_kronsc.workflows._cohort.plan import refuse_collisions
from dipy_kronsc.workflows._cohort.run import run_cohort
from dipy_kronsc.workflows._study.description import FIRST_SOURCE, Description
from dipy_kronsc.workflows._study.maps import DESCRIPTIONS, ENDINGS, BidsMaps
from dipy_kronsc.workflows._study.page import write_page
from dipy_kronsc.workflows._subject.job import Job, JobResult, Origin
from dipy_kronsc.workflows._subject.options import (
    OdfOptions,
)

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


class Selection(NamedTuple):
    """The participants and sessions to fit, where none means all, and how."""

    participants: Sequence[str]
    sessions: Sequence[str]
    join_runs: bool


def run_study(
    root: Path, out: Path, selection: Selection, options: OdfOptions, overwrite: bool
) -> list[Job]:
    """Fit the selected scans of the dataset `root`; return the jobs."""
    study = find_scans(
        root, selection.participants, options.b0_threshold, selection.sessions
    )
    description, scans = Description(root, out), study.scans
    if selection.join_runs:
        scans = join_runs(scans, options.b0_threshold)
    products = {
        rule: BidsMaps(replace(options, fsl_bvecs=rule), root, description.source)
        for rule in {scan.fsl_bvecs for scan in scans}
    }
    jobs = [_job(products[scan.fsl_bvecs], scan, root, out) for scan in scans]
    refuse_collisions(
        jobs,
        jobs[0].product.other_inputs(),
        "Keep one image of each scan in the dataset.",
    )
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
        page = out / _page_name(selection, description.source)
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


def _job(product: BidsMaps, scan: BidsScan, root: Path, out: Path) -> Job:
    entities = dict(scan.entities)
    desc = entities.pop("desc", "preproc")
    source = "_".join(f"{name}-{value}" for name, value in entities.items())
    stem = f"{source}_model-kronsc" + ("" if desc == "preproc" else f"_desc-{desc}")
    names = {flag: f"{stem}_{ending}" for flag, ending in ENDINGS.items()}
    names["out_mask"] = f"{source}_desc-{desc.replace('preproc', '')}kronsc_mask.nii.gz"
    folder = out / scan.inputs["dwi"].parent.relative_to(root)
    outputs = {}
    for flag in product.output_flags("mask" in scan.inputs, scan.is_raw):
        outputs[flag] = path = folder / names[flag]
        if flag in DESCRIPTIONS:
            is_image = path.suffix not in (".pam5", ".tsv")
            sidecar = sidecar_path(path) if is_image else path.with_suffix(".json")
            outputs[f"{flag}_json"] = sidecar
    command: tuple[str, ...] = ()
    if len(split_runs(scan.inputs)) > 1:
        command = "dipy_kronsc_bids", str(root), str(out), "participant", "--join_runs"
        command += "--participant_label", entities["sub"]
        command += ("--session_label", entities["ses"]) if "ses" in entities else ()
    origin = Origin(scan.is_raw, axis_of(phase_encoding(scan.fields)), command)
    return Job(product, scan.inputs, outputs, scan.problem, origin)


def _page_name(selection: Selection, source: str) -> str:
    """Name it after what it shows, so that other runs keep their own."""
    names = sorted({f"sub-{n.removeprefix('sub-')}" for n in selection.participants})
    names += sorted({f"ses-{n.removeprefix('ses-')}" for n in selection.sessions})
    names = names or ["report"]
    if source != FIRST_SOURCE:
        names.append(re.sub(r"\W", "", source))
    name = "_".join(names)
    if len(name) > _LONGEST_PAGE_NAME:
        name = f"{names[0]}_and_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return f"{name}.html"
