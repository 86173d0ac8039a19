"""Every volume through its warp, and what that does to the noise."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.scan import PHASE_STEP
from dipy_kronsc.preprocessing.motion.series import Alignment
from dipy_kronsc.preprocessing.motion.warp import Warp, in_view, resample, spline_for
from dipy_kronsc.preprocessing.noise_image import NOISE_VOXELS, noise_image
from dipy_kronsc.preprocessing.runs import AlignedRun


def resample_runs(
    runs: list[AlignedRun], warps: list[list[Warp]], advance: Callable[[float], object]
) -> tuple[NDArray, NDArray]:
    """Return the data of all runs at their gains, and its weights; both (X, Y, Z, N).

    `warps` has one for each volume of each run. Magnitudes stay at or above zero.
    """
    sources = [
        (run, volume, warp)
        for run, own in zip(runs, warps, strict=True)
        for volume, warp in enumerate(own)
    ]
    data = np.empty((*warps[0][0].shape, len(sources)), np.float32, order="F")
    weights = np.empty_like(data)

    def move(index: int) -> None:
        run, volume, warp = sources[index]
        image = run.alignment.volumes.images[..., volume]
        trust = run.alignment.volumes.weights(volume)
        counted = image if trust is None else image[trust > 0]
        is_signed = PHASE_STEP in run.scan.steps or counted.min(initial=0) < 0
        if trust is not None and not trust.all():  # a gap would ring around it
            image = np.where(trust, image, _filler(run.alignment, volume))
        image, weights[..., index] = resample(image, trust, warp)
        if not is_signed:
            image = np.maximum(image, 0)
        np.multiply(image, np.float32(run.gain), out=data[..., index])
        advance(1 / len(sources))

    map_items(move, range(len(sources)))
    return data, weights


def _filler(alignment: Alignment, volume: int) -> NDArray:
    """Return the mean of a volume's group as that volume saw it; 0 if it is in none."""
    for group, mean in zip(alignment.groups, alignment.means, strict=True):
        if volume in group.volumes:
            return mean.as_seen(group.transforms[group.volumes == volume][0])
    return np.zeros(())


def noise_gain(run: AlignedRun, warps: list[Warp], mask: NDArray[np.bool_]) -> float:
    """Return the noise of a run's weighted volumes after their `warps`, over before.

    Interpolation averages noise away, but less so where neighbours share it already.
    So an image of the run's own noise goes through the warps, at some voxels of the
    result's `mask`. The fit needs this, as the Rician floor does not fall with it.
    """
    weighted = np.flatnonzero(~run.scan.gtab.b0s_mask)
    if len(weighted) < 2:
        return 1.0
    noise = noise_image(run.scan)
    spline = spline_for(noise, warps[weighted[0]])
    voxels = np.flatnonzero(mask.T)
    voxels = voxels[:: 1 + len(voxels) // NOISE_VOXELS]
    variances = []
    for volume in weighted:
        places = warps[volume].places(voxels)
        places = places[:, in_view(places, noise.shape)]
        nearest = np.rint(places).astype(int).clip(0, np.c_[[*noise.shape]] - 1)
        # Roots count the edges less, which the head's motion has left in the image.
        before = np.sqrt(abs(noise[tuple(nearest)])).sum()
        if before > 0:
            variances.append((np.sqrt(abs(spline.at(places))).sum() / before) ** 4)
    if not variances:
        return 1.0
    return min(float(np.sqrt(np.mean(variances))), 1.0)
