"""A BIDS study in, a derivative dataset out."""

import hashlib
import logging
import re
from pathlib import Path

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io.bids.files import Folders, find_anatomy, find_mask
from dipy_kronsc.workflows.bids.description import FIRST_SOURCE, Description
from dipy_kronsc.workflows.bids.fields import FieldSources, find_field_sources
from dipy_kronsc.workflows.bids.joining import joined, with_hints
from dipy_kronsc.workflows.bids.misnamed import REASON
from dipy_kronsc.workflows.bids.page import write_page
from dipy_kronsc.workflows.bids.scans import BidsScan, find_scans
from dipy_kronsc.workflows.cohort.plan import refuse_collisions
from dipy_kronsc.workflows.cohort.run import run_cohort
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.private_paths import is_near
from dipy_kronsc.workflows.subject.job import Job, JobResult, Origin
from dipy_kronsc.workflows.subject.outputs import parts_of, wanted_outputs

_MOTION_KEPT = (
    "These are raw scans, and their motion and eddy currents are not corrected. For "
    "results to rely on, leave out --keep_motion."
)
_MOTION_CORRECTED = (
    "These are raw scans. Motion between volumes and eddy currents are corrected; "
    "the effects of motion within a volume are not corrected."
)
_LONGEST_PAGE_NAME = 100


def run_study(root: Path, out: Path, options: Options, overwrite: bool) -> list[Job]:
    """Fit the selected scans of the dataset `root`; return the jobs."""
    subjects = _labels("sub", options.participant_label)
    sessions = _labels("ses", options.session_label)
    if options.mask_dir is not None and not Path(options.mask_dir).is_dir():
        raise FileNotFoundError(
            f"{options.mask_dir} is not a folder. Give the one that holds sub-*/dwi/"
            "*_desc-brain_mask.nii.gz."
        )
    study = find_scans(root, subjects, options.b0_threshold, sessions)
    description, folders = Description(root, out), Folders(root)
    scans = (joined if options.join_runs else with_hints)(study.scans, options)
    jobs = [_job(options, scan, folders, description.source, out) for scan in scans]
    refuse_collisions(jobs, "Keep one image of each scan in the dataset.")
    notes = [
        f"Passed over {path.relative_to(root)}: {reason}."
        for path, reason in study.passed_over.items()
    ]
    remarks = {job.name: scan.notes for job, scan in zip(jobs, scans, strict=True)}
    named = [f"{name}: {remark}" for name in remarks for remark in remarks[name]]
    for note in notes + named:
        logger.log(logging.WARNING if REASON in note else logging.INFO, "%s", note)
    if any(scan.is_raw for scan in scans):
        is_kept = options.correct_motion is False
        notes.insert(0, _MOTION_KEPT if is_kept else _MOTION_CORRECTED)
        logger.log(logging.WARNING if is_kept else logging.INFO, notes[0])
        if lack := _of_distortion([job for job in jobs if job.origin.is_raw], options):
            notes.insert(1, lack)
            logger.info("%s", lack)

    def conclude(results: dict[str, JobResult]) -> None:
        page = out / _page_name(subjects + sessions, description.source)
        table = page.with_name(f"{page.stem}_quality.tsv")
        with staged({"table": table, "page": page}) as drafts:
            write_page(
                drafts["page"], root, jobs, results, notes, remarks, drafts["table"]
            )
        logger.info("Every scan is shown in %s.", page)

    run_cohort(
        jobs,
        options,
        overwrite=overwrite,
        prepare=description.write,
        conclude=conclude,
    )
    return jobs


def _of_distortion(jobs: list[Job], options: Options) -> str | None:
    """Return what is known of it before those raw scans are read."""
    if options.keep_distortion:
        return (
            "Susceptibility distortion is not corrected, because of --keep_distortion."
        )
    count = sum(not job.field_sources and "dwi 2" not in job.inputs for job in jobs)
    if count:
        return (
            f"Susceptibility distortion is not corrected in {count} of {len(jobs)} raw "
            "scans, whose visit has no run with another phase encoding and no field "
            "map."
        )
    return None


def _job(
    options: Options, scan: BidsScan, folders: Folders, link: str, out: Path
) -> Job:
    entities, root, sources = dict(scan.entities), folders.root, FieldSources({}, [])
    if scan.is_raw and not options.keep_distortion:
        sources = find_field_sources(folders, scan)
    desc = entities.pop("desc", "preproc")
    source = "_".join(f"{name}-{value}" for name, value in entities.items())
    stem = f"{source}_model-kronsc" + ("" if desc == "preproc" else f"_desc-{desc}")
    folder, outputs = out / scan.inputs["dwi"].parent.relative_to(root), {}
    inputs, remarks = dict(scan.inputs), list(sources.warnings)
    if options.mask_dir is not None:
        of_masks = Path(options.mask_dir).resolve() / folder.relative_to(out)
        if mask := find_mask(of_masks, entities):
            inputs["brain"] = mask
        else:
            remarks.append("The folder of --mask_dir has no mask for this scan.")
    anatomy = find_anatomy(folders, scan.inputs["dwi"])
    has_mask = "mask" in inputs or "brain" in inputs
    wanted = wanted_outputs(options, has_mask, scan.is_raw, bool(anatomy))
    for flag, ending in wanted.items():
        name = f"{stem}_{ending}"
        if ending.startswith("from-"):
            name = stem.replace("_model-kronsc", "") + f"_{ending}"
        if ending.startswith("desc-"):
            name = f"{source}_desc-{desc.replace('preproc', '')}{ending[5:]}"
        if folder / name != inputs.get("brain"):  # ours, which the user has edited
            outputs[flag] = folder / name
            is_image = ending.endswith((".nii.gz", ".trx"))
            has_sidecar = is_image or ending.startswith("param-")
            outputs |= parts_of(flag, folder / name, has_sidecar)
    command: tuple[str | Path, ...] = ()
    if "dwi 2" in inputs or "brain" in inputs or sources.files:
        results = out if is_near(out, root) else "derivatives/kronsc"
        command = "dipy_kronsc_bids", root, results, "participant"
        command += ("--join_runs",) * options.join_runs
        if options.mask_dir is not None and "brain" in inputs:
            command += "--mask_dir", Path(options.mask_dir).resolve()
        command += "--participant_label", entities["sub"]
        command += ("--session_label", entities["ses"]) if "ses" in entities else ()
    origin = Origin(root, link, scan.is_raw, command, tuple(remarks))
    return Job(
        options,
        inputs,
        outputs,
        scan.problem,
        origin,
        field_sources=sources.files,
        anatomy=anatomy,
    )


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
