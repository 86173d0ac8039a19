"""Every volume through its warp, and what that does to the noise."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.scan import PHASE_STEP
from dipy_kronsc.preprocessing.motion.series import Alignment
from dipy_kronsc.preprocessing.motion.spline import nearest, smoothed
from dipy_kronsc.preprocessing.motion.warp import Warp, resample, spline_for
from dipy_kronsc.preprocessing.noise_image import NOISE_VOXELS, noise_image
from dipy_kronsc.preprocessing.runs import AlignedRun

# Of the b0 in the mask. The scalp has 0.3, and air at an SNR of 10 has 0.125.
_DIMMEST_TISSUE = 0.15
_RIM = 2  # voxels around the tissue, in which its edge fades


def resample_runs(
    runs: list[AlignedRun], warps: list[list[Warp]], advance: Callable[[float], object]
) -> tuple[NDArray, NDArray]:
    """Return the data of all runs at their gains, and its weights; both (X, Y, Z, N).

    `warps` has one for each volume of each run. Magnitudes stay at or above zero. The
    data of a disposable run is overwritten, if the result has its shape.
    """
    sources = []
    for run, own in zip(runs, warps, strict=True):
        tissue = _tissue(run, own)
        sources += [(run, volume, warp, tissue) for volume, warp in enumerate(own)]
    shape = *warps[0][0].shape, len(sources)
    data = runs[0].scan.data
    is_disposable = runs[0].scan.is_disposable
    if not is_disposable or (data.shape, data.dtype) != (shape, np.float32):
        data = np.empty(shape, np.float32, order="F")
    smallest = _weights_type(runs, has_field=warps[0][0].shift is not None)
    stored = smallest if is_disposable else np.float32
    weights: NDArray = np.empty(shape, stored, order="F")

    def move(index: int) -> None:
        run, volume, warp, tissue = sources[index]
        image = run.alignment.volumes.images[..., volume]
        trust = run.alignment.volumes.weights(volume)
        counted = image if trust is None else image[trust > 0]
        is_signed = PHASE_STEP in run.scan.steps or counted.min(initial=0) < 0
        if trust is not None and not trust.all():  # a gap would ring around it
            image = np.where(trust, image, _filler(run.alignment, volume))
        image, moved = resample(image, trust, warp, tissue)
        weights[..., index] = (
            moved > 0 if smallest is np.uint8 else moved.astype(smallest)
        )
        result = data[..., index]
        np.multiply(image, np.float32(run.gain), out=result)
        if not is_signed:
            np.maximum(result, 0, out=result)
        advance(1 / len(sources))

    map_items(move, range(len(sources)))
    return data, weights


def _weights_type(runs: list[AlignedRun], has_field: bool) -> type:
    """Return the smallest type that holds the weights of the result."""
    for run in runs:
        given = () if run.scan.weights is None else run.scan.weights.T
        if any(((volume > 0) & (volume < 1)).any() for volume in given):
            return np.float32
    return np.float16 if has_field else np.uint8  # a field's weights need few digits


def _tissue(run: AlignedRun, warps: list[Warp]) -> NDArray[np.bool_]:
    """Return where the result shows a run's mask, or anything brighter than air."""
    b0 = smoothed(run.alignment.mean_of(0), (1, 1, 1))
    mask = run.scan.mask
    is_tissue = mask | (b0 > _DIMMEST_TISSUE * np.median(b0[mask]))
    return _on_result(ndimage.maximum_filter(is_tissue, 2 * _RIM + 1), run, warps)


def _on_result(region: NDArray, run: AlignedRun, warps: list[Warp]) -> NDArray:
    """Return a `region` of a run's first b0 on the grid of the result."""
    warp = warps[run.alignment.groups[0].volumes[0]]
    image = np.asfortranarray(region, np.float32)
    return warp.fill(lambda places: nearest(image, places)[0]) > 0


def _filler(alignment: Alignment, volume: int) -> NDArray:
    """Return the mean of a volume's group as that volume saw it; 0 if it is in none."""
    for group, mean in zip(alignment.groups, alignment.means, strict=True):
        if volume in group.volumes:
            return mean.as_seen(group.transforms[group.volumes == volume][0])
    return np.zeros(())


def noise_gain(run: AlignedRun, warps: list[Warp]) -> float:
    """Return the noise of a run's weighted volumes after their `warps`, over before.

    Interpolation averages noise away, but less so where neighbours share it already.
    So an image of the run's own noise goes through the warps, at some voxels of its
    mask. The fit needs this, as the Rician floor does not fall with it.
    """
    weighted = np.flatnonzero(~run.scan.gtab.b0s_mask)
    if len(weighted) < 2:
        return 1.0
    noise = np.asfortranarray(noise_image(run.scan))
    spline = spline_for(noise, warps[weighted[0]])
    voxels = np.flatnonzero(_on_result(run.scan.mask, run, warps).T)
    voxels = voxels[:: 1 + len(voxels) // NOISE_VOXELS]
    variances = []
    for volume in weighted:
        places = warps[volume].places(voxels)
        values, is_seen = nearest(noise, places)
        places = places[:, is_seen]
        # Roots count the edges less, which the head's motion has left in the image.
        before = np.sqrt(abs(values[is_seen])).sum()
        if before > 0:
            variances.append((np.sqrt(abs(spline.at(places))).sum() / before) ** 4)
    if not variances:
        return 1.0
    return min(float(np.sqrt(np.mean(variances))), 1.0)
