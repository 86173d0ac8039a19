"""Each run, aligned in itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.core.axes import axis_by_phase, voxel_to_world
from dipy_kronsc.core.complex_phase import remove_phase
from dipy_kronsc.core.damage.mending import mended_slices
from dipy_kronsc.core.scan import PHASE_STEP, Scan
from dipy_kronsc.preprocessing.motion.series import (
    Alignment,
    align_series,
    at_rest,
    limits,
    reason_to_do_nothing,
    split_by_contrast,
)
from dipy_kronsc.preprocessing.motion.transforms import rotate_back
from dipy_kronsc.preprocessing.motion.volumes import Volumes, head_of
from dipy_kronsc.preprocessing.motion.warp import Shift, Warp

_PHASE_RIM = 4  # voxels around the mask into which the head may have moved


@dataclass(frozen=True)
class AlignedRun:
    """A real `scan`, the `alignment` of its volumes, and the `limits` of that.

    Attributes
    ----------
    move : ndarray, shape (4, 4)
        In world coordinates, from a point of the result to the run's first b0.
    gain : float
        What brings its b0 to that of the first run.
    """

    scan: Scan
    alignment: Alignment
    limits: list[str]
    move: NDArray
    gain: float = 1.0

    @property
    def to_world(self) -> NDArray:
        """The matrix, (4, 4), from the coordinates of the alignment to the world's."""
        return self.scan.affine @ self.alignment.volumes.head.to_voxels

    def in_world(self, transforms: NDArray) -> NDArray:
        """Express `transforms` of the alignment, (n, 4, 4), in world coordinates.

        They then start from a point of the result, not of this run's first b0.
        """
        to_world = self.to_world
        changes = to_world @ (transforms - np.eye(4)) @ np.linalg.inv(to_world)
        return (np.eye(4) + changes) @ self.move  # so no motion stays exactly none

    def warps(
        self, shape: tuple[int, ...], affine: NDArray, field: NDArray | None
    ) -> list[Warp]:
        """Return each volume's warp from a grid, on which any `field` in Hz lies."""
        scan = self.scan
        transforms = self.alignment.transforms
        shift = None
        if field is not None:
            assert scan.phase_axis is not None and scan.phase_sign and scan.readout_time
            seconds = scan.phase_sign * scan.readout_time
            shift = Shift.of(field, scan.phase_axis, seconds)
        matrices = np.linalg.solve(scan.affine, self.in_world(transforms) @ affine)
        pairs = zip(matrices, np.linalg.det(transforms), strict=True)
        return [Warp(shape, matrix, stretch, shift) for matrix, stretch in pairs]

    def directions(self, affine: NDArray) -> NDArray:
        """Return the b-vectors as the head met them, (N, 3), in `affine`'s axes."""
        gtab = self.scan.gtab
        axes = voxel_to_world(self.scan.affine)
        bvecs = rotate_back(np.nan_to_num(gtab.bvecs), self.alignment.rigid)
        bvecs = bvecs @ axes.T @ self.move[:3, :3] @ voxel_to_world(affine)
        bvecs[gtab.b0s_mask] = gtab.bvecs[gtab.b0s_mask]
        return bvecs

    def eddy_currents(self, centre: NDArray) -> NDArray:
        """Return ``Motion.eddy_currents``, (N, 4), about the point `centre`, (4,)."""
        alignment = self.alignment
        axes = [g.phase_axis for g in alignment.groups if g.phase_axis is not None]
        if not axes:
            return np.zeros((len(alignment.rigid), 4))
        added = self.in_world(alignment.transforms) - self.in_world(alignment.rigid)
        rows = voxel_to_world(self.scan.affine)[:, axes[0]] @ added[:, :3]
        return np.c_[rows @ centre, rows[:, :3]]


def align_run(
    scan: Scan, keep_motion: bool, advance: Callable[[float], object]
) -> AlignedRun:
    """Align the volumes of a `checked` scan with its first b0, as far as it allows."""
    volumes = Volumes(scan.data, scan.weights, head_of(scan), scan.slice_axis)
    groups = split_by_contrast(scan.gtab, volumes.have_signal())
    reason = reason_to_do_nothing(volumes.head, groups, scan.gtab)
    stays = keep_motion or reason is not None
    # Each slice has its own phase, so complex slices cannot be mixed.
    scan = without_phase(scan, 0 if stays else _PHASE_RIM)
    if not stays:
        scan = mended_slices(scan)
    volumes = Volumes(scan.data, scan.weights, volumes.head, scan.slice_axis)
    volumes = volumes.without_empty_samples(scan.gtab)
    if stays:
        advance(1)
        reasons = [] if keep_motion or reason is None else [reason]
        return AlignedRun(scan, at_rest(volumes, groups), reasons, np.eye(4))
    advance(0.2)
    alignment = align_series(volumes, scan.gtab, groups, scan.phase_axis, advance)
    return AlignedRun(scan, alignment, limits(alignment, scan.gtab), np.eye(4))


def without_phase(scan: Scan, rim: int = 0) -> Scan:
    """Return the real part of a complex scan, in its mask and `rim` voxels around."""
    if not np.iscomplexobj(scan.data):
        return scan
    axis = axis_by_phase(scan.data, scan.mask, scan.slice_axis)
    around = ndimage.maximum_filter(scan.mask, 2 * rim + 1)
    data = remove_phase(scan.data, around, scan.weights, axis)
    return replace(scan, data=data, slice_axis=axis, steps=(*scan.steps, PHASE_STEP))
