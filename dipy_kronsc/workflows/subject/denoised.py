"""The fitted scan as a file, with its table and its residual."""

from pathlib import Path

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.axes import swap_fsl_axes
from dipy_kronsc.core.scan import Scan, is_complex
from dipy_kronsc.fit import denoised_rows, predicted_rows
from dipy_kronsc.io.grids import fsl_affine
from dipy_kronsc.io.images import write_like
from dipy_kronsc.io.masked_image import MaskedImage
from dipy_kronsc.io.tables.gradients import GradientFiles, read_gradient_files
from dipy_kronsc.reconst.denoised_scan import is_signed
from dipy_kronsc.workflows.options import Options
from dipy_kronsc.workflows.subject.job import is_saved_fit
from dipy_kronsc.workflows.subject.subject import Subject


def output_table(options: Options, scan: Scan) -> GradientTable:
    """Return the table to predict on. Its files follow the rule of the scan's."""
    if not options.target_paths:
        return scan.gtab
    return _read_table(options.target_paths, options, scan).gtab


def write_fitted(subject: Subject, path: Path) -> None:
    """Write the fitted scan."""
    scan = subject.scan
    fit = subject.fit
    outside: float | NDArray = 0
    if is_saved_fit(subject.job.image) or subject.options.target_paths:
        samples = predicted_rows(fit, output_table(subject.options, scan))
        if not (is_complex(scan) or is_signed(scan.data, scan.weights, fit.mask)):
            samples.clip(0, out=samples)
    else:
        samples = denoised_rows(fit, scan)
        if scan.is_mask_computed and not subject.options.small_files:
            outside = scan.data
    _write_samples(subject, path, samples, outside)


def write_residual(subject: Subject, path: Path) -> None:
    """Write the scan less the fit."""
    residual = subject.scan.data[subject.fit.mask]
    residual -= denoised_rows(subject.fit, subject.scan)
    _write_samples(subject, path, residual)


def _write_samples(
    subject: Subject, path: Path, samples: NDArray, outside: float | NDArray = 0
) -> None:
    """Write `samples`, (V, N), amid zeros or the values of `outside`, (X, Y, Z, N)."""
    samples = subject.to_save(samples.astype(np.float32, copy=False), of_brain=False)
    write_like(path, MaskedImage(samples, subject.mask, outside), subject.scan.header)


def write_bvals(subject: Subject, path: Path) -> None:
    """Write the b-values of the fitted scan."""
    np.savetxt(path, output_table(subject.options, subject.scan).bvals[None], "%.8g")


def write_bvecs(subject: Subject, path: Path) -> None:
    """Write the b-vectors of the fitted scan."""
    bvecs = output_table(subject.options, subject.scan).bvecs
    if follows_fsl(subject):
        logger.info("The written b-vectors follow FSL's rule.")
        bvecs = swap_fsl_axes(bvecs, fsl_affine(subject.scan.header))
    np.savetxt(path, bvecs.T, "%.8f")


def follows_fsl(subject: Subject) -> bool | None:
    """Return whether the written b-vectors follow FSL's rule; None if nothing told.

    They are written as they were read, so that the user's own tools take them.
    """
    run = subject.job.runs[0]
    own_files = [run[role] for role in ("bvals", "bvecs") if role in run]
    files = subject.options.target_paths or own_files
    if subject.job.writes_fsl_bvecs or not files:
        return True
    if _read_table(files, subject.options, subject.scan).in_world_axes:
        return True  # as MRtrix's -fslgrad expects
    return subject.scan.fsl_bvecs


def _read_table(files: list[Path], options: Options, scan: Scan) -> GradientFiles:
    # The scan's evidence is about a .bvec file, and says nothing of a whole table.
    is_fsl = bool(options.fsl_bvecs or (scan.fsl_bvecs and len(files) == 2))
    return read_gradient_files(
        *files,
        affine=fsl_affine(scan.header) if is_fsl else scan.affine,
        fsl_bvecs=is_fsl,
        b0_threshold=options.b0_threshold,
        # The scan's own vectors were checked when it was read.
        bvecs_tol=options.bvecs_tol if options.target_paths else 1,
    )
