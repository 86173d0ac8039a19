"""Finding the phase-encoding axis from the way that a shell's volumes are distorted."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.transforms import EDDY, N_RIGID, generators

_STEADY = 0.01  # voxels; below this, one estimate is no steadier than another


def eddy_axis(affines: NDArray, head: Head) -> int:
    """Return the axis along which eddy currents best explain `affines`, (n, 12).

    Those are the top rows of free transforms, less the identity, in the order of time.
    Eddy currents change four of the twelve parameters from each volume to the next. The
    other eight then hold only the head's own motion, which is mostly slow, or nothing.
    """
    axes, costs = np.flatnonzero(head.is_thick).tolist(), []
    for axis in axes:
        first, second = np.delete(np.arange(3), axis)
        strains = np.zeros((3, 3, 4))
        strains[0, first, first] = strains[1, second, second] = 1
        strains[2, first, second] = strains[2, second, first] = 1
        basis = np.r_[generators(axis), strains.reshape(3, -1)]
        basis /= head.distance(basis.reshape(-1, 3, 4))[:, None]
        changes = np.diff(affines @ np.linalg.inv(basis), axis=0)
        jitter = np.log(np.median(abs(changes), axis=0) + _STEADY)
        costs.append(jitter[:N_RIGID].sum() - jitter[axis] + jitter[EDDY.stop :].sum())
    return int(axes[np.argmin(costs)])
