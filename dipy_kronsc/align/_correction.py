"""`correct_motion`: its checks, its steps in order, and its record."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from dipy_kronsc._estimate.damage.outliers import describe_outliers
from dipy_kronsc._estimate.samples.phase import remove_phase
from dipy_kronsc._estimate.samples.samples import check_scan, check_weights
from dipy_kronsc._estimate.samples.slice_axis import (
    USUAL_AXIS,
    axis_by_phase,
    check_slice_axis,
)
from dipy_kronsc._utils.checks import check_count, check_threads
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import map_items, thread_limit
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.align._limits import failures, limits, reason_to_do_nothing
from dipy_kronsc.align._registration.head import Head
from dipy_kronsc.align._registration.transforms import rigid_parameters, rotate_back
from dipy_kronsc.align._resampling import resample
from dipy_kronsc.align._series import Alignment, align_series, split_by_contrast
from dipy_kronsc.align._volumes import Volumes
from dipy_kronsc.angular._shells import check_reference, check_weighted
from dipy_kronsc.io._frames import voxel_size_of, voxel_to_world
from dipy_kronsc.io._mask import compute_mask

_HEAD_RADIUS = 50.0  # mm; the usual one in the framewise displacement
_PHASE_RIM = 4  # voxels around the mask into which the head may have moved
_SHARE_OF_RESAMPLING = 0.2  # of the time


@dataclass(frozen=True)
class MotionCorrection:
    """A scan in the frame of its first b0, and the motion that was taken out.

    Attributes
    ----------
    data : ndarray of float32 or complex64, shape (X, Y, Z, N)
        On the input's grid. Complex data has lost its phase.
    gtab : GradientTable
        With each direction rotated as the head was.
    weights : ndarray of float32, shape (X, Y, Z, N)
        For `JointSpatialAngularModel.fit`: the given ones, moved with their samples,
        and 0 for what comes from outside the field of view or from a lost slice.
    transforms : ndarray, shape (N, 4, 4)
        In world coordinates, from a point of the first b0 to where each volume saw it.
        They include the eddy currents.
    motion : ndarray, shape (N, 6)
        Their rigid part, in world axes: the shift of the mask's centre in mm, and the
        rotation about it as a rotation vector in radians.
    outliers : ndarray of bool, shape (slices, N)
        The slices of the input that lost signal.
    slice_axis : int
        The voxel axis of those slices.
    phase_axis : int or None
        The voxel axis of the eddy currents: the given one, or else the one that showed.
    """

    data: NDArray
    gtab: GradientTable
    weights: NDArray[np.float32]
    transforms: NDArray
    motion: NDArray
    outliers: NDArray[np.bool_]
    slice_axis: int
    phase_axis: int | None

    @property
    def framewise_displacement(self) -> NDArray:
        """How far the head moved since the volume before, in mm, (N,); 0 at first.

        As in Power et al. (2012), that is the sum of the six changes in `motion`, with
        the rotations as arcs of a 50 mm circle.
        """
        return framewise_displacement(self.motion)


def framewise_displacement(motion: NDArray) -> NDArray:
    """Return that of `motion`, (N, 6), as (N,)."""
    changes = abs(np.diff(motion, axis=0, prepend=motion[:1]))
    return changes @ np.repeat([1, _HEAD_RADIUS], 3)


def correct_motion(
    data: ArrayLike,
    gtab: GradientTable,
    affine: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    phase_axis: int | None = None,
    slice_axis: int | None = None,
    weights: ArrayLike | None = None,
    num_threads: int | None = None,
    verbose: bool = False,
) -> MotionCorrection:
    """Correct the head's motion between volumes, and first-order eddy currents.

    Neither susceptibility distortion nor motion within a volume is corrected.

    Parameters
    ----------
    data : array-like, shape (X, Y, Z, N)
        A raw scan, real or complex.
    gtab : GradientTable
        With at least one b0, and its directions in voxel axes.
    affine : array-like, shape (4, 4)
        From voxels to world coordinates in mm.
    mask : array-like, shape (X, Y, Z), optional
        The head, roughly, in the first b0. By default it is computed.
    phase_axis : {0, 1, 2}, optional
        The voxel axis of the phase encoding. By default it is found from the data.
    slice_axis, weights : optional
        As `JointSpatialAngularModel.fit` takes them.
    num_threads : int, optional
        By default all that this process may use. The result does not depend on it.
    verbose : bool, optional
        Show a progress bar.

    Returns
    -------
    MotionCorrection

    Warns
    -----
    UserWarning
        If the scan allows only a part of the correction, or none; and if some volumes
        could not be aligned.
    """
    check_threads(num_threads)
    with thread_limit(num_threads):
        result, notes, _ = correct_and_explain(
            data, gtab, affine, mask, phase_axis, slice_axis, weights, verbose
        )
    for note in notes:
        warn(note)
    return result


def correct_and_explain(
    data: ArrayLike,
    gtab: GradientTable,
    affine: ArrayLike,
    mask: ArrayLike | None,
    phase_axis: int | None,
    slice_axis: int | None,
    weights: ArrayLike | None,
    verbose: bool,
) -> tuple[MotionCorrection, list[str], float | None]:
    """Return the correction, its limits, and the most that two volumes lay apart.

    The limits are a sentence for each part that the scan cannot give.
    """
    check_weighted(gtab)
    check_reference(gtab)
    voxel_size, slice_axis = voxel_size_of(affine), check_slice_axis(slice_axis)
    if phase_axis is not None:
        phase_axis = check_count("phase_axis", phase_axis, low=0, high=2)
    if np.ndim(data) != 4:
        raise ValueError(
            f"data has shape {np.shape(data)}, but correcting motion needs (X, Y, Z, "
            "N). For one slice, give data[:, :, None]."
        )
    scan, inside = check_scan(data, mask, gtab)
    if weights is not None:
        weights = check_weights(weights, scan.shape, inside)
    require_memory(
        scan.size * (24 if np.iscomplexobj(scan) else 10),
        "Correcting the motion of this scan",
        "Crop it to the head.",
    )
    if mask is None:
        inside = compute_mask(scan, gtab, weights)
    head = Head(inside, voxel_size, blank=np.asarray(~scan.any(axis=-1)))
    usable = np.array([_is_usable(scan, weights, v) for v in range(scan.shape[-1])])
    groups = split_by_contrast(gtab, usable)
    if np.iscomplexobj(scan):
        slice_axis = axis_by_phase(scan, inside, slice_axis)
    if reason := reason_to_do_nothing(head, groups):
        return _untouched(scan, gtab, weights, slice_axis), [reason], None

    with ProgressBar("Aligning", 1, verbose) as bar:
        images = scan
        if np.iscomplexobj(
            scan
        ):  # each slice has its own phase, so they cannot be mixed
            around = ndimage.maximum_filter(inside, 2 * _PHASE_RIM + 1)
            images = remove_phase(scan, around, weights, slice_axis)
        alignment = align_series(
            Volumes(images, weights, head, slice_axis).without_empty_samples(gtab),
            gtab,
            groups,
            phase_axis
            if phase_axis is not None and head.is_thick[phase_axis]
            else None,
            lambda share: bar.update((1 - _SHARE_OF_RESAMPLING) * share * 0.999),
        )
        moved = _resample_all(
            alignment,
            np.iscomplexobj(scan),
            lambda share: bar.update(_SHARE_OF_RESAMPLING * share),
        )
    if alignment.outliers.any():
        logger.info(
            "Slices that lost signal (%s; counting from 0) get weight 0.",
            describe_outliers(alignment.outliers),
        )
    for message in failures(alignment):
        warn(message)
    result = _record(alignment, *moved, gtab, np.asarray(affine))
    return result, limits(alignment, gtab), head.spread(alignment.transforms)


def _is_usable(scan: NDArray, weights: NDArray | None, volume: int) -> bool:
    """Return whether a volume has any sample that counts."""
    image = scan[..., volume]
    counts = np.isfinite(image) & (image != 0)
    return bool(
        (counts if weights is None else counts & (weights[..., volume] > 0)).any()
    )


def _untouched(
    scan: NDArray, gtab: GradientTable, weights: NDArray | None, slice_axis: int | None
) -> MotionCorrection:
    count, axis = scan.shape[-1], USUAL_AXIS if slice_axis is None else slice_axis
    return MotionCorrection(
        data=scan.astype(np.complex64 if np.iscomplexobj(scan) else np.float32),
        gtab=gtab,
        weights=np.full(scan.shape, 1 if weights is None else weights, np.float32),
        transforms=np.tile(np.eye(4), (count, 1, 1)),
        motion=np.zeros((count, 6)),
        outliers=np.zeros((scan.shape[axis], count), bool),
        slice_axis=axis,
        phase_axis=None,
    )


def _resample_all(
    alignment: Alignment, is_complex: bool, advance: Callable[[float], object]
) -> tuple[NDArray, NDArray]:
    """Return the data and the weights in the frame of the first b0."""
    volumes, count = alignment.volumes, len(alignment.transforms)
    data = np.empty(volumes.images.shape, "c8" if is_complex else "f4", order="F")
    weights = np.empty(data.shape, np.float32, order="F")
    fillers = {
        volume: (mean, transform)
        for group, mean in zip(alignment.groups, alignment.means, strict=True)
        for volume, transform in zip(group.volumes, group.transforms, strict=True)
    }

    def move(volume: int) -> None:
        image, trust = volumes.images[..., volume], volumes.weights(volume)
        counted = image if trust is None else image[trust > 0]
        lowest = -np.inf if is_complex or counted.min(initial=0) < 0 else 0
        if trust is not None and not trust.all():  # a gap would ring around it
            filler: NDArray = np.zeros(())
            if volume in fillers:
                mean, transform = fillers[volume]
                filler = mean.as_seen(transform)
            image = np.where(trust, image, filler)
        image, weights[..., volume] = resample(
            image, trust, alignment.transforms[volume], volumes.head
        )
        data[..., volume] = np.maximum(image, np.float32(lowest))
        advance(1 / count)

    map_items(move, range(count))
    return data, weights


def _record(
    alignment: Alignment,
    data: NDArray,
    weights: NDArray,
    gtab: GradientTable,
    affine: NDArray,
) -> MotionCorrection:
    assert alignment.volumes.slice_axis is not None
    to_world = affine @ alignment.volumes.head.to_voxels
    axes = np.eye(4)
    axes[:3, :3] = voxel_to_world(affine)
    bvecs = rotate_back(np.nan_to_num(gtab.bvecs), alignment.rigid)
    bvecs[gtab.b0s_mask] = gtab.bvecs[gtab.b0s_mask]
    return MotionCorrection(
        data=data,
        gtab=gradient_table(
            gtab.bvals,
            bvecs=bvecs,
            big_delta=gtab.big_delta,
            small_delta=gtab.small_delta,
            b0_threshold=gtab.b0_threshold,
            atol=1,  # their lengths are the caller's
        ),
        weights=weights,
        transforms=to_world @ alignment.transforms @ np.linalg.inv(to_world),
        motion=rigid_parameters(axes @ alignment.rigid @ axes.T),
        outliers=alignment.outliers,
        slice_axis=alignment.volumes.slice_axis,
        phase_axis=alignment.phase_axis,
    )
