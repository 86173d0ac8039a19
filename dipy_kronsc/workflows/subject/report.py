"""The report of one subject: what went in, and how it went."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np

from dipy_kronsc import __version__
from dipy_kronsc.denoise.noise_level import b0_snr
from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.io import Scan
from dipy_kronsc.reconst.settings import plain_options
from dipy_kronsc.workflows.flags import COMMANDS, OPPOSITES
from dipy_kronsc.workflows.options import TARGET_FLAGS
from dipy_kronsc.workflows.private_paths import public_name
from dipy_kronsc.workflows.subject.job import FIELD_FLAGS, INPUT_FLAGS, Job
from dipy_kronsc.workflows.subject.motion import summarise_distortion
from dipy_kronsc.workflows.subject.subject import Subject

_POSITIONAL = "dwi", "bvals", "bvecs", "mask"


def describe(job: Job, subject: Subject) -> dict[str, Any]:
    """Return the report, but for its warnings; docs/file-formats.md has the keys."""
    scan, fit, is_undistorted = subject.scan, subject.fit, job.is_undistorted
    anatomy: dict[str, str | bool] = {}
    if job.anatomy is not None:
        anatomy["file"] = public_name(job.anatomy, job.base)
        anatomy["registered"] = subject.anatomy is not None
    is_undistorted |= "distortion" in scan.steps and scan.field is None
    return {
        "version": __version__,
        "inputs": job.public_names(job.inputs),
        "field_sources": job.public_names(job.field_sources),
        "settings": job.settings,
        "model": plain_options(fit.model.settings),
        "repeat": _repeating_command(job, subject),
        "steps": list(scan.steps),
        "angular_dictionary": type(fit.model.angular).__name__,
        "second_pass": fit.model.second_pass,
        "fiber_density": subject.density is not None,
        "mask_computed": scan.is_mask_computed,
        "weighted": scan.weights is not None,
        "n_voxels": int(fit.mask.sum()),
        "brain_voxels": int(fit.brain_mask.sum()),
        "brain_ml": fit.brain_mask.sum() * abs(np.linalg.det(scan.affine)) / 1000,
        "rician_floor": fit.rician_floor,
        "outliers_repaired": fit.outliers_repaired,
        "bias_removed": subject.is_bias_removed,
        "sigma": typical_sigma(fit),
        "snr": b0_snr(scan.data, fit.brain_mask, scan.gtab, typical_sigma(fit)),
        "motion": subject.motion,
        "distortion": {} if is_undistorted else summarise_distortion(scan),
        "anatomy": anatomy,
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
    options = job.options
    flags = options.settings()
    flags["response_files"] = options.response_paths or None
    flags |= zip(TARGET_FLAGS, options.target, strict=False)
    words: list[object] = list(job.origin.command)
    if job.is_saved_fit:
        words = [COMMANDS[options.command], job.inputs["dwi"]]
    elif not words:  # the plain commands can do it
        inputs = subject.inputs | job.field_sources
        words = [COMMANDS[options.command.replace("bids", "fit")]]
        words += [inputs[role] for role in _POSITIONAL if role in inputs]
        for role, flag in (INPUT_FLAGS | FIELD_FLAGS).items():
            flags[flag] = inputs.get(role)
        flags |= _as_resolved(job, subject.scan)
    for name, value in flags.items():
        if value is True:
            words.append(f"--{name}")
        elif value is False and name in OPPOSITES:
            words.append(f"--{OPPOSITES[name]}")
        elif isinstance(value, list):
            words += [f"--{name}", *value]
        elif value is not None and value is not False:
            words += [f"--{name}", value]
    return shlex.join(_as_text(word, job.base) for word in words)


def _as_text(word: object, base: Path) -> str:
    """Return a word of a command that is to be run in the folder `base`."""
    if not isinstance(word, Path):
        return str(word)
    name = public_name(word, base)
    return f"./{name}" if name.startswith("-") else name


def _as_resolved(job: Job, scan: Scan) -> dict[str, bool | int | None]:
    """Return the flags that a study or the scan decided, for the plain commands."""
    options = job.options
    flags = {
        "fsl_bvecs": scan.fsl_bvecs,
        "phase_axis": None if scan.motion is None else scan.phase_axis,
        "small_files": options.shrinks_files or None,
        "keep_distortion": None,
    }
    if options.command == "bids":
        flags["preprocess"] = options.corrects_motion(job.origin.is_raw)
        if not options.tracks_density:  # then that command makes no density
            flags |= dict.fromkeys(["remove_bias", "response_files"])
    return flags


def typical_sigma(fit: JointSpatialAngularFit) -> float:
    """Return the median of its noise level."""
    return float(np.median(fit[fit.mask].sigma))
