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
from dipy_kronsc.odf.msmt.tissue_signal import MIN_SNR

_MIN_TISSUE = 0.5  # of the brain's typical weighted signal: half of a voxel counts
_MIN_FLUID = 1.2  # for the sum of the b0 and the weighted signal, each over the typical
_BRIGHT_QUANTILE = 0.7  # it lies in the brain's tissue, even in a loose mask
# Of a neighbourhood, so that a vessel is no hole and a speck no bridge.
_SLACK = 0.1
_BRIDGE_MM = 3.5  # bridges to the scalp and the eyes are thinner than twice this
_GYRUS_MM = 10.0  # gyri and the medulla end within this of the thick core
_SULCUS_MM = 6.0  # this closes the sulci
_MIN_WIDTH_MM = 50.0  # a newborn's brain is 80 mm wide, and a cord 15
_MIN_CORE_SHARE = 0.75  # of all thick, bright tissue; a rack of samples has less
_BIAS_ROUNDS = 2  # each core gives the next a better field


def find_brain(
    b0: NDArray,
    weighted: NDArray,
    sigma: NDArray,
    mask: NDArray[np.bool_],
    sides: NDArray,
) -> NDArray[np.bool_] | None:
    """Find which voxels of a head's mask are the brain's.

    Parameters
    ----------
    b0, weighted, sigma : ndarray, shape (V,)
        The b0, the mean weighted signal and the noise level in the voxels of `mask`.
    mask : ndarray of bool, shape (X, Y, Z)
    sides : ndarray, shape (3,)
        The voxel size in mm.

    Returns
    -------
    ndarray of bool, shape (V,), or None
        None if the mask holds no brain of a person's size.
    """
    mask = bounding_box(mask)
    places = np.argwhere(mask)
    signals = np.c_[b0, weighted]
    tissue = np.zeros_like(mask)
    fluid = np.zeros_like(mask)
    tissue[mask] = weighted > _MIN_TISSUE * np.quantile(weighted, _BRIGHT_QUANTILE)

    # The core is the largest piece that is left once thin bridges are cut.
    for bias_round in range(_BIAS_ROUNDS + 1):
        thick = mask & (_local_share(tissue | fluid, _BRIDGE_MM, sides) > 1 - _SLACK)
        core = _largest_piece(thick)
        rows = (core & tissue)[mask]
        if not rows.any():
            return None
        if bias_round < _BIAS_ROUNDS:
            field = fit_bias(signals[rows], places[rows], sides).inside(mask)
            relative = signals / field[:, None]
            relative /= np.median(relative[rows], axis=0)
            tissue[mask] = relative[:, 1] > _MIN_TISSUE
            fluid[mask] = relative.sum(axis=1) > _MIN_FLUID

    width = np.median(np.ptp(places[core[mask]], axis=0) * sides) + 2 * _BRIDGE_MM
    is_noise = np.median(b0[rows] - MIN_SNR * sigma[rows]) < 0  # as around a cord
    if is_noise or width < _MIN_WIDTH_MM or core.sum() < _MIN_CORE_SHARE * thick.sum():
        return None
    return _largest_piece(_grow_brain(core, tissue, fluid, sides) & mask)[mask]


def _grow_brain(
    core: NDArray[np.bool_],
    tissue: NDArray[np.bool_],
    fluid: NDArray[np.bool_],
    sides: NDArray,
) -> NDArray[np.bool_]:
    """Add to `core` the tissue near it, and the fluid within that; all (X, Y, Z)."""
    near = core | (_local_share(core, _GYRUS_MM, sides) > _SLACK / 2)
    tissue = _largest_piece(near & tissue)

    enclosed = _local_share(tissue, _SULCUS_MM, sides) > 2 * _SLACK
    # Slice by slice, the ventricles are holes even if the field of view cuts them open.
    for axis in range(3):
        in_plane = np.expand_dims(ndimage.generate_binary_structure(2, 1), axis)
        enclosed |= ndimage.binary_fill_holes(tissue, in_plane)
    brain = _largest_piece(tissue | (enclosed & fluid))

    without_specks = _local_share(brain, _BRIDGE_MM, sides) > 0.5
    with_vessels = _local_share(brain, _GYRUS_MM, sides) > 1 - 2 * _SLACK
    return ndimage.binary_fill_holes(without_specks | with_vessels)


def _local_share(voxels: NDArray[np.bool_], reach: float, sides: NDArray) -> NDArray:
    """Blur `voxels` so that a flat edge has `_SLACK` left at `reach` mm from it."""
    widths = reach / ndtri(1 - _SLACK) / sides
    return ndimage.gaussian_filter(voxels.astype(np.float32), widths, truncate=2.5)


def _largest_piece(voxels: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the largest connected piece of `voxels`."""
    pieces, count = ndimage.label(voxels)
    if count == 0:
        return voxels
    return pieces == np.bincount(pieces[voxels]).argmax()
