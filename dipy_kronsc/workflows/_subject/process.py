"""One subject, from files to files: the body of every command."""

import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc import __version__
from dipy_kronsc._estimate.coding.settings import plain_options
from dipy_kronsc._estimate.noise.level import b0_snr
from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc._reconst.model import JointSpatialAngularModel
from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.io import Scan
from dipy_kronsc.io._images import ImageFile, read_map
from dipy_kronsc.io._pam import same_peaks
from dipy_kronsc.io._tables.text import write_json
from dipy_kronsc.workflows._subject.job import Job
from dipy_kronsc.workflows._subject.motion import (
    corrected,
    uncorrected,
    without_emptied_voxels,
)
from dipy_kronsc.workflows._subject.options import OPPOSITES
from dipy_kronsc.workflows._subject.products import Product, Subject
from dipy_kronsc.workflows._subject.reading import read_inputs

# The inputs that a flag names; the others are positional.
INPUT_FLAGS = {
    "sigma": "sigma_files",
    "weights": "weight_files",
    "phase": "phase_files",
    "imaginary": "imaginary_files",
}
COMPARISONS = {".pam5": same_peaks}
_POSITIONS = ("dwi", "bvals", "bvecs", "mask", *INPUT_FLAGS)


def process(job: Job) -> list[str]:
    """Fit one subject and write all its outputs, or none; return the warnings."""
    if job.problem is not None:
        raise ValueError(job.problem)
    product = job.product
    with _logged_warnings() as messages, thread_limit(product.options.num_threads):
        scan, inputs, fsl_bvecs = read_inputs(product, job.inputs)
        sigma = None
        if "sigma" in inputs:
            sigma = read_map(inputs["sigma"], ImageFile(inputs["dwi"]))
        model = _model(product, scan, sigma)
        product.check(scan, model)
        for path in job.outputs.values():
            path.parent.mkdir(parents=True, exist_ok=True)
        # Entered before the fit, so that an unwritable folder shows at once.
        optional = product.optional_outputs(job.outputs)
        with staged(
            job.outputs, confirm=job.confirm, optional=optional, comparisons=COMPARISONS
        ) as paths:
            if product.corrects_motion(job.origin.is_raw):
                # A solver without weights fits what the correction put in the gaps.
                keep = model.settings.algorithm.takes_sampling or "weights" in inputs
                is_asked_for = bool(product.options.correct_motion)
                scan, motion = corrected(scan, _phase_axis(job), is_asked_for)
                scan = scan if keep else replace(scan, weights=None)
                scan = scan if "mask" in inputs else without_emptied_voxels(scan)
                model = _model(product, scan, sigma)
            else:
                motion = uncorrected(scan)
            fit = model.fit(
                scan.data,
                mask=scan.mask,
                weights=scan.weights,
                slice_axis=scan.slice_axis,
            )
            fit.affine = scan.affine
            logger.info(
                "Fitted %.3g atoms per voxel at a noise level of %.4g; relative "
                "residual %.3f.",
                fit.atoms_per_voxel,
                _typical_sigma(fit),
                fit.relative_residual,
            )
            subject = product.view(Subject(inputs, fsl_bvecs, scan, fit, motion))
            product.write(subject, paths)
            write_json(paths["out_report"], _report(job, subject, messages))
    return messages


def _model(
    product: Product, scan: Scan, sigma: NDArray | None
) -> JointSpatialAngularModel:
    options = product.model_options(scan)
    if sigma is not None:
        options["sigma"] = sigma
    return JointSpatialAngularModel(scan.gtab, verbose=sys.stderr.isatty(), **options)


def _phase_axis(job: Job) -> int | None:
    given = job.product.options.phase_axis
    return job.origin.phase_axis if given is None else given


def _report(job: Job, subject: Subject, messages: list[str]) -> dict[str, Any]:
    fit = subject.fit
    return {
        "version": __version__,
        "inputs": job.input_names,
        "settings": job.settings,
        "model": plain_options(fit.model.settings),
        "repeat": _repeating_command(job, subject),
        "angular_dictionary": type(fit.model.angular).__name__,
        "second_pass": fit.model.second_pass,
        "fiber_density": subject.density is not None,
        "mask_computed": "mask" not in job.inputs,
        "n_voxels": int(fit.mask.sum()),
        "sigma": _typical_sigma(fit),
        "snr": b0_snr(subject.images, fit.mask, fit.model.gtab, _typical_sigma(fit)),
        "motion": subject.motion.summary(),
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
            for volume, z in np.argwhere(subject.outliers.T).tolist()
        ],
        "warnings": messages,
    }


def _repeating_command(job: Job, subject: Subject) -> str:
    """Spell out the flags as given: an estimated sigma or lam is another fit."""
    words, flags = list(job.origin.command), job.product.settings()
    if words:  # the BIDS app, which says "off" with flags of its own
        del flags["fsl_bvecs"]
        flags |= {keep: flags[do] is False for do, keep in OPPOSITES.items()}
    else:
        words.append(job.product.command)
        is_corrected = subject.motion.numbers is not None
        flags["fsl_bvecs"], flags["correct_motion"] = subject.fsl_bvecs, is_corrected
        flags["phase_axis"] = _phase_axis(job) if is_corrected else None
        flags["remove_rician_floor"] = subject.fit.model.remove_rician_floor
        for role in sorted(subject.inputs, key=_POSITIONS.index):
            if role in INPUT_FLAGS:
                flags[INPUT_FLAGS[role]] = subject.inputs[role]
            else:
                words.append(str(subject.inputs[role]))
    for name, value in flags.items():
        if value is True:
            words.append(f"--{name}")
        elif value is not None and value is not False:
            value = Path(value).absolute() if name.startswith("target_") else value
            values = value if isinstance(value, list) else [value]
            words += [f"--{name}", *map(str, values)]
    return shlex.join(words)


def _typical_sigma(fit: JointSpatialAngularFit) -> float:
    return float(np.median(fit[fit.mask].sigma))


@contextmanager
def _logged_warnings() -> Iterator[list[str]]:
    """Log each warning when it is raised, and keep its text for the report."""
    messages: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in messages:
            messages.append(str(message))
            logger.warning("%s", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield messages
