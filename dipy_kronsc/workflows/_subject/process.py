"""One subject, from files to files: the body of every command."""

import logging
import shlex
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from dipy_kronsc import __version__
from dipy_kronsc._estimate.coding.settings import plain_options
from dipy_kronsc._estimate.noise.level import b0_snr
from dipy_kronsc._maps.tissue.density import require_density_memory
from dipy_kronsc._maps.tissue.estimation import NoWhiteMatterError
from dipy_kronsc._maps.tissue.responses import check_responses
from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc._reconst.model import JointSpatialAngularModel
from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.align._joining import joined_table
from dipy_kronsc.align._preprocessing import run_steps
from dipy_kronsc.angular._base import check_covers
from dipy_kronsc.io._images import ImageFile, read_map
from dipy_kronsc.io._pam import same_peaks
from dipy_kronsc.io._scan import Scan, first_b0, is_complex
from dipy_kronsc.io._tables.text import write_json
from dipy_kronsc.workflows._flags import COMMANDS, OPPOSITES
from dipy_kronsc.workflows._options import Options
from dipy_kronsc.workflows._subject.denoised import output_table
from dipy_kronsc.workflows._subject.job import FIELD_FLAGS, INPUT_FLAGS, Job, present_in
from dipy_kronsc.workflows._subject.motion import summarise, summarise_distortion
from dipy_kronsc.workflows._subject.outputs import OUTPUTS
from dipy_kronsc.workflows._subject.reading import (
    read_anatomy,
    read_brain,
    read_request,
    read_runs,
)
from dipy_kronsc.workflows._subject.sidecars import FLOOR_STEP, sidecar_of
from dipy_kronsc.workflows._subject.subject import Paths, Subject

COMPARISONS = {".pam5": same_peaks}


def process(job: Job) -> list[str]:
    """Fit one subject and write all its outputs, or none; return the warnings."""
    if job.problem is not None:
        raise ValueError(job.problem)
    options = job.options
    with _logged_warnings() as said, thread_limit(options.num_threads):
        runs, inputs = read_runs(job, job.inputs)
        model, request = _checked_model(job, runs), read_request(job, runs[0])
        brain = read_brain(job)
        for path in job.outputs.values():
            path.parent.mkdir(parents=True, exist_ok=True)
        # Entered before the long work, so that an unwritable folder shows at once.
        with staged(
            job.outputs,
            confirm=job.confirm,
            optional=job.outputs.keys() - job.outputs_of(()).keys(),
            comparisons=COMPARISONS,
        ) as paths:
            scan, raw_b0 = run_steps(runs, request, model.verbose), first_b0(runs[0])
            del runs, request
            if brain is not None:
                scan = replace(scan, mask=brain, is_mask_computed=False)
            for limit in scan.motion.limits if scan.motion else ():
                logger.info("%s", limit) if options.correct_motion is None else warn(
                    limit
                )
            motion = summarise(scan)
            model.gtab = scan.gtab
            fits = _with_odfs(options, model.fit(scan))
            subject = Subject(
                options, inputs, scan, raw_b0, *fits, read_anatomy(job, scan, fits[0])
            )
            report = _report(job, subject, motion)
            _write(subject, job, paths, present_in(report))
            write_json(paths["out_report"], report | said)
    return said["warnings"]


def _checked_model(job: Job, runs: list[Scan]) -> JointSpatialAngularModel:
    """Return the model, or raise now if these runs cannot give what is asked."""
    options, gtab = job.options, joined_table([run.gtab for run in runs])
    settings = options.for_model(
        not is_complex(runs[0]) and FLOOR_STEP not in runs[0].steps
    )
    if "sigma" in job.inputs:
        settings["sigma"] = read_map(job.inputs["sigma"], ImageFile(job.inputs["dwi"]))
    model = JointSpatialAngularModel(gtab, verbose=sys.stderr.isatty(), **settings)
    if runs[0].weights is not None:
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
    options: Options, fit: JointSpatialAngularFit
) -> tuple[JointSpatialAngularFit, JointSpatialAngularFit | None]:
    """Return `fit` with the ODF that is asked for, and with any needed density."""
    logger.info(
        "Fitted %.3g atoms per voxel at a noise level of %.4g; relative residual %.3f.",
        *(fit.atoms_per_voxel, _typical_sigma(fit), fit.relative_residual),
    )
    density = None
    if options.needs_density:
        logger.info("Deconvolving the fibre density and the tissues.")
        try:
            density = fit.with_odf(
                "multi_tissue",
                response=options.tissue_response,
                keep_bias=not options.removes_bias,
            )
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
    for flag, output in OUTPUTS.items():
        if flag in given and output.write is not None:
            output.write(subject, paths[flag])
            if f"{flag}_json" in paths:
                write_json(paths[f"{flag}_json"], sidecar_of(flag, subject, job))


