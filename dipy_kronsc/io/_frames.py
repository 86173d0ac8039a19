"""Voxel, world and FSL axes: the one place that reads an affine's meaning."""

from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from nibabel.fileslice import canonical_slicers
from nibabel.orientations import io_orientation
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import polar

from dipy_kronsc._estimate.samples.voxel_order import VoxelOrder


def voxel_to_world(affine: ArrayLike, name: str = "The affine") -> NDArray:
    """Return the rotation, perhaps with a reflection, that is in `affine`; (3, 3)."""
    matrix = np.asarray(affine, dtype=float)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or not np.linalg.det(matrix[:3, :3])
    ):
        raise ValueError(f"{name} must be an invertible 4 x 4 matrix, not\n{matrix}")
    return polar(matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0))[0]


def is_right_handed(affine: ArrayLike) -> bool:
    """Return whether the voxel axes are, so that FSL's rule negates x."""
    return bool(np.linalg.det(voxel_to_world(affine)) > 0)


def swap_fsl_axes(bvecs: NDArray, affine: ArrayLike) -> NDArray:
    """Go between FSL's axes and voxel axes, (n, 3); the rule is its own inverse."""
    return bvecs * [-1, 1, 1] if is_right_handed(affine) else bvecs


def in_world_order(image: NDArray, affine: NDArray) -> NDArray:
    """Return `image` with its axes flipped and swapped to lie nearest the world's."""
    return world_order(affine).coded(image)


def world_order(affine: ArrayLike) -> VoxelOrder:
    """Return the order in which the axes point nearest to right, front and top."""
    axes, signs = io_orientation(np.asarray(affine, float)).T.astype(int).tolist()
    return VoxelOrder(tuple(axes), tuple(signs))


def voxel_size_of(affine: ArrayLike, name: str = "The affine") -> NDArray:
    """Return the sides of a voxel in mm, (3,), or raise unless `affine` is one."""
    voxel_to_world(affine, name)
    return np.linalg.norm(np.asarray(affine, dtype=float)[:3, :3], axis=0)


def world_axes(affine: NDArray) -> NDArray:
    """Return the world's axis that each voxel axis lies nearest to, (3,)."""
    return io_orientation(affine)[:, 0].astype(int)


def resized_grid(
    affine: NDArray, shape: tuple[int, ...], voxel_size: NDArray
) -> tuple[tuple[int, ...], NDArray]:
    """Return the shape and the affine of the same view in voxels of that size, (3,)."""
    steps = voxel_size / voxel_size_of(affine)
    counts = np.maximum(np.round(shape / steps), 1).astype(int)
    corner = (np.subtract(shape, 1) - steps * (counts - 1)) / 2
    return tuple(counts.tolist()), affine @ from_matvec(np.diag(steps), corner)


def sliced_affine(
    affine: NDArray, shape: tuple[int, ...], index: Any
) -> NDArray | None:
    """Return the affine of ``volume[index]``; None unless that is a regular grid.

    An axis that an integer takes away comes last, or in the place of a new axis.
    """
    try:
        slicers = canonical_slicers(index, shape)
    except (ValueError, TypeError):  # a mask, or a list of voxels
        return None
    axes, steps = iter(range(3)), np.eye(4)
    order: list[int | None] = []
    for slicer in slicers:
        axis = None if slicer is None else next(axes)
        if axis is not None and not isinstance(slicer, slice):
            steps[axis, 3] = slicer
            continue
        if axis is not None:
            steps[axis, 3], _, steps[axis, axis] = slicer.indices(shape[axis])
        order.append(axis)
    if len(order) > 3 or affine.shape != (4, 4):
        return None
    spare = iter([axis for axis in range(3) if axis not in order])
    columns = [next(spare) if axis is None else axis for axis in order]
    return affine @ steps[:, [*columns, *spare, 3]]
