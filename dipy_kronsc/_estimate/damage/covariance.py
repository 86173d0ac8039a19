"""How the samples of tissue usually covary, where a scan cannot be trusted to say."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.angular._shells import weighted_bvals, weighted_directions
from dipy_kronsc.angular._sphere import zonal_covariance

# In the degrees 2 to 8, over the squared mean: about those of white matter at b=1000.
_POWERS = 0.05 * 0.07 ** np.arange(4)
_MEAN_VARIANCE = 10  # so far above the rest that a voxel's mean is free
_FADING = 0.25  # with the squared log ratio of two b-values: b=1000 and 2000 share 0.89


def typical_covariance(gtab: GradientTable) -> NDArray:
    """Return the covariance of the samples, each over its shell's mean, (G, G)."""
    directions, logs = weighted_directions(gtab), np.log(weighted_bvals(gtab))
    similarity = np.exp(-_FADING * (logs[:, None] - logs) ** 2)
    angular = zonal_covariance(_POWERS, directions, directions)
    return (_MEAN_VARIANCE + angular) * similarity
