"""The fitted scan as a file, with its table and its residual."""

from pathlib import Path

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.axes import swap_fsl_axes
from dipy_kronsc.io import Scan
from dipy_kronsc.io.grids import fsl_affine
from dipy_kronsc.io.tables.gradients import GradientFiles, read_gradient_files
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.saved import is_saved_fit
from dipy_kronsc.workflows.subject.subject import Subject


def output_table(options: Options, scan: Scan) -> GradientTable:
    """Return the table to predict on. Its files follow the rule of the scan's."""
    return _read(options.target, options, scan).gtab if options.target else scan.gtab


def image(subject: Subject) -> NDArray:
    """Return the fitted scan, (X, Y, Z, N)."""
    scan, fit = subject.scan, subject.fit
    if is_saved_fit(subject.inputs["dwi"]) or subject.options.target:
        signal = fit[fit.mask].predict(output_table(subject.options, scan))
        return subject.on_grid(signal.clip(subject.lowest))
    volume = subject.denoised
    # A computed mask may have missed some tissue.
    if scan.is_mask_computed and not subject.options.shrinks_files:
        np.copyto(volume, scan.data, where=~fit.mask[..., None])
    return volume


def residual(subject: Subject) -> NDArray:
    """Return the scan less the fit, (X, Y, Z, N)."""
    mask = subject.fit.mask
    return subject.on_grid(subject.scan.data[mask] - subject.denoised[mask])


def write_bvals(subject: Subject, path: Path) -> None:
    """Write the b-values of `image`."""
    np.savetxt(path, output_table(subject.options, subject.scan).bvals[None], "%.8g")


def follows_fsl(subject: Subject) -> bool | None:
    """Return whether its b-vectors are by FSL's rule; None if the input's did not tell.

    They are written as they were read, so that the user's own tools take them.
    """
    options, scan, inputs = subject.options, subject.scan, subject.inputs
    files = options.target or [inputs[n] for n in ("bvals", "bvecs") if n in inputs]
    if options.command == "bids" or not files:
        return True
    if _read(files, options, scan).in_world_axes:  # as MRtrix's -fslgrad expects
        return True
    return scan.fsl_bvecs


def write_bvecs(subject: Subject, path: Path) -> None:
    """Write the directions of `image`."""
    bvecs = output_table(subject.options, subject.scan).bvecs
    if follows_fsl(subject):
        logger.info("The written b-vectors follow FSL's rule.")
        bvecs = swap_fsl_axes(bvecs, fsl_affine(subject.scan.header))
    np.savetxt(path, bvecs.T, "%.8f")


def _read(files: list[Path], options: Options, scan: Scan) -> GradientFiles:
    # The evidence is about a .bvec file, and says nothing of a whole table.
    is_fsl = bool(options.fsl_bvecs or (scan.fsl_bvecs and len(files) == 2))
    return read_gradient_files(
        *files,
        affine=fsl_affine(scan.header) if is_fsl else scan.affine,
        fsl_bvecs=is_fsl,
        b0_threshold=options.b0_threshold,
        bvecs_tol=options.bvecs_tol if options.target else 1,  # the scan's is checked
    )
