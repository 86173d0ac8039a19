"""Voxel, world and FSL axes."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import polar


def voxel_to_world(affine: ArrayLike) -> NDArray:
    """Return the rotation, perhaps with a reflection, that is in `affine`; (3, 3)."""
    matrix = np.asarray(affine, dtype=float)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or not np.linalg.det(matrix[:3, :3])
    ):
        raise ValueError(
            f"The affine must be an invertible 4 x 4 matrix, not\n{matrix}"
        )
    return polar(matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0))[0]


def swap_fsl_axes(bvecs: NDArray, affine: ArrayLike) -> NDArray:
    """Go between FSL's axes and voxel axes, (n, 3); the rule is its own inverse."""
    return bvecs * [-1, 1, 1] if np.linalg.det(voxel_to_world(affine)) > 0 else bvecs


def voxel_size_of(affine: ArrayLike) -> NDArray:
    """Return the sides of a voxel in mm, (3,), or raise unless `affine` is one."""
    voxel_to_world(affine)
    return np.linalg.norm(np.asarray(affine, dtype=float)[:3, :3], axis=0)
