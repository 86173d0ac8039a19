"""A generous mask of the tissue, for a scan that comes without one."""

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.segment.threshold import otsu
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.core.samples import is_usable

# Air is far darker than this share of tissue; a crop without air is not.
_DARKEST_TISSUE = 0.4
# Tissue loses signal under diffusion weighting, however dim it is. Noise does not.
_LEAST_DECAY = 1.4
# Ghosts decay too, but stay below this share of the bright tissue's b0.
_BRIGHTEST_GHOST = 0.05
_MAJORITY = 0.6  # of a voxel's neighbourhood


def compute_mask(
    data: NDArray, gtab: GradientTable, weights: NDArray | None = None
) -> NDArray[np.bool_]:
    """Return the voxels, (X, Y, Z), that are bright or whose signal decays."""
    b0 = average_volumes(data, weights, gtab.b0s_mask)
    if gtab.b0s_mask.all():  # with its fluid dimmed, a b0 serves as a weighted image
        known = b0[np.isfinite(b0)]
        upper = known[known > otsu(known)] if len(np.unique(known)) > 1 else np.inf
        weighted = np.minimum(b0, np.mean(upper) / 2)
    else:
        weighted = average_volumes(data, weights, ~gtab.b0s_mask)
    usable = is_usable(weighted[..., None], b0[..., None])
    if not usable.any():
        raise ValueError(
            "The image has no voxel with a finite, positive b0 and some weighted "
            "signal. Check the file."
        )
    b0[~usable] = weighted[~usable] = 0
    if np.ptp(weighted) == 0:
        return usable
    # In the weighted image, fluid does not outshine tissue.
    clipped = np.minimum(weighted, np.percentile(weighted[usable], 99.9))
    bright = clipped > otsu(clipped) if np.ptp(clipped) else usable
    typical_b0 = np.median(b0[bright])
    decays = (b0 > _LEAST_DECAY * weighted) & (b0 > _BRIGHTEST_GHOST * typical_b0)
    # A bias field dims the surroundings too, whereas the scalp has the brain beside it.
    nearby = ndimage.maximum_filter(
        ndimage.uniform_filter(weighted, 3), np.array(b0.shape) // 6 + 1
    ).clip(max=np.median(weighted[bright]))
    stands_out = (weighted > _DARKEST_TISSUE * nearby) | (b0 > typical_b0 / 2)
    candidates = bright | (decays & stands_out)
    tissue = _tidy(candidates, bright) & usable
    if not tissue.any() or (usable == tissue).all():
        return usable
    has_air = np.median(b0[usable & ~tissue]) < _DARKEST_TISSUE * typical_b0
    return tissue if has_air else usable


def average_volumes(
    data: NDArray, weights: NDArray | None, volumes: NDArray[np.bool_]
) -> NDArray:
    """Average `volumes`, without the samples of weight 0, which may hold anything."""
    total, count = np.zeros((2, *data.shape[:3]), np.float32).copy(order="F")
    with np.errstate(invalid="ignore", over="ignore"):
        for volume in np.flatnonzero(volumes):
            values = data[..., volume]
            values = abs(values) if np.iscomplexobj(values) else values
            counts = True if weights is None else weights[..., volume] > 0
            total += np.where(counts, values, 0)
            count += counts
        return total / count


def _tidy(candidates: NDArray[np.bool_], bright: NDArray[np.bool_]) -> NDArray:
    """Drop the specks that noise makes, and close gaps and holes."""
    thick = tuple(length for length in candidates.shape if length > 1)

    def share(image: NDArray) -> NDArray:
        return ndimage.uniform_filter(image.reshape(thick).astype(np.float32), 3)

    # Noise is never bright, so there a thin structure needs no majority.
    core = (share(candidates) > _MAJORITY) | (share(bright) > _MAJORITY / 2)
    near = ndimage.binary_dilation(core)
    tissue = np.pad(near & candidates.reshape(thick), 2, mode="edge")
    tissue = ndimage.binary_fill_holes(ndimage.binary_dilation(tissue, iterations=2))
    tissue = ndimage.binary_erosion(tissue, iterations=2)
    return tissue[(slice(2, -2),) * len(thick)].reshape(candidates.shape)
