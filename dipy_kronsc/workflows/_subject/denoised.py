"""The files of `dipy_denoise_kronsc`: the fitted scan, its table and its residual."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate.denoised_b0s import denoised_b0s
from dipy_kronsc._reconst.model import JointSpatialAngularModel
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.angular._base import check_covers
from dipy_kronsc.io import Scan
from dipy_kronsc.io._frames import swap_fsl_axes
from dipy_kronsc.io._grids import fsl_affine
from dipy_kronsc.io._images import write_like
from dipy_kronsc.io._tables.gradients import GradientFiles, read_gradient_files
from dipy_kronsc.workflows._subject.options import (
    DenoiseOptions,
)
from dipy_kronsc.workflows._subject.products import Paths, Product, Subject

# Interpolation leaves a few negative magnitudes; a real-valued scan has more.
_MOST_NEGATIVE_MAGNITUDES = 0.01


class DenoisedScan(Product):
    """The fitted signal."""

    command = "dipy_denoise_kronsc"
    options: DenoiseOptions

    def __init__(self, options: DenoiseOptions) -> None:
        super().__init__(options)
        if options.target_bvecs is not None and options.target_bvals is None:
            raise ValueError("target_bvecs needs target_bvals too.")
        # Absolute, since a cluster's workers may start in another folder.
        self.target = [
            Path(path).absolute()
            for path in (options.target_bvals, options.target_bvecs)
            if path
        ]
        if options.atoms_per_voxel is not None:
            logger.info(
                "--atoms_per_voxel counts the atoms of all shifts: --shifts %d leaves "
                "%.3g to each.",
                self.shifts(),
                options.atoms_per_voxel / self.shifts(),
            )

    def own_outputs(self) -> dict[str, bool]:
        has_table = bool(self.target or self.options.shells or self.corrects_motion())
        has_table |= any(map(self.options.is_named, ("out_bval", "out_bvec")))
        return {
            "out_denoised": True,
            "out_bval": has_table,
            "out_bvec": has_table,
            "out_residual": self.options.save_residual,
        }

    def other_inputs(self) -> list[Path]:
        return self.target

    def check(self, scan: Scan, model: JointSpatialAngularModel) -> None:
        if self.target:
            check_covers(model.angular, self._read_table(self.target, scan).gtab)

    def write_own(self, subject: Subject, paths: Paths) -> None:
        scan, fit = subject.scan, subject.fit
        measured = subject.images[fit.mask]
        lowest = -np.inf if _is_signed(subject, measured) else 0
        gtab, denoised = scan.gtab, fit[fit.mask].predict()
        denoised[:, gtab.b0s_mask] = denoised_b0s(
            fit.mask, subject.images, gtab, fit.noise_map, scan.weights
        )
        denoised.clip(lowest, out=denoised)
        if "out_residual" in paths:
            residual = subject.on_grid(measured - denoised)
            write_like(paths["out_residual"], residual, scan.header)
            del residual
        if self.target:
            gtab = self._read_table(self.target, scan).gtab
            volume = subject.on_grid(fit[fit.mask].predict(gtab).clip(lowest))
        else:
            volume = subject.on_grid(denoised)
            if "mask" not in subject.inputs:  # our mask may have missed some tissue
                np.copyto(volume, subject.images, where=~fit.mask[..., None])
        write_like(paths["out_denoised"], volume, scan.header)
        if "out_bval" in paths:
            np.savetxt(paths["out_bval"], gtab.bvals[None], fmt="%.8g")
            np.savetxt(paths["out_bvec"], self._as_read(gtab.bvecs, subject).T, "%.8f")

    def _as_read(self, bvecs: NDArray, subject: Subject) -> NDArray:
        """Return `bvecs`, (N, 3), as the user's own tools will take them."""
        scan, inputs = subject.scan, subject.inputs
        if self.options.fsl_bvecs:
            return swap_fsl_axes(bvecs, fsl_affine(scan.header))
        files = self.target or [inputs[n] for n in ("bvals", "bvecs") if n in inputs]
        if not self._read_table(files, scan).in_world_axes:
            return bvecs
        logger.info("The written b-vectors follow FSL's rule, as -fslgrad expects.")
        return swap_fsl_axes(bvecs, scan.affine)

    def _read_table(self, files: list[Path], scan: Scan) -> GradientFiles:
        affine = fsl_affine(scan.header) if self.options.fsl_bvecs else scan.affine
        return read_gradient_files(*files, affine=affine, **self.gradient_options())


def _is_signed(subject: Subject, measured: NDArray) -> bool:
    """Return whether the samples, (V, N), are anything but magnitudes."""
    scan, is_negative = subject.scan, measured < 0
    if scan.weights is not None:  # a sample of weight 0 may hold anything
        weights = np.broadcast_to(scan.weights, scan.data.shape)
        is_negative &= weights[subject.fit.mask] > 0
    return np.iscomplexobj(scan.data) or is_negative.mean() > _MOST_NEGATIVE_MAGNITUDES
