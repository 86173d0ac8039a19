"""A generous mask of the tissue, for a scan that comes without one."""

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.segment.threshold import otsu
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.enclosure import embraced, strictness_near_cuts
from dipy_kronsc.core.samples import is_usable

# Air is far darker than this share of tissue; a crop without air is not.
_DARKEST_TISSUE = 0.4
# Tissue loses signal under diffusion weighting, however dim it is. Noise does not.
_MIN_DECAY = 1.4
# Ghosts decay too, but stay below this share of the bright tissue's b0.
_BRIGHTEST_GHOST = 0.05
_MAJORITY = 0.6  # of a voxel's neighbourhood
_SLICES_AT_ONCE = 8  # whose sum stays in the cache
_GAP = 2  # voxels; gaps of twice this width are closed


def compute_mask(
    data: NDArray, gtab: GradientTable, weights: NDArray | None = None
) -> NDArray[np.bool_]:
    """Find the voxels that are bright, whose signal decays, or that the brain embraces.

    Parameters
    ----------
    data : ndarray, shape (X, Y, Z, N)
    gtab : GradientTable
    weights : ndarray, shape (X, Y, Z, N), optional
        Samples of weight 0 are left out.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
        All usable voxels, if the image shows no air.
    """
    b0 = average_volumes(data, weights, gtab.b0s_mask)
    if gtab.b0s_mask.all():
        weighted = _with_fluid_dimmed(b0)
    else:
        weighted = average_volumes(data, weights, ~gtab.b0s_mask)
    usable = is_usable(weighted[..., None], b0[..., None])
    if not usable.any():
        raise ValueError(
            "The image has no voxel with a finite, positive b0 and some weighted "
            "signal. Check the file."
        )
    b0[~usable] = 0
    weighted[~usable] = 0
    if np.ptp(weighted) == 0:
        return usable

    # In the weighted image, fluid does not outshine tissue.
    clipped = np.minimum(weighted, np.percentile(weighted[usable], 99.9))
    bright = clipped > otsu(clipped) if np.ptp(clipped) > 0 else usable
    typical_b0 = np.median(b0[bright])
    decays = (b0 > _MIN_DECAY * weighted) & (b0 > _BRIGHTEST_GHOST * typical_b0)

    # A bias field dims the surroundings too, whereas the scalp has the brain beside it.
    smooth = ndimage.uniform_filter(weighted, 3)
    brightest_nearby = ndimage.maximum_filter(smooth, np.array(b0.shape) // 6 + 1)
    brightest_nearby = np.minimum(brightest_nearby, np.median(weighted[bright]))
    darkest = _DARKEST_TISSUE * strictness_near_cuts(bright) * brightest_nearby
    stands_out = (weighted > darkest) | (b0 > typical_b0 / 2)

    tissue = bright | (decays & stands_out)
    # Dim lobes count as brain too, but not the scalp, which is thin.
    tissue |= embraced(ndimage.minimum_filter(tissue, 3) | bright, b0)
    tissue = _tidy(tissue, bright) & usable
    if not tissue.any() or np.array_equal(tissue, usable):
        return usable
    has_air = np.median(b0[usable & ~tissue]) < _DARKEST_TISSUE * typical_b0
    return tissue if has_air else usable


def _with_fluid_dimmed(b0: NDArray) -> NDArray:
    """Return `b0` clipped at half of its bright part, in place of a weighted image."""
    finite = b0[np.isfinite(b0)]
    if len(np.unique(finite)) <= 1:
        return b0.copy()
    return np.minimum(b0, finite[finite > otsu(finite)].mean() / 2)


def average_volumes(
    data: NDArray, weights: NDArray | None, volumes: NDArray[np.bool_]
) -> NDArray:
    """Return the mean, (X, Y, Z), of some `volumes`, (N,), of `data`, (X, Y, Z, N).

    Complex samples count by their magnitude. Those whose `weights` are 0 may hold
    anything, and are left out.
    """
    total, count = np.zeros((2, *data.shape[:3]), np.float32, order="F")
    if weights is not None:
        weights = np.broadcast_to(weights, data.shape)

    def add_slab(slices: slice) -> None:
        for volume in np.flatnonzero(volumes):
            values = data[:, :, slices, volume]
            if np.iscomplexobj(values):
                values = abs(values)
            if weights is None:
                total[..., slices] += values
            else:
                is_used = weights[:, :, slices, volume] > 0
                total[..., slices] += np.where(is_used, values, 0)
                count[..., slices] += is_used

    with np.errstate(invalid="ignore", over="ignore"):
        map_blocks(add_slab, data.shape[2], _SLICES_AT_ONCE)
        return total / (np.float32(volumes.sum()) if weights is None else count)


def _tidy(candidates: NDArray[np.bool_], bright: NDArray[np.bool_]) -> NDArray:
    """Drop from `candidates` the specks that noise makes, and close gaps and holes."""
    shape = candidates.shape
    # A single slice is a 2D image, whose holes can be filled.
    candidates = candidates.squeeze()
    candidate_share = ndimage.uniform_filter(candidates.astype(np.float32), 3)
    bright_share = ndimage.uniform_filter(bright.squeeze().astype(np.float32), 3)
    # Noise is never bright, so there a thin structure needs no majority.
    core = (candidate_share > _MAJORITY) | (bright_share > _MAJORITY / 2)
    tissue = candidates & ndimage.binary_dilation(core)

    tissue = np.pad(tissue, _GAP, mode="edge")
    tissue = ndimage.binary_dilation(tissue, iterations=_GAP)
    tissue = ndimage.binary_fill_holes(tissue)
    tissue = ndimage.binary_erosion(tissue, iterations=_GAP)
    return tissue[(slice(_GAP, -_GAP),) * tissue.ndim].reshape(shape)
