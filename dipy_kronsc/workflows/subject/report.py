"""The report of one subject: what went in, and how it went."""

from typing import Any

import dipy
import numpy as np

from dipy_kronsc import __version__
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.scan import Scan, origins_of
from dipy_kronsc.denoise.noise_level import b0_snr
from dipy_kronsc.fit import JointSpatialAngularFit, has_brain
from dipy_kronsc.io.bids.sidecar import steps_of
from dipy_kronsc.preprocessing.motion.check import estimate_spread
from dipy_kronsc.reconst.settings import plain_options
from dipy_kronsc.workflows.private_paths import public_command, public_name
from dipy_kronsc.workflows.subject.job import is_saved_fit
from dipy_kronsc.workflows.subject.measures import describe_protocol
from dipy_kronsc.workflows.subject.subject import Subject

# Voxels between two volumes. The check gives a still scan up to 0.2; the real scans
# above this have their FA changed by 0.06 or more.
_PLAIN_MOTION = 0.6
_NEARLY_ALL = 99  # percent of the mask; the rest is its rim, where no field is sure


def describe(subject: Subject) -> dict[str, Any]:
    """Return the report, but for its files and messages.

    docs/file-formats.md explains the keys.
    """
    job = subject.job
    scan = subject.scan
    fit = subject.fit
    sigma = typical_sigma(fit)
    anatomy: dict[str, str | bool] = {}
    if job.anatomies:
        t1 = job.anatomies[0] if subject.anatomy is None else subject.anatomy.path
        anatomy["file"] = public_name(t1, job.base)
        anatomy["registered"] = subject.anatomy is not None
    quality = {}
    if not is_saved_fit(job.image):  # which does not hold what was measured
        whole = subject.surroundings.raw_b0, subject.surroundings.ghostly
        quality = subject.inspection.measures(whole, has_brain(fit))
    return {
        "version": __version__,
        "dipy_version": dipy.__version__,
        "inputs": job.public_names(job.inputs),
        "field_sources": job.public_names(job.field_sources),
        "settings": job.options.settings(),
        "model": plain_options(fit.model.settings),
        "repeat": public_command(job.command, job.base),
        "fsl_bvecs": scan.fsl_bvecs,
        "steps": list(scan.steps),
        "earlier_steps": steps_of(scan.sidecar),
        "angular_dictionary": type(fit.model.angular).__name__,
        "second_pass": fit.model.second_pass,
        "fiber_density": subject.with_density is not None,
        "mask_computed": scan.is_mask_computed,
        "weighted": scan.weights is not None,
        "n_voxels": int(fit.mask.sum()),
        "brain_voxels": int(subject.brain.sum()),
        "brain_ml": subject.brain.sum() * abs(np.linalg.det(scan.affine)) / 1000,
        "rician_floor": fit.rician_floor,
        "outliers_repaired": fit.outliers_repaired,
        "bias_removed": subject.is_bias_removed,
        "sigma": sigma,
        "snr": b0_snr(scan.data, subject.brain, scan.gtab, sigma),
        "motion": subject.motion_entry,
        "distortion": {} if job.is_undistorted else _describe_distortion(scan),
        "anatomy": anatomy,
        "lam": fit.lam,
        "final_lam": fit.final_lam,
        "interpolation": fit.interpolation,
        "atoms_per_voxel": fit.atoms_per_voxel,
        "relative_residual": fit.relative_residual,
        "converged": fit.converged,
        "iterations": len(fit.history),
        "slice_axis": fit.slice_axis,
        "outliers": _describe_outliers(subject),
        "shape": scan.data.shape,
        "protocol": describe_protocol(scan),
        "quality": quality,
    }


def describe_motion(scan: Scan) -> dict[str, Any]:
    """Return the report's entry on motion. Warn of plain motion that was kept."""
    motion = scan.motion
    voxel_size = voxel_size_of(scan.affine)
    entry: dict[str, Any] = {"corrected": motion is not None}
    if motion is None:
        spread = estimate_spread(scan.data, scan.gtab, scan.mask, voxel_size)
    else:
        # The b0s alone tell nothing of the volumes that matter.
        is_measured = np.isfinite(motion.measured[~scan.gtab.b0s_mask]).any()
        spread = motion.spread if is_measured else None
        steps = np.ma.masked_invalid(motion.framewise_displacement[1:])
        if is_measured and steps.count():
            entry["mean_framewise_displacement"] = steps.mean()
        if is_measured and "eddy currents" in scan.steps:
            shifts = motion.eddy_currents[:, 0]
            slopes = motion.eddy_currents[:, 1:]
            entry["eddy_currents"] = {
                "largest_shift_mm": abs(shifts).max(),
                "largest_slope": np.linalg.norm(slopes, axis=1).max(),
                "shifts_mm": (shifts.round(3) + 0).tolist(),  # adding 0 turns -0 into 0
            }
        entry["phase_axis"] = motion.phase_axis
        entry["notes"] = list(motion.limits)
    if spread is not None:
        entry["spread_mm"] = spread
        entry["spread_voxels"] = spread / np.median(voxel_size)
        if motion is None and entry["spread_voxels"] > _PLAIN_MOTION:
            warn(
                f"Some volumes lie about {spread:.2g} mm apart, from motion or eddy "
                "currents, which is fitted as anisotropy. Use --preprocess, without "
                "--keep_motion."
            )
    return entry


def typical_sigma(fit: JointSpatialAngularFit) -> float:
    """Return the median noise level of the fitted voxels."""
    return float(np.median(fit[fit.mask].sigma))


def _describe_outliers(subject: Subject) -> list[dict[str, int | str]]:
    """Return each damaged slice, with its volume's number in the raw file."""
    runs = subject.job.runs
    origins = origins_of(subject.scan).tolist()
    entries = []
    for volume, index in np.argwhere(subject.fit.outliers.T).tolist():
        run, number = origins[volume]
        entries.append({"slice": index, "volume": number})
        if len(runs) > 1:
            entries[-1]["file"] = runs[run]["dwi"].name
    return entries


def _describe_distortion(scan: Scan) -> dict[str, Any]:
    """Return the report's entry on distortion; empty if it was corrected before."""
    if scan.distortion is None or scan.field is None or scan.readout_time is None:
        return {} if "distortion" in scan.steps else {"corrected": False}
    mm_per_hz = scan.readout_time * voxel_size_of(scan.affine)[scan.phase_axis]
    return {
        "corrected": True,
        "source": scan.distortion.source,
        "coverage": scan.distortion.coverage,
        "shift_mm": np.percentile(abs(scan.field[scan.mask]), _NEARLY_ALL) * mm_per_hz,
        "field_is_scaled": scan.distortion.is_scaled,
    }
