"""Which parameters of a transform are estimated, in units that can be compared."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.transforms import (
    EDDY,
    N_PARAMETERS,
    generators,
    to_matrices,
)


class MotionModel:
    """The free parameters, each in the voxels by which it moves the `head`.

    Attributes
    ----------
    free : ndarray of bool, shape (9,)
    basis : ndarray, shape (p, 12)
        What one voxel of each does to the top three rows of a transform.
    is_scale : ndarray of bool, shape (p,)
        Which of them stretches the head along the phase-encoding axis.
    """

    def __init__(self, head: Head, phase_axis: int | None) -> None:
        self.phase_axis = phase_axis
        self.free = head.free_parameters(with_eddy=phase_axis is not None)
        changes = generators(phase_axis)[self.free]
        self._reach = head.distance(changes.reshape(-1, 3, 4))
        scale = -1 if phase_axis is None else EDDY.start + phase_axis
        self.is_scale = (np.arange(N_PARAMETERS) == scale)[self.free]
        self.basis = changes / self._reach[:, None]

    def in_voxels(self, parameters: NDArray) -> NDArray:
        """Return the free ones of `parameters`, (n, 9), as (n, p)."""
        return parameters[:, self.free] * self._reach

    def parameters(self, in_voxels: NDArray) -> NDArray:
        """Undo `in_voxels`; the parameters that are not free are zero."""
        parameters = np.zeros((len(in_voxels), N_PARAMETERS))
        parameters[:, self.free] = in_voxels / self._reach
        return parameters

    def matrix(self, in_voxels: NDArray) -> NDArray:
        """Return one transform, (1, p), as a matrix, (4, 4)."""
        return to_matrices(self.parameters(in_voxels), self.phase_axis)[0]
