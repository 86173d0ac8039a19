"""A BIDS study in, a derivative dataset out.

Whatever the BIDS app does unlike the other commands is settled here, in its options and
its jobs.
"""

import hashlib
import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io.bids.files import Folders, find_anatomies, find_mask, without
from dipy_kronsc.workflows.bids.description import FIRST_SOURCE, Description
from dipy_kronsc.workflows.bids.entry import read_entry, read_report
from dipy_kronsc.workflows.bids.fields import FieldSources, find_field_sources
from dipy_kronsc.workflows.bids.joining import joined, with_hints
from dipy_kronsc.workflows.bids.page import StudyRun, write_pages
from dipy_kronsc.workflows.bids.scans import MISNAMED, BidsScan, find_scans
from dipy_kronsc.workflows.cohort.plan import refuse_collisions
from dipy_kronsc.workflows.cohort.run import conclude, due_jobs, run_jobs
from dipy_kronsc.workflows.flags import COMMANDS, resolve_flags
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.private_paths import is_near, public_command
from dipy_kronsc.workflows.subject.job import Job, JobResult, Paths, SourceDataset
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


def study_options(given: Mapping[str, Any]) -> Options:
    """Return the options for the app's keywords, with all that it does unasked."""
    flags = resolve_flags("bids", given)
    if flags.get("small_files") is None:
        flags["small_files"] = True
    return Options(
        command="bids",
        output_names={},
        preprocess=True,
        adds_density=True,
        save_tensor=True,
        save_sigma=True,
        save_quality=True,
        **flags,
    )


def run_study(root: Path, out: Path, options: Options, overwrite: bool) -> list[Job]:
    """Fit the selected scans of the dataset `root`; return the jobs."""
    subjects = folder_names("sub", options.participant_label)
    sessions = folder_names("ses", options.session_label)
    if options.mask_dir is not None and not Path(options.mask_dir).is_dir():
        raise FileNotFoundError(
            f"{options.mask_dir} is not a folder. Give the one that holds sub-*/dwi/"
            "*_desc-brain_mask.nii.gz."
        )
    study = find_scans(root, subjects, options.b0_threshold, sessions)
    description = Description(root, out)
    if options.join_runs:
        scans = joined(study.scans, options)
    else:
        scans = with_hints(study.scans, options)
    folders = Folders(root)
    jobs = [_job(options, scan, folders, description.source, out) for scan in scans]
    refuse_collisions(jobs, "Keep one image of each scan in the dataset.")

    passed_over = []
    for path, reason in study.passed_over.items():
        passed_over.append(f"Passed over {path.relative_to(root)}: {reason}.")
        level = logging.WARNING if reason == MISNAMED else logging.INFO
        logger.log(level, "%s", passed_over[-1])
    for scan in scans:
        for note in scan.notes:
            logger.info("%s: %s", scan.image, note)
    corrections = _notes_on_corrections(jobs, options)
    for note in corrections:
        logger.log(logging.WARNING if note == _MOTION_KEPT else logging.INFO, note)

    results = _damaged_reports(jobs) if options.skip_finished and not overwrite else {}
    sound = [job for job in jobs if job.name not in results]
    due = due_jobs(sound, options, overwrite=overwrite)
    description.write()
    results |= run_jobs(due, options)

    entries = [
        read_entry(job, results.get(job.name), scan.notes)
        for job, scan in zip(jobs, scans, strict=True)
    ]
    stem = _page_stem(subjects + sessions, description.source)
    command = public_command(_command(options, subjects, sessions, root, out), root)
    run = StudyRun(root, out, stem, command, corrections + passed_over)
    logger.info("Every scan is shown in %s.", write_pages(run, entries))
    conclude(jobs, results, "scan")
    return jobs


def _damaged_reports(jobs: list[Job]) -> dict[str, JobResult]:
    """Fail each job whose report cannot tell whether it is finished, by its name."""
    results = {}
    for job in jobs:
        path = job.outputs["out_report"]
        if os.path.lexists(path):
            try:
                read_report(path)
            except (OSError, ValueError) as damage:
                logger.error("%s", damage)
                results[job.name] = JobResult(str(damage), [])
    return results


def _notes_on_corrections(jobs: list[Job], options: Options) -> list[str]:
    """Return what is known of the raw scans' corrections before they are read."""
    raw = [job for job in jobs if not job.is_undistorted]
    if not raw:
        return []
    notes = [_MOTION_CORRECTED if options.corrects_motion else _MOTION_KEPT]
    n_without_means = sum(len(job.runs) == 1 and not job.field_sources for job in raw)
    if options.keep_distortion:
        notes.append(
            "Susceptibility distortion is not corrected, because of --keep_distortion."
        )
    elif n_without_means:
        notes.append(
            f"Susceptibility distortion is not corrected in {n_without_means} of "
            f"{len(raw)} raw scans, whose visit has no run with another phase encoding "
            "and no field map."
        )
    return notes


