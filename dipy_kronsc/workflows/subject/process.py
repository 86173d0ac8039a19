"""One subject, from files to files: the body of every command."""

import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.angular.base import check_covers
from dipy_kronsc.core.scan import Scan, first_b0, is_complex
from dipy_kronsc.fit import JointSpatialAngularFit, has_density
from dipy_kronsc.io.bids.sidecar import SAVED_PARTS
from dipy_kronsc.io.images import ImageFile, read_map
from dipy_kronsc.io.saved_scan import write_scan
from dipy_kronsc.io.tables.text import write_json
from dipy_kronsc.model import JointSpatialAngularModel
from dipy_kronsc.odf.msmt.density import require_density_memory
from dipy_kronsc.odf.msmt.estimation import NoWhiteMatterError
from dipy_kronsc.odf.msmt.responses import check_responses
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.preprocessing.steps import run_steps
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.denoised import output_table
from dipy_kronsc.workflows.subject.job import Job, present_in
from dipy_kronsc.workflows.subject.motion import summarise
from dipy_kronsc.workflows.subject.outputs import OUTPUTS
from dipy_kronsc.workflows.subject.reading import (
    read_anatomy,
    read_brain,
    read_request,
    read_runs,
)
from dipy_kronsc.workflows.subject.report import describe, typical_sigma
from dipy_kronsc.workflows.subject.results import (
    Replacement,
    names_in_report,
    replacing,
    sort_earlier_files,
)
from dipy_kronsc.workflows.subject.saved import reopen
from dipy_kronsc.workflows.subject.sidecars import sidecar_of
from dipy_kronsc.workflows.subject.subject import Paths, Subject


def process(job: Job) -> list[str]:
    """Fit one subject and write all its outputs, or none; return the warnings."""
    if job.problem is not None:
        raise ValueError(job.problem)
    paths: Paths = {}
    plan = Replacement(job.fingerprints())
    with (
        _logged_warnings() as said,
        thread_limit(job.options.num_threads),
        ExitStack() as stack,
    ):

        def open_drafts() -> None:
            for path in job.outputs.values():
                path.parent.mkdir(parents=True, exist_ok=True)
            drafts = staged(
                job.outputs,
                confirm=job.confirm,
                around=lambda: replacing(job, plan),
                optional=job.outputs.keys() - job.outputs_of(()).keys(),
            )
            paths.update(stack.enter_context(drafts))

        make = _from_saved_fit if job.is_saved_fit else _from_runs
        subject = make(job, open_drafts)
        report = describe(job, subject)
        present = present_in(report)
        _write(subject, job, paths, present)
        plan.written += job.outputs_of(present).values()
        sort_earlier_files(job, plan)
        report["fingerprints"] = plan.fingerprints
        report["outputs"] = names_in_report(job, plan.written + plan.valid)
        for kind, texts in said.items():
            report[kind] = [job.private_paths.hide(text) for text in texts]
        write_json(paths["out_report"], report)
    return said["warnings"]


def _from_runs(job: Job, open_drafts: Callable[[], None]) -> Subject:
    options, (runs, inputs) = job.options, read_runs(job, job.inputs)
    model, request = _checked_model(job, runs), read_request(job, runs[0])
    brain = read_brain(job)
    open_drafts()  # before the long work, so that an unwritable folder shows at once
    scan, raw_b0 = run_steps(runs, request, model.verbose), first_b0(runs[0])
    del runs, request
    if brain is not None:
        scan = replace(scan, mask=brain, is_mask_computed=False)
    for limit in scan.motion.limits if scan.motion else ():
        if options.preprocess or options.correct_motion:
            warn(limit)
        else:  # nobody asked for the correction
            logger.info("%s", limit)
    is_left_out = scan.outliers is not None and scan.outliers.any()
    if is_left_out and options.repair_outliers is False:
        warn(
            "The correction of motion has left out the slices that lost signal, so "
            "--keep_outliers cannot keep them. Give the raw scan, with --keep_motion."
        )
    motion, model.gtab = summarise(scan), scan.gtab
    fit = model.fit(scan)
    logger.info(
        "Fitted %.3g atoms per voxel at a noise level of %.4g; relative residual %.3f.",
        *(fit.atoms_per_voxel, typical_sigma(fit), fit.relative_residual),
    )
    fits = _with_odfs(options, fit, keep_bias=not options.removes_bias)
    anatomy = read_anatomy(job, scan, fit)
    return Subject(options, inputs, scan, raw_b0, motion, *fits, anatomy)


