"""One subject, from files to files: the body of every command."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from dipy.core.gradients import GradientTable

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.angular.base import check_covers
from dipy_kronsc.core.scan import Scan, first_b0, is_complex
from dipy_kronsc.fit import JointSpatialAngularFit, has_density
from dipy_kronsc.io.bids.sidecar import SAVED_PARTS, write_json
from dipy_kronsc.io.images import ImageFile, read_map
from dipy_kronsc.io.saved_scan import write_scan
from dipy_kronsc.model import JointSpatialAngularModel
from dipy_kronsc.odf.msmt.estimation import NoWhiteMatterError
from dipy_kronsc.odf.msmt.responses import check_responses
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.preprocessing.raw import checked
from dipy_kronsc.preprocessing.runs import without_phase
from dipy_kronsc.preprocessing.steps import preprocess
from dipy_kronsc.workflows.subject.anatomy import registered_anatomy
from dipy_kronsc.workflows.subject.denoised import output_table
from dipy_kronsc.workflows.subject.footprint import within_memory
from dipy_kronsc.workflows.subject.job import Job, Paths, is_saved_fit
from dipy_kronsc.workflows.subject.located import locate_subject, white_matter
from dipy_kronsc.workflows.subject.located_files import write_located
from dipy_kronsc.workflows.subject.outputs import OUTPUTS, is_of_template
from dipy_kronsc.workflows.subject.reading import (
    read_brain_mask,
    read_field_sources,
    read_runs,
    read_saved_fit,
)
from dipy_kronsc.workflows.subject.report import (
    describe,
    describe_motion,
    typical_sigma,
)
from dipy_kronsc.workflows.subject.results import (
    existing_outputs,
    names_in_report,
    prepare_folders,
    refuse_files_as_folders,
    replacing,
    sort_earlier_files,
)
from dipy_kronsc.workflows.subject.sidecars import sidecar_of
from dipy_kronsc.workflows.subject.subject import Subject
from dipy_kronsc.workflows.subject.surroundings import (
    Surroundings,
    without_air,
    writes_surroundings,
)


class _Messages(NamedTuple):
    """What was said of one subject. Unlike a warning, a note needs no action."""

    warnings: list[str]
    notes: list[str]


def process(job: Job) -> list[str]:
    """Fit one subject and write all its outputs, or none; return the warnings."""
    if job.problem is not None:
        raise ValueError(job.problem)
    refuse_files_as_folders(job)
    with (
        _recorded_messages() as messages,
        thread_limit(job.options.num_threads),
        within_memory(job),
    ):
        fingerprints = job.fingerprints()
        subject = _from_saved_fit(job) if is_saved_fit(job.image) else _from_runs(job)
        located = locate_subject(subject)
        report = describe(subject)
        report["white_matter"] = white_matter(subject)
        report["template"] = located.entry if located else {}
        outputs = existing_outputs(job, report)
        earlier = sort_earlier_files(job, outputs.values(), fingerprints)
        with staged(outputs, around_moves=replacing(job, earlier.outdated)) as drafts:
            _write_outputs(subject, drafts)
            if located:
                write_located(located, job, subject.scan.header, drafts)

            warned = messages.warnings
            if job.is_lenient and not job.options.correct_motion:
                # Nobody asked for the correction, so its limits are only its notes.
                limits = subject.motion_entry.get("notes", ())
                warned = [text for text in warned if text not in limits]
            hide = job.private_paths.hide
            report["streamlines"] = subject.tracked.count
            report["fingerprints"] = fingerprints
            report["outputs"] = names_in_report(
                job, [*outputs.values(), *earlier.valid]
            )
            report["warnings"] = list(map(hide, warned))
            report["notes"] = list(map(hide, messages.notes))
            write_json(drafts["out_report"], report)
    return warned


def _from_runs(job: Job) -> Subject:
    """Read, correct and fit a scan. All that can be checked is checked first."""
    options = job.options
    for message in job.warnings:
        warn(message)
    runs, job = read_runs(job)
    _check_runs(job, runs)
    means = read_field_sources(job, runs[0])
    brain_mask = read_brain_mask(job)
    prepare_folders(job)

    raw_b0 = first_b0(runs[0])
    if options.preprocess:
        scan = preprocess(
            *(replace(run, is_disposable=True) for run in runs),
            reversed=list(means.reversed_runs.values()),
            field_map=list(means.field_maps.values()),
            anatomy=means.t1s,
            unring=options.unring,
            keep_motion=not job.corrects_motion,
            keep_distortion=options.keep_distortion,
            num_threads=options.num_threads,
            verbose=sys.stderr.isatty(),
        )
    else:
        scan = without_phase(checked(runs[0]))
    job = means.used(job, scan)
    del runs, means  # the fit needs their memory
    if brain_mask is not None:
        scan = replace(scan, mask=brain_mask, is_mask_computed=False)
    has_lost_slices = scan.outliers is not None and scan.outliers.any()
    if has_lost_slices and options.repair_outliers is False:
        warn(
            "The correction of motion has left out the slices that lost signal, so "
            "--keep_outliers cannot keep them. Give the raw scan, with --keep_motion."
        )
    motion_entry = describe_motion(scan)
    whole = Surroundings.of(scan, raw_b0, bool(job.anatomies))
    if not writes_surroundings(job, scan.is_mask_computed):
        for name in "weights", "data":  # in turn, so that the first makes room
            scan = without_air(scan, name)

    fit = _model(job, scan.gtab).fit(scan)
    logger.info(
        "Fitted %.3g atoms per voxel at a noise level of %.4g; relative residual %.3f.",
        fit.atoms_per_voxel,
        typical_sigma(fit),
        fit.relative_residual,
    )
    with_odf, with_density = _with_odfs(job, fit, options.remove_bias is False)
    anatomy = registered_anatomy(job, scan, whole, fit.brain_mask)
    return Subject(job, scan, whole, motion_entry, with_odf, with_density, anatomy)


def _from_saved_fit(job: Job) -> Subject:
    """Open a saved fit. It keeps its bias field, unless a flag says otherwise."""
    scan, fit = read_saved_fit(job.image)
    if "out_fit" in job.outputs and fit.compression is not None:
        raise ValueError(
            f"{job.name} is compressed, so it cannot give the whole fit again. Leave "
            "out --save_fit, or use --save_compressed."
        )
    prepare_folders(job)
    remove_bias = job.options.remove_bias
    keep_bias = None if remove_bias is None else not remove_bias
    with_odf, with_density = _with_odfs(job, fit, keep_bias)
    whole = Surroundings.of(scan, first_b0(scan), has_t1=False)
    return Subject(job, scan, whole, {}, with_odf, with_density)


def _model(job: Job, gtab: GradientTable) -> JointSpatialAngularModel:
    keywords = job.options.for_model()
    if job.sigma_map is not None:
        keywords["sigma"] = read_map(job.sigma_map, ImageFile(job.image))
    return JointSpatialAngularModel(gtab, verbose=sys.stderr.isatty(), **keywords)


def _check_runs(job: Job, runs: list[Scan]) -> None:
    """Raise before the runs are corrected, if they cannot give the outputs."""
    options = job.options
    first = runs[0]
    gtab = joined_table([run.gtab for run in runs])
    model = _model(job, gtab)
    # The weights of `preprocess` can be done without, as it fills the samples in.
    if first.weights is not None and first.outliers is None:
        model.settings.require_sampling("weights")
    if is_complex(first):
        model.settings.require_no_floor("Complex data")
    if options.target_paths:
        check_covers(model.angular, output_table(options, first))
    if options.tissue_response is not None:
        check_responses(options.tissue_response, gtab)
    is_blunt = options.odf == "funk_radon" and not options.makes_density
    if is_blunt and "out_mrtrix" in job.outputs:
        warn(
            "The Funk-Radon ODF is blunt and is no fibre density, so MRtrix tracks "
            "badly on it. Add --odf multi_tissue."
        )


def _with_odfs(
    job: Job, fit: JointSpatialAngularFit, keep_bias: bool | None
) -> tuple[JointSpatialAngularFit, JointSpatialAngularFit | None]:
    """Return `fit` with the ODF of the options, and with the density if one is made."""
    options = job.options
    density = _density(job, fit, keep_bias) if options.makes_density else None
    if options.odf_is_density and density is not None:
        return density, density
    return fit.with_odf(options.odf, response=options.fiber_response), density


def _density(
    job: Job, fit: JointSpatialAngularFit, keep_bias: bool | None
) -> JointSpatialAngularFit | None:
    """Return `fit` with its fibre density; None if it has none and may go without."""
    response = job.options.tissue_response
    if has_density(fit) and keep_bias is None and response is None:
        return fit  # as it was saved
    logger.info("Deconvolving the fibre density and the tissues.")
    try:
        return fit.with_odf("multi_tissue", response=response, keep_bias=keep_bias)
    except NoWhiteMatterError as error:
        if job.options.odf_is_density or not job.is_lenient:
            raise
        warn(f"This scan gets no fibre density or tissue maps. {error}")
        return None


def _write_outputs(subject: Subject, drafts: Paths) -> None:
    """Write every draft but the report."""
    if "out_corrected" in drafts:
        files = {"image": drafts["out_corrected"]}
        for part in SAVED_PARTS:
            if f"out_corrected.{part}" in drafts:  # a scan may have no weights
                files[part] = drafts[f"out_corrected.{part}"]
        write_scan(subject.scan, files)
    logger.info("Finding the maps, and writing them.")
    for flag, output in OUTPUTS.items():
        if flag in drafts and output.write is not None:
            output.write(subject, drafts[flag])
        if f"{flag}.json" in drafts and not is_of_template(flag):
            write_json(drafts[f"{flag}.json"], sidecar_of(flag, subject))


@contextmanager
def _recorded_messages() -> Iterator[_Messages]:
    """Log each warning when it is raised, and keep its text for the report.

    What is only logged at the level of a warning is kept as a note.
    """
    messages = _Messages([], [])
    thread = threading.get_ident()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in messages.warnings:
            messages.warnings.append(str(message))
            logger.warning("%s", message)

    def keep_note(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        is_ours = record.levelno == logging.WARNING and record.thread == thread
        if is_ours and text not in messages.warnings:
            messages.notes.append(text)
        return True

    logger.addFilter(keep_note)
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = show
            yield messages
    finally:
        logger.removeFilter(keep_note)
