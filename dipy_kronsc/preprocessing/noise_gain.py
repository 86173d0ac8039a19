"""How much a resampling lowers the noise, which hides a part of the Rician floor."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.preprocessing.motion.warp import Warp, in_view, spline_for
from dipy_kronsc.preprocessing.runs import AlignedRun

_MOST_VOLUMES, _N_VOXELS = 16, 3000  # the gain is then good to about 1%


def noise_gain(run: AlignedRun, warps: list[Warp], mask: NDArray[np.bool_]) -> float:
    """Return the noise of a run's weighted volumes after their `warps`, over before.

    Interpolation averages noise away, but less so where neighbours share it already.
    So an image of the run's own noise goes through the warps, at some voxels of the
    result's `mask`.
    """
    weighted = np.flatnonzero(~run.scan.gtab.b0s_mask)
    if len(weighted) < 2:
        return 1.0
    noise = _noise_image(run, weighted[:_MOST_VOLUMES])
    spline = spline_for(noise, warps[weighted[0]])
    voxels = np.flatnonzero(mask.T)
    voxels = voxels[:: 1 + len(voxels) // _N_VOXELS]
    variances = []
    for volume in weighted:
        places = warps[volume].places(voxels)
        places = places[:, in_view(places, noise.shape)]
        nearest = np.rint(places).astype(int).clip(0, np.c_[[*noise.shape]] - 1)
        # Roots count the edges less, which the head's motion has left in the image.
        before = np.sqrt(abs(noise[tuple(nearest)])).sum()
        if before > 0:
            variances.append((np.sqrt(abs(spline.at(places))).sum() / before) ** 4)
    return min(float(np.sqrt(np.mean(variances))), 1.0) if variances else 1.0


def _noise_image(run: AlignedRun, volumes: NDArray) -> NDArray[np.float32]:
    """Return the weakest principal component of those `volumes`, (X, Y, Z)."""
    images = finite(run.alignment.volumes.images[..., volumes])
    samples = images[run.scan.mask][:: 1 + run.scan.mask.sum() // _N_VOXELS]
    samples = samples.astype(float)
    weakest = np.linalg.eigh(samples.T @ samples)[1][:, 0]
    return images @ weakest.astype(np.float32)
