"""A scan's files, read and checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from nibabel.affines import voxel_sizes
from numpy.typing import NDArray

from dipy_kronsc._utils.annex import require_fetched
from dipy_kronsc._utils.atomic import PathLike
from dipy_kronsc._utils.checks import boolean_mask, check_positive
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.angular._shells import (
    check_reference,
    describe_shells,
    on_shell,
    weighted_bvals,
)
from dipy_kronsc.io._bids.sidecar import axis_of, fields_of
from dipy_kronsc.io._grids import fsl_affine, has_transform
from dipy_kronsc.io._images import ImageFile, read_beside, read_map
from dipy_kronsc.io._mask import compute_mask
from dipy_kronsc.io._orientation import mirrored_axes
from dipy_kronsc.io._phase import join_phase
from dipy_kronsc.io._tables.gradients import read_gradient_files
from dipy_kronsc.io._weights import read_weights


@dataclass(frozen=True)
class Scan:
    """A diffusion scan, ready to fit.

    Attributes
    ----------
    data : ndarray of float32 or complex64, shape (X, Y, Z, N)
    gtab : GradientTable
        With unit directions in voxel axes.
    mask : ndarray of bool, shape (X, Y, Z)
    affine : ndarray, shape (4, 4)
    header : nibabel.Nifti1Header
    weights : ndarray, shape (X, Y, Z, N) or such as (1, 1, Z, N), or None
        From 0 to 1, for `JointSpatialAngularModel.fit`.
    slice_axis : int or None
        The voxel axis of the slices, if the files say it; also for that method.
    """

    data: NDArray
    gtab: GradientTable
    mask: NDArray[np.bool_]
    affine: NDArray
    header: Any
    weights: NDArray[np.float32] | None = None
    slice_axis: int | None = None


def read_scan(
    dwi: PathLike,
    bvals: PathLike,
    bvecs: PathLike | None = None,
    mask: PathLike | None = None,
    *,
    shells: Sequence[float] | None = None,
    fsl_bvecs: bool = False,
    b0_threshold: float = 50.0,
    bvecs_tol: float = 0.01,
    weights: PathLike | None = None,
    phase: PathLike | None = None,
    imaginary: PathLike | None = None,
) -> Scan:
    """Read a scan as the commands do.

    Parameters
    ----------
    dwi : str or path-like
        A NIfTI image of any real or complex dtype.
    bvals, bvecs : str or path-like
        The gradients, as `read_gradients` takes them.
    mask : str or path-like, optional
        A NIfTI image on the same voxels, in any order of axes. By default a
        generous mask is computed.
    shells : sequence of float, optional
        Keep only the b0 volumes and the shells at these b-values.
    fsl_bvecs, b0_threshold, bvecs_tol : optional
        As in `read_gradients`.
    weights : str or path-like, optional
        eddy's outlier map, SHARD's slice weights, or a 4D NIfTI image.
    phase : str or path-like, optional
        The phase of the magnitudes in `dwi`, in radians or a scanner's range; a
        JSON sidecar may give its ``Units``.
    imaginary : str or path-like, optional
        The imaginary part, if `dwi` is the real one.

    Returns
    -------
    Scan

    Warns
    -----
    UserWarning
        If flipping one axis of the directions fits the anatomy clearly better.
    """
    named = dwi, bvals, bvecs, mask, weights, phase, imaginary
    require_fetched(Path(path) for path in named if path is not None)
    image = ImageFile(dwi)
    if imaginary is not None and (phase is not None or image.dtype.kind == "c"):
        raise ValueError(f"{dwi} has its phase already. Leave out {imaginary}.")
    if phase is not None and image.dtype.kind == "c":
        raise ValueError(f"{dwi} is complex already. Leave out the phase, {phase}.")
    gtab, _, skipped = read_gradient_files(
        bvals,
        bvecs,
        affine=fsl_affine(image.header) if fsl_bvecs else image.affine,
        fsl_bvecs=fsl_bvecs,
        b0_threshold=b0_threshold,
        bvecs_tol=bvecs_tol,
    )
    if len(gtab.bvals) != image.n_volumes:
        raise ValueError(
            f"{dwi} has {image.n_volumes} volumes, but {bvals} describes "
            f"{len(gtab.bvals)}. Use the gradient files of this image, with one entry "
            f"per volume, b0s included.{skipped}"
        )
    try:
        check_reference(gtab)
        kept = select_shells(gtab, shells)
    except ValueError as error:
        raise ValueError(f"{bvals}: {error}") from None
    inside = None if mask is None else _read_mask(mask, image)
    slice_axis = _slice_axis(image)
    sample_weights = None
    if weights is not None:
        sample_weights = read_weights(weights, image, kept, slice_axis)
    magnitude = data = image.read(kept)
    if not kept.all():
        gtab = gradient_table(
            gtab.bvals[kept], bvecs=gtab.bvecs[kept], b0_threshold=b0_threshold
        )
    if phase is not None:
        data = join_phase(magnitude, phase, image, kept)
    if imaginary is not None:
        magnitude = data = data.astype(np.complex64)
        data.imag = read_beside(imaginary, image, image.n_volumes, kept)
    if inside is None:
        inside = compute_mask(magnitude, gtab, sample_weights)
        logger.info("Computed a mask of %d voxels for %s.", inside.sum(), dwi)

    if fsl_bvecs and not has_transform(image.header):
        warn(
            f"{dwi} has neither an sform nor a qform, so its handedness is unknown. "
            "As in FSL, its b-vectors are taken in voxel axes; MRtrix would negate x."
        )
    if axes := mirrored_axes(magnitude, gtab, inside, voxel_sizes(image.affine)):
        axis = axes[0]  # x if it may be, as the conventions differ in that
        advice = f"Negate the {'xyz'[axis]} component of every direction."
        if (
            axis == 0
            and bvecs is not None
            and np.linalg.det(fsl_affine(image.header)) > 0
        ):
            advice = (
                "They seem to be in voxel axes already: leave out --fsl_bvecs, or in a "
                "BIDS dataset negate their x."
                if fsl_bvecs
                else "They seem to follow FSL's rule: use --fsl_bvecs (fsl_bvecs=True)."
            )
        if len(axes) > 1:
            advice += f" This scan cannot tell that from a flip of {'xyz'[axes[1]]}."
        warn(
            f"The directions in {bvecs or bvals} fit the anatomy clearly better with "
            f"the {'xyz'[axis]} axis flipped, so the ODFs may be mirrored. {advice}"
        )
    return Scan(
        data, gtab, inside, image.affine, image.header, sample_weights, slice_axis
    )


def _slice_axis(image: ImageFile) -> int | None:
    axis = axis_of(fields_of(image.path).get("SliceEncodingDirection"))
    return image.header.get_dim_info()[2] if axis is None else axis


def select_shells(
    gtab: GradientTable, shells: Sequence[float] | None
) -> NDArray[np.bool_]:
    """Return the b0s and the volumes of `shells`, (N,); None means all."""
    if shells is None:
        return np.ones(len(gtab.bvals), dtype=bool)
    kept = gtab.b0s_mask.copy()
    wanted = [bval for bval in np.ravel(shells) if bval != 0] or [0]
    for bval in wanted:
        members = on_shell(gtab.bvals, check_positive("shells", bval, allow_zero=True))
        if not (members & ~gtab.b0s_mask).any():
            raise ValueError(
                f"There is no shell at b={bval:g}. Choose among "
                f"{describe_shells(weighted_bvals(gtab))}."
            )
        kept |= members
    return kept


def _read_mask(path: PathLike, image: ImageFile) -> NDArray[np.bool_]:
    values = read_map(path, image)
    try:
        return boolean_mask(values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
