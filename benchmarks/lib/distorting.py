"""A known field, put on a scan with SciPy alone."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dipy_kronsc import Scan

READOUT_TIME = 0.05
# Height, place from the middle of the head, and width, in world mm: the frontal sinus,
# the two ear canals, and a poor shim.
_BUMPS = (
    (4, (0, 45, -15), 20),
    (-3, (45, -5, -20), 17),
    (-3, (-45, -5, -20), 17),
    (1, (0, -40, 10), 35),
)


def known_shift(scan: Scan, most: float = 4.0, scale: float = 1.0) -> NDArray:
    """Return a shift of up to `most` voxels, for a head of `scale` times an adult's."""
    points = apply_affine(scan.affine, np.moveaxis(np.indices(scan.mask.shape), 0, -1))
    points = (points - points[scan.mask].mean(axis=0)) / scale
    shift = sum(
        height * np.exp(-np.sum((points - place) ** 2, axis=-1) / (2 * width**2))
        for height, place, width in _BUMPS
    )
    return shift * most / abs(shift[scan.mask]).max()


def distorted(
    scan: Scan, shift: NDArray, axis: int, sign: int, degrees: float = 0.0
) -> Scan:
    """Return what a run with that encoding shows, after a turn of `degrees`."""
    sides = voxel_sizes(scan.affine)
    centre = np.argwhere(scan.mask).mean(axis=0)[:, None]
    turn = Rotation.from_rotvec(np.full(3, degrees / np.sqrt(3)), degrees=True)
    back = turn.as_matrix().T * sides / sides[:, None]
    seen = np.indices(shift.shape).reshape(3, -1).astype(float)
    along = sign * back[:, [axis]]
    origins = seen.copy()

    def at_origins(image: NDArray, order: int = 1) -> NDArray:
        return ndimage.map_coordinates(image, origins, order=order, mode="nearest")

    for _ in range(40):  # the place in the head that each voxel shows
        origins += (
            back @ (seen - centre) + centre - along * at_origins(shift) - origins
        ) / 2
    jacobian = 1 + along[:, 0] @ [at_origins(slope) for slope in np.gradient(shift)]
    volumes = [at_origins(v, 5) / jacobian for v in np.moveaxis(scan.data, -1, 0)]
    data = np.stack(volumes, -1).reshape(scan.data.shape).clip(0).astype(np.float32)
    mask = at_origins(scan.mask.astype(float)).reshape(shift.shape) > 0.5
    encoding = {"phase_axis": axis, "phase_sign": sign, "readout_time": READOUT_TIME}
    return replace(scan, data=data, mask=mask, sidecar={}, **encoding)
