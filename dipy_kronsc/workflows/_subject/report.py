"""The report of one subject: what went in, and how it went."""

import shlex
from typing import Any

import numpy as np

from dipy_kronsc import __version__
from dipy_kronsc._estimate.coding.settings import plain_options
from dipy_kronsc._estimate.noise.level import b0_snr
from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc.workflows._flags import COMMANDS, OPPOSITES
from dipy_kronsc.workflows._subject.job import FIELD_FLAGS, INPUT_FLAGS, Job
from dipy_kronsc.workflows._subject.motion import summarise_distortion
from dipy_kronsc.workflows._subject.subject import Subject

_POSITIONAL = "dwi", "bvals", "bvecs", "mask"


def describe(job: Job, subject: Subject) -> dict[str, Any]:
    """Return the report, but for its warnings; docs/file-formats.md has the keys."""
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
        "bias_removed": subject.density is not None
        and bool((subject.density[fit.mask].bias_field != 1).any()),
        "sigma": typical_sigma(fit),
        "snr": b0_snr(scan.data, fit.brain_mask, scan.gtab, typical_sigma(fit)),
        "motion": subject.motion,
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
    options, scan = job.options, subject.scan
    words, flags = list(job.origin.command), options.settings()
    flags["keep_bias"] = options.remove_bias is False
    if words:  # the BIDS app, which says "off" with flags of its own
        flags |= {off: flags.get(on) is False for on, off in OPPOSITES.items()}
    elif job.is_saved_fit:
        words += COMMANDS[options.command], job.name
    else:
        words.append(COMMANDS[options.command.replace("bids", "fit")])
        flags |= {"fsl_bvecs": scan.fsl_bvecs, "no_fsl_bvecs": scan.fsl_bvecs is False}
        flags["correct_motion"] = scan.motion is not None and not options.preprocess
        flags["phase_axis"] = scan.motion and scan.phase_axis
        flags["remove_rician_floor"] = subject.fit.model.remove_rician_floor
        if options.command == "bids":
            flags["remove_bias"] = options.tracks_density and options.removes_bias
        flags |= {"small_files": options.shrinks_files, "keep_distortion": False}
        inputs, named = subject.inputs | job.field_sources, INPUT_FLAGS | FIELD_FLAGS
        words += [str(inputs[role]) for role in _POSITIONAL if role in inputs]
        flags |= {flag: inputs.get(role) for role, flag in named.items()}
        flags |= zip(("target_bvals", "target_bvecs"), options.target, strict=False)
    for name, value in flags.items():
        if value is True:
            words.append(f"--{name}")
        elif value is not None and value is not False:
            values = value if isinstance(value, list) else [value]
            words += [f"--{name}", *map(str, values)]
    return shlex.join(words)


def typical_sigma(fit: JointSpatialAngularFit) -> float:
    """Return the median of its noise level."""
    return float(np.median(fit[fit.mask].sigma))
