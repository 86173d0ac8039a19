"""The brain, within a generous mask of the head.

Once the bias field is out, the brain's tissue is evenly bright in the mean weighted
image, and its fluid is bright in the b0. Bone and scalp are dim in both. The eyes are
fluid too, but have no such tissue around them.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import ndtri

from dipy_kronsc.core.rows import bounding_box
from dipy_kronsc.odf.msmt.bias import fit_bias
from dipy_kronsc.odf.msmt.tissue_signal import LEAST_SNR

# Over the brain's typical weighted signal and b0. Half of a voxel counts.
_TISSUE, _FLUID = 0.5, 1.2
_BRIGHT = 0.7  # a quantile that lies in the brain's tissue, even in a loose mask
_SURE = 0.9  # of a neighbourhood, so that a vessel is no hole and a speck no bridge
# In mm. Bridges to the scalp and the eyes are thinner than twice the first. Gyri and
# the medulla end within the second of what that leaves. The third closes the sulci.
_BRIDGE, _GYRUS, _SULCUS = 3.5, 10.0, 6.0
# A newborn's brain is 80 mm wide, and a cord 15.
_LEAST_WIDTH = 50.0
_ONE_PIECE = 0.75  # of all thick, bright tissue; a rack of samples has less


def find_brain(
    b0: NDArray,
    weighted: NDArray,
    sigma: NDArray,
    mask: NDArray[np.bool_],
    sides: NDArray,
) -> NDArray[np.bool_] | None:
    """Return which voxels of `mask` are the brain's, (V,); None if there is none.

    `b0`, the mean `weighted` signal and the noise `sigma` are (V,). A voxel has those
    `sides` in mm.
    """
    mask = bounding_box(mask)

    def image(values: NDArray) -> NDArray[np.bool_]:
        grid = np.zeros(mask.shape, bool)
        grid[mask] = values
        return grid

    def share(grid: NDArray, reach: float) -> NDArray:
        """Blur so that a flat edge has 1 - `_SURE` left at `reach` mm."""
        widths = reach / ndtri(_SURE) / sides
        return ndimage.gaussian_filter(grid.astype("f4"), widths, truncate=2.5)

    level = np.quantile(weighted, _BRIGHT)
    is_tissue, is_fluid = weighted > _TISSUE * level, np.zeros(len(b0), bool)
    signals, places = np.c_[b0, weighted], np.argwhere(mask)
    for is_flat in (False, False, True):  # each core gives the next a better field
        thick = (share(image(is_tissue | is_fluid), _BRIDGE) > _SURE) & mask
        core = _largest(thick)
        if not (rows := core[mask] & is_tissue).any():
            return None
        if not is_flat:
            field = fit_bias(signals[rows], places[rows], sides).inside(mask)
            flat = signals / field[:, None]
            flat /= np.median(flat[rows], axis=0)
            is_tissue, is_fluid = flat[:, 1] > _TISSUE, flat.sum(axis=1) > _FLUID
    width = np.sort(np.ptp(places[core[mask]], axis=0) * sides)[1] + 2 * _BRIDGE
    is_noise = np.median(b0[rows] - LEAST_SNR * sigma[rows]) < 0  # as around a cord
    if is_noise or width < _LEAST_WIDTH or core.sum() < _ONE_PIECE * thick.sum():
        return None
    near = core | (share(core, _GYRUS) > (1 - _SURE) / 2)
    tissue = _largest(near & image(is_tissue))
    around = share(tissue, _SULCUS) > 2 * (1 - _SURE)
    for axis in range(3):  # the ventricles, even if the field of view cuts them open
        around |= _enclosed(tissue, axis)
    brain = _largest(tissue | (around & image(is_fluid)))
    # Specks go, and the dark sinuses and vessels within it are filled.
    brain = (share(brain, _BRIDGE) > 0.5) | (share(brain, _GYRUS) > 1 - 2 * (1 - _SURE))
    return _largest(_enclosed(brain) & mask)[mask]


def _largest(voxels: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the largest piece."""
    pieces, count = ndimage.label(voxels)
    return pieces == np.bincount(pieces[voxels]).argmax() if count else voxels


def _enclosed(voxels: NDArray[np.bool_], axis: int | None = None) -> NDArray[np.bool_]:
    """Fill the holes, or those of each slice along `axis`. SciPy's way is slower."""
    links = ndimage.generate_binary_structure(3, 1)
    if axis is not None:
        np.moveaxis(links, axis, 0)[::2] = False
    pieces = ndimage.label(~np.pad(voxels, 1), links)[0]
    is_open = np.zeros(pieces.max() + 1, bool)
    is_open[pieces[:, 0, 0]] = is_open[pieces[0, :, 0]] = is_open[pieces[0, 0]] = True
    return ~is_open[pieces[1:-1, 1:-1, 1:-1]]
