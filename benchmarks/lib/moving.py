"""Known motion, added to a still scan with SciPy alone, and scores against it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dipy_kronsc.io import Scan

DRIFT_DEGREES = DRIFT_MM = 1.5
JERK_SHARE = 0.15  # of the volumes
# The most that eddy currents do, at the scan's highest b-value.
SHEAR = 0.015
EDDY_SHIFT_MM = 0.5


class Moved(NamedTuple):
    """A scan, and the true maps (N, 4, 4) from the still scan's voxels to its own."""

    scan: Scan
    maps: NDArray


def add_motion(
    scan: Scan, jerk: float = 5.0, axis: int = 1, seed: int = 0, shear: float = SHEAR
) -> Moved:
    """Add a drift, jerks of up to `jerk` degrees and mm, and eddies along `axis`.

    The first b0 stays. Each b-vector is turned with the head, so that the still scan's
    table is the right answer.
    """
    rng = np.random.default_rng(seed)
    gtab = scan.gtab
    count = len(gtab.bvals)
    first = np.argmax(gtab.b0s_mask)

    def anywhere(*shape: int) -> NDArray:
        vectors = rng.standard_normal((*shape, 3))
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    times = (np.arange(count) - first) / count
    moves = times[:, None, None] * anywhere(2) * [[DRIFT_DEGREES], [DRIFT_MM]]
    others = np.delete(np.arange(count), first)
    jerks = rng.choice(others, round(JERK_SHARE * count), replace=False)
    sizes = np.linspace(jerk, jerk / 3, len(jerks))
    moves[jerks] += sizes[:, None, None] * anywhere(len(jerks), 2)
    gradients = np.sqrt(gtab.bvals / gtab.bvals.max())[:, None] * gtab.bvecs
    eddies = np.c_[gradients * shear, gradients @ anywhere() * EDDY_SHIFT_MM]
    # Real eddy currents also remember the volumes before.
    eddies *= rng.normal(1, 0.2, eddies.shape) * (shear > 0)

    from_mm = np.diag([*1 / voxel_sizes(scan.affine), 1])
    from_mm[:3, 3] = np.argwhere(scan.mask).mean(axis=0)
    rigid, distortion = np.tile(np.eye(4), (2, count, 1, 1))
    rigid[:, :3, :3] = Rotation.from_rotvec(moves[:, 0], degrees=True).as_matrix()
    rigid[:, :3, 3] = moves[:, 1]
    distortion[:, axis] += eddies
    maps = from_mm @ distortion @ rigid @ np.linalg.inv(from_mm)
    data = np.empty_like(scan.data)
    for volume, back in enumerate(np.linalg.inv(maps)):
        image = ndimage.affine_transform(
            scan.data[..., volume], back, order=5, mode="nearest"
        )
        data[..., volume] = np.linalg.det(back) * image.clip(0)
    bvecs = np.einsum("nab,nb->na", rigid[:, :3, :3], gtab.bvecs)
    table = gradient_table(gtab.bvals, bvecs=bvecs)
    return Moved(replace(scan, data=data, gtab=table), maps)


def voxel_maps(transforms: NDArray, scan: Scan) -> NDArray:
    """Turn `transforms` in world coordinates into maps between voxels."""
    return np.linalg.inv(scan.affine) @ transforms @ scan.affine


def displacements(first: NDArray, second: NDArray, scan: Scan) -> NDArray:
    """Return the root mean square distance between the maps, (N,), in voxels."""
    points = np.argwhere(scan.mask)[::7]
    gaps = [
        apply_affine(one, points) - apply_affine(other, points)
        for one, other in zip(first, np.broadcast_to(second, first.shape), strict=True)
    ]
    return np.sqrt(np.mean(np.sum(np.square(gaps), axis=2), axis=1))


def bvec_errors(first: Scan, second: Scan) -> NDArray:
    """Return the angles between their weighted directions, in degrees."""
    one, other = (s.gtab.bvecs[~s.gtab.b0s_mask] for s in (first, second))
    return np.degrees(np.arcsin(np.linalg.norm(np.cross(one, other), axis=1)))


def fa(scan: Scan, where: NDArray) -> NDArray:
    """Return DIPY's FA in the voxels `where`."""
    return TensorModel(scan.gtab).fit(scan.data[where]).fa


def rms(values: NDArray) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def sharpness(scan: Scan, where: NDArray) -> float:
    """Return the typical gradient of the mean weighted image in the voxels `where`."""
    mean = scan.data[..., ~scan.gtab.b0s_mask].mean(axis=-1)
    return rms(np.linalg.norm(np.gradient(mean), axis=0)[where])
