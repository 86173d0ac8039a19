"""Where a volume saw the head: nine parameters, and the matrices that they stand for.

The parameters are a translation, a rotation vector, and the gradient of the
displacement that eddy currents add along the phase-encoding axis. Lengths are in mm
along the voxel axes, from the middle of the head. A transform takes a point of the head
to where it was seen.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

TRANSLATION = slice(0, 3)
ROTATION = slice(3, 6)
EDDY = slice(6, 9)
N_RIGID = 6
N_PARAMETERS = 9


def to_matrices(parameters: NDArray, phase_axis: int | None = None) -> NDArray:
    """Return `parameters`, (n, 9), as matrices, (n, 4, 4); rigid without an axis."""
    matrices = np.tile(np.eye(4), (len(parameters), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(parameters[:, ROTATION]).as_matrix()
    matrices[:, :3, 3] = parameters[:, TRANSLATION]
    if phase_axis is not None:
        slopes = parameters[:, EDDY]
        matrices[:, phase_axis] += np.einsum("na,nab->nb", slopes, matrices[:, :3])
    return matrices


def upright_grid(steps: ArrayLike, origin: NDArray) -> NDArray:
    """Return the matrix, (4, 4), of ``steps * x + origin``."""
    return np.c_[np.multiply(np.eye(4, 3), steps), [*origin, 1]]


def rigid_parameters(matrices: NDArray) -> NDArray:
    """Return the translations and rotation vectors, (n, 6), of rigid `matrices`."""
    rotations = Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec()
    return np.c_[matrices[:, :3, 3], rotations]


def generators(phase_axis: int | None) -> NDArray:
    """Return how each parameter changes the top three rows of the identity, (9, 12)."""
    changes = np.zeros((N_PARAMETERS, 3, 4))
    changes[TRANSLATION, :, 3] = np.eye(3)
    changes[ROTATION, :, :3] = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)
    if phase_axis is not None:
        changes[EDDY, phase_axis, :3] = np.eye(3)
    return changes.reshape(N_PARAMETERS, -1)


def apply(matrix: NDArray, points: NDArray) -> NDArray[np.float32]:
    """Return `points`, (3, P), after the affine `matrix`, (4, 4)."""
    top = matrix[:3].astype(np.float32)
    moved = top[:, :3] @ points
    moved += top[:, 3:]
    return moved


def homogeneous(points: NDArray) -> NDArray:
    """Return `points`, (3, P), with a row of ones below, (4, P)."""
    return np.r_[points, np.ones_like(points[:1])]


def rotate_back(directions: NDArray, rigid: NDArray) -> NDArray:
    """Return the scanner's `directions`, (n, 3), in the frame of the head."""
    return np.einsum("nba,nb->na", rigid[:, :3, :3], directions)