def _job(
    options: Options, scan: BidsScan, folders: Folders, source: str, out: Path
) -> Job:
    """Return the job of one scan of the dataset that sidecars call `source`."""
    place = scan.image.parent.relative_to(folders.root)
    field = FieldSources([], [], [])
    if scan.is_raw and not options.keep_distortion:
        field = find_field_sources(folders, scan)
    warnings = list(field.warnings)
    brain_mask = None
    if options.mask_dir is not None:
        of_masks = Path(options.mask_dir).resolve() / place
        brain_mask = find_mask(of_masks, without(scan.entities, "desc"))
        if brain_mask is None:
            warnings.append("The folder of --mask_dir has no mask for this scan.")
    anatomies = find_anatomies(folders, scan.image)
    corrects_motion = options.correct_motion
    if corrects_motion is None:
        corrects_motion = scan.is_raw

    planned = {
        "anatomy": bool(anatomies),
        "motion": corrects_motion,
        "field": scan.is_raw,
        "no mask": "mask" not in scan.inputs and brain_mask is None,
        "brain": True,
        "new table": True,
    }
    outputs: Paths = {}
    for flag, ending in wanted_outputs(options, planned).items():
        path = out / place / _derivative_name(scan.entities, ending)
        if path != brain_mask:  # our earlier one, which the user has edited
            outputs[flag] = path
            is_image = ending.endswith((".nii.gz", ".trx"))
            outputs |= parts_of(flag, path, is_image or ending.startswith("param-"))
    visit = [scan.entities["ses"]] if "ses" in scan.entities else []
    return Job(
        options=options,
        runs=scan.runs,
        outputs=outputs,
        command=_command(options, [scan.entities["sub"]], visit, folders.root, out),
        corrects_motion=corrects_motion,
        is_undistorted=not scan.is_raw,
        is_lenient=True,
        writes_fsl_bvecs=True,
        brain_mask=brain_mask,
        anatomies=anatomies,
        field_t1s=anatomies if options.field_from_t1 and scan.is_raw else (),
        reversed_runs=field.reversed_runs,
        field_maps=field.field_maps,
        dataset=SourceDataset(folders.root, source),
        problem=scan.problem,
        warnings=warnings,
    )


def _derivative_name(entities: dict[str, str], ending: str) -> str:
    """Return the name of an output, from the scan's entities and the output's ending.

    A scan's own description, other than "preproc", stays a part of every name.
    """
    if ending.startswith("space-"):  # it takes the place of the scan's own
        space, ending = ending.removeprefix("space-").split("_", 1)
        entities = entities | {"space": space}
    start = "_".join(f"{k}-{value}" for k, value in without(entities, "desc").items())
    desc = entities.get("desc", "preproc")
    if ending.startswith("desc-"):  # a name may have only one
        return (
            f"{start}_desc-{desc.replace('preproc', '')}{ending.removeprefix('desc-')}"
        )
    if not ending.startswith("from-"):  # a transform comes of no model
        start += "_model-kronsc"
    if desc != "preproc":
        start += f"_desc-{desc}"
    return f"{start}_{ending}"


def _command(
    options: Options, subjects: list[str], sessions: list[str], root: Path, out: Path
) -> list[str | Path]:
    """Return the command as it was given, but for those labels, if there are any."""
    results = out if is_near(out, root) else "derivatives/kronsc"
    words: list[str | Path] = [COMMANDS[options.command], root, results, "participant"]
    if subjects:
        words += ["--participant_label", *subjects]
    if sessions:
        words += ["--session_label", *sessions]
    if options.join_runs:
        words.append("--join_runs")
    if options.mask_dir is not None:
        words += ["--mask_dir", Path(options.mask_dir).resolve()]
    return words + options.command_words()


def folder_names(entity: str, given: list[str] | str | None) -> list[str]:
    """Return names such as "sub-01", for labels with or without their prefix."""
    labels = [given] if isinstance(given, str) else given or []
    prefix = f"{entity}-"
    return sorted({prefix + str(label).removeprefix(prefix) for label in labels})


def _page_stem(selected: list[str], source: str) -> str:
    """Name the page after what it shows, so that other runs keep their own."""
    names = selected or ["report"]
    if source != FIRST_SOURCE:
        names.append(re.sub(r"\W", "", source))
    stem = "_".join(names)
    if len(stem) > _LONGEST_PAGE_NAME:
        return f"{names[0]}_and_{hashlib.sha256(stem.encode()).hexdigest()[:8]}"
    return stem
