"""A saved fit in the place of a scan, to make its outputs again."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.io.grids import header_for
from dipy_kronsc.model import load_fit
from dipy_kronsc.workflows.flags import Flags
from dipy_kronsc.workflows.options import Options

# The settings that decide only what is made of a fit.
_OF_OUTPUTS = {
    *("odf", "frf", "response_files", "remove_bias", "track", "small_files"),
    *("sphere_name", "relative_peak_threshold", "min_separation_angle"),
    *("target_bvals", "target_bvecs", "b0_threshold", "bvecs_tol"),
}
_NEED_THE_SCAN = {"out_residual", "out_quality", "out_corrected"}


def is_saved_fit(path: Path) -> bool:
    """Return whether that input is named like one."""
    return path.suffix.lower() in (".h5", ".hdf5")


def check_flags(options: Options, roles: set[str], outputs: set[str]) -> None:
    """Raise if those inputs, outputs or `options` mean nothing to a saved fit."""
    changed = {
        flag.name
        for flag in fields(Flags)
        if flag.compare
        and (default := flag.metadata["defaults"].get(options.command, ...)) is not ...
        and getattr(options, flag.name) != default
    }
    unused = changed - _OF_OUTPUTS | roles - {"dwi"} | outputs & _NEED_THE_SCAN
    if unused:
        raise ValueError(
            "A saved fit is not fitted again, and does not hold the raw scan. Leave "
            f"out {', '.join(sorted(unused))}, or give the scan itself."
        )


def reopen(path: Path) -> tuple[Scan, JointSpatialAngularFit]:
    """Return the scan that a saved fit predicts, and that fit."""
    fit = load_fit(path)
    if len(fit.shape) != 3:
        raise ValueError(f"{path} is the fit of a slice. Open it with load_fit.")
    if fit.affine is None:
        warn(f"{path} has no affine, so the outputs get voxels of 2 mm.")
        fit.affine = np.diag([2.0, 2, 2, 1])
    data = np.zeros((*fit.shape, len(fit.model.gtab.bvals)), np.float32, "F")
    data[fit.mask] = fit[fit.mask].predict()
    header = header_for(None, data.shape, fit.affine)
    return Scan(data, fit.model.gtab, fit.mask, fit.affine, header, fsl_bvecs=True), fit
