"""What a fit has left in the data, averaged in coarse voxels and stored in bytes.

Denoising shrinks the faint, sharp part of the signal that tells a crossing from a fan.
In one voxel that part is lost in the noise, but a mean over eight still shows it, and a
model that is continuous in space can use it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate.samples.coarse_grid import CoarseGrid

# The noise of a mean over eight voxels then spans 3 steps, and a byte 16 deviations of
# the scan's noise: rounding adds 1% to the variance, and only gross artefacts are cut.
_STEPS_PER_SIGMA = 8
_CHANCE = 1.1  # white noise alone gives an `excess` of 1, within this factor


@dataclass(frozen=True)
class CoarseResidual:
    """The data less the fit is about ``step * counts``, of shape (n_coarse, G)."""

    counts: NDArray[np.int8]
    step: float

    @classmethod
    def of(cls, residual: NDArray, sigma: float) -> "CoarseResidual":
        """Round `residual`, (n_coarse, G), of a scan with the noise level `sigma`."""
        step = sigma / _STEPS_PER_SIGMA
        return cls(np.rint(residual / step).clip(-127, 127).astype(np.int8), step)

    def excess(self, grid: CoarseGrid) -> float:
        """Return its typical size over what white noise would leave, at least 1.

        Motion and noise that neighbours share do not average out, and raise this.
        """
        powers = np.mean(np.square(self.counts, dtype=np.float32), axis=1)
        typical = float(np.sqrt(np.median(grid.counts * powers)))
        return max(typical / _STEPS_PER_SIGMA / _CHANCE, 1.0)