def _report(job: Job, subject: Subject, motion: dict[str, Any]) -> dict[str, Any]:
    scan, fit, is_undistorted = subject.scan, subject.fit, job.is_undistorted
    return {
        "version": __version__,
        **job.file_names,
        "settings": job.settings,
        "model": plain_options(fit.model.settings),
        "repeat": _repeating_command(job, subject),
        "steps": list(scan.steps),
        "angular_dictionary": type(fit.model.angular).__name__,
        "second_pass": fit.model.second_pass,
        "fiber_density": subject.density is not None,
        "mask_computed": scan.is_mask_computed,
        "n_voxels": int(fit.mask.sum()),
        "brain_voxels": int(fit.brain_mask.sum()),
        "brain_ml": fit.brain_mask.sum() * abs(np.linalg.det(scan.affine)) / 1000,
        "bias_removed": subject.density is not None and job.options.removes_bias,
        "sigma": _typical_sigma(fit),
        "snr": b0_snr(scan.data, fit.brain_mask, scan.gtab, _typical_sigma(fit)),
        "motion": motion,
        "distortion": {} if is_undistorted else summarise_distortion(scan),
        "anatomy": {"file": str(job.anatomy), "registered": bool(subject.anatomy)}
        if job.anatomy
        else {},
        "streamlines": subject.tractogram and len(subject.tractogram),
        "lam": fit.lam,
        "final_lam": fit.final_lam,
        "interpolation": fit.interpolation,
        "atoms_per_voxel": fit.atoms_per_voxel,
        "relative_residual": fit.relative_residual,
        "converged": fit.converged,
        "iterations": len(fit.history),
        "slice_axis": fit.slice_axis,
        "outliers": [
            {"slice": z, "volume": volume}
            for volume, z in np.argwhere(fit.outliers.T).tolist()
        ],
    }


def _repeating_command(job: Job, subject: Subject) -> str:
    """Spell out the flags as given: an estimated sigma or lam is another fit."""
    words, flags, scan = list(job.origin.command), job.options.settings(), subject.scan
    if words:  # the BIDS app, which says "off" with flags of its own
        flags |= {off: flags.get(on) is False for on, off in OPPOSITES.items()}
    else:
        words.append(COMMANDS[job.options.command.replace("bids", "fit")])
        flags["fsl_bvecs"], flags["no_fsl_bvecs"] = (
            scan.fsl_bvecs,
            scan.fsl_bvecs is False,
        )
        flags["correct_motion"] = scan.motion is not None and not job.options.preprocess
        flags["phase_axis"] = scan.motion and scan.phase_axis
        flags["remove_rician_floor"] = subject.fit.model.remove_rician_floor
        if job.options.command == "bids":
            flags["remove_bias"] = (
                job.options.tracks_density and job.options.removes_bias
            )
        flags["small_files"] = job.options.shrinks_files
        flags["keep_bias"] = job.options.remove_bias is False
        flags["keep_distortion"], inputs = False, subject.inputs | job.field_sources
        words += [
            str(inputs[n]) for n in ("dwi", "bvals", "bvecs", "mask") if n in inputs
        ]
        flags |= {
            flag: inputs.get(role) for role, flag in (INPUT_FLAGS | FIELD_FLAGS).items()
        }
        flags |= zip(("target_bvals", "target_bvecs"), job.options.target, strict=False)
    for name, value in flags.items():
        if value is True:
            words.append(f"--{name}")
        elif value is not None and value is not False:
            values = value if isinstance(value, list) else [value]
            words += [f"--{name}", *map(str, values)]
    return shlex.join(words)


def _typical_sigma(fit: JointSpatialAngularFit) -> float:
    return float(np.median(fit[fit.mask].sigma))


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
        text, is_ours = record.getMessage(), record.thread == thread
        if (
            is_ours
            and record.levelno == logging.WARNING
            and text not in said["warnings"]
        ):
            said["notes"].append(text)
        return True

    thread = threading.get_ident()
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        logger.addFilter(note)
        stack.callback(logger.removeFilter, note)
        yield said