def _from_saved_fit(job: Job, open_drafts: Callable[[], None]) -> Subject:
    options, (scan, fit) = job.options, reopen(job.inputs["dwi"])
    if "out_fit" in job.outputs and fit.compression is not None:
        raise ValueError(
            f"{job.name} is compressed, so it cannot give the whole fit again. Leave "
            "out --save_fit, or use --save_compressed."
        )
    open_drafts()
    keep_bias = None if options.remove_bias is None else not options.remove_bias
    fits = _with_odfs(options, fit, keep_bias)
    return Subject(options, job.inputs, scan, first_b0(scan), {}, *fits)


def _checked_model(job: Job, runs: list[Scan]) -> JointSpatialAngularModel:
    """Return the model, or raise now if these runs cannot give what is asked."""
    options, gtab = job.options, joined_table([run.gtab for run in runs])
    settings = options.for_model()
    if "sigma" in job.inputs:
        settings["sigma"] = read_map(job.inputs["sigma"], ImageFile(job.inputs["dwi"]))
    model = JointSpatialAngularModel(gtab, verbose=sys.stderr.isatty(), **settings)
    # The weights of `preprocess` can be done without, as it fills the samples in.
    if runs[0].weights is not None and runs[0].outliers is None:
        model.settings.require_sampling("weights")
    if is_complex(runs[0]):
        model.settings.require_no_floor("Complex data")
    if options.target:
        check_covers(model.angular, output_table(options, runs[0]))
    if options.tissue_response is not None:
        check_responses(options.tissue_response, gtab)
    if "out_field" in options.output_names and not job.field_sources:
        warn("No field is written: that takes --reversed_files or --field_map_files.")
    if options.needs_density:
        require_density_memory(runs[0].mask.sum(), len(gtab.bvals), model.sh_order_max)
    elif "out_mrtrix" in job.outputs and options.odf == "funk_radon":
        warn(
            "The Funk-Radon ODF is blunt and is no fibre density, so MRtrix tracks "
            "badly on it. Add --odf multi_tissue."
        )
    return model


def _with_odfs(
    options: Options, fit: JointSpatialAngularFit, keep_bias: bool | None
) -> tuple[JointSpatialAngularFit, JointSpatialAngularFit | None]:
    """Return `fit` with the ODF that is asked for, and with any needed density."""
    density, is_changed = None, keep_bias is not None or options.response_files
    if options.needs_density and has_density(fit) and not is_changed:  # as it was saved
        density = fit
    elif options.needs_density:
        logger.info("Deconvolving the fibre density and the tissues.")
        try:
            given = options.tissue_response
            density = fit.with_odf("multi_tissue", response=given, keep_bias=keep_bias)
        except NoWhiteMatterError as error:
            if options.tracks_density or options.command != "bids":  # it was asked for
                raise
            warn(f"This scan gets no fibre density or tissue maps. {error}")
    if options.tracks_density and density is not None:
        return density, density
    return fit.with_odf(options.odf, response=options.fiber_response), density


def _write(subject: Subject, job: Job, paths: Paths, present: set[str]) -> None:
    """Write every output but the report."""
    given = job.outputs_of(present)
    if "out_corrected" in given:
        files = {part: paths[f"out_corrected.{part}"] for part in SAVED_PARTS}
        write_scan(subject.scan, files | {"image": paths["out_corrected"]})
    for flag, output in OUTPUTS.items():
        if flag in given and output.write is not None:
            output.write(subject, paths[flag])
        if f"{flag}.json" in given:
            write_json(paths[f"{flag}.json"], sidecar_of(flag, subject, job))


@contextmanager
def _logged_warnings() -> Iterator[dict[str, list[str]]]:
    """Log each warning when it is raised, and keep its text for the report.

    What is only logged as a warning needs no action, and is kept as a note.
    """
    said: dict[str, list[str]] = {"warnings": [], "notes": []}

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said["warnings"]:
            said["warnings"].append(str(message))
            logger.warning("%s", message)

    def note(record: logging.LogRecord) -> bool:
        text, is_warning = record.getMessage(), record.levelno == logging.WARNING
        if is_warning and record.thread == thread and text not in said["warnings"]:
            said["notes"].append(text)
        return True

    thread = threading.get_ident()
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        logger.addFilter(note)
        stack.callback(logger.removeFilter, note)
        yield said
