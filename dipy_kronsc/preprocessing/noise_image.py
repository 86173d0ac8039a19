"""An image of a scan's own noise, which shows what a step does to that."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.core.scan import Scan

_NOISE_VOLUMES = 16  # the weakest principal component of so many is nearly all noise
NOISE_VOXELS = 3000  # the noise's gain is then good to about 1%


def noise_image(scan: Scan) -> NDArray[np.float32]:
    """Return the weakest principal component of some weighted volumes, (X, Y, Z)."""
    volumes = np.flatnonzero(~scan.gtab.b0s_mask)[:_NOISE_VOLUMES]
    inside = np.flatnonzero(scan.mask.T)
    voxels = inside[:: 1 + len(inside) // NOISE_VOXELS]
    images = [scan.data[..., volume].real for volume in volumes]
    samples = finite(np.array([image.T.take(voxels) for image in images], float))
    weakest = np.linalg.eigh(samples @ samples.T)[1][:, 0]
    with np.errstate(invalid="ignore"):
        noise = reduce(np.add, map(np.multiply, images, weakest.astype(np.float32)))
    return finite(noise)
