"""The brain, within a generous mask of the head: all that the skull encloses.

Once the coil's field is out, healthy tissue is evenly bright in the mean weighted
image, and fluid is bright in the b0. Bone and scalp are dim in both, and fat hardly
decays. The eyes are fluid too, but have no such tissue around them. A lesion may look
like any of these, and is known by its place alone.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import ndtri

from dipy_kronsc.core.enclosure import (
    AT_CUT,
    embraced,
    even_dents,
    largest_piece,
    strictness_near_cuts,
)
from dipy_kronsc.core.rows import bounding_box
from dipy_kronsc.odf.msmt.tissue_signal import MIN_SNR, TINY, decay_of

_MIN_TISSUE = 0.5  # of the brain's typical weighted signal: half of a voxel counts
_MIN_FLUID = 1.2  # for the sum of the b0 and the weighted signal, each over the typical
_BRIGHT_SHARE = 0.6  # of all signal; so much ends in the brain's tissue, even amid air
_FAT_DECAY = 0.25  # of the usual decay; even an abscess keeps more
_DECAY_RANGE = 0.35  # about the usual decay; only such tissue shows the coil's field
_FIELD_MM = 50.0  # the side of the cube in which it does
_FIELD_ROUNDS = 2  # each core gives the next a better field
_FEW = 1e-3  # of that cube; with less tissue in it, the field is the typical one
# Of a neighbourhood, so that a vessel is no hole and a speck no bridge.
_SLACK = 0.1
_CORNER = 1 / 3  # of a neighbourhood; a spike has less
_BRIDGE_MM = 3.5  # bridges to the scalp and the eyes are thinner than twice this
_GYRUS_MM = 10.0  # gyri and the medulla end within this of the thick core
_SULCUS_MM = 6.0  # this closes the sulci
_MIN_WIDTH_MM = 50.0  # a newborn's brain is 80 mm wide, and a cord 15
_MIN_CORE_SHARE = 0.75  # of all thick, bright tissue; a rack of samples has less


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
    images = np.zeros((2, *mask.shape), np.float32)
    images[:, mask] = np.maximum([b0, weighted], TINY)
    values = images[1, mask]
    typical = np.quantile(values, _BRIGHT_SHARE, weights=values, method="inverted_cdf")
    tissue = mask & (images[1] > _MIN_TISSUE * typical)
    decay = decay_of(*images)
    usual = np.median(decay[tissue])
    images[:, decay < _FAT_DECAY * usual] = 0  # fat may be shifted onto the skull
    is_usual = abs(decay - usual) <= _DECAY_RANGE * usual

    # The core is the largest piece that is left once thin bridges are cut.
    wet = tissue
    for field_round in range(_FIELD_ROUNDS + 1):
        thick = mask & (_local_share(wet, _BRIDGE_MM, sides) > 1 - _SLACK)
        core = largest_piece(thick)
        healthy = core & tissue & is_usual
        if not healthy.any():
            return None
        if field_round < _FIELD_ROUNDS:
            relative = images / _field(images[1], healthy, sides)
            relative[0] /= np.median(relative[0, healthy])
            tissue = relative[1] > _MIN_TISSUE
            wet = tissue | (relative.sum(axis=0) > _MIN_FLUID)

    strictness = strictness_near_cuts(core)
    is_cut = strictness == AT_CUT
    width = np.median(np.ptp(np.argwhere(core), axis=0) * sides) + 2 * _BRIDGE_MM
    is_noise = np.median((b0 - MIN_SNR * sigma)[healthy[mask]]) < 0  # as around a cord
    is_rack = core.sum() < _MIN_CORE_SHARE * thick.sum() and not is_cut.any()
    if is_noise or is_rack or width < _MIN_WIDTH_MM:
        return None
    # In a slab, lobes are pieces of their own that are joined out of view.
    core |= is_cut & (_local_share(tissue, _BRIDGE_MM, sides) > _CORNER)

    brain = _grow_brain(core, relative, strictness, sides)
    # What decays unusually is judged again, so that no lesion is taken only in part.
    brain |= embraced(brain & is_usual, relative[0])
    hollow = _local_share(brain, _GYRUS_MM, sides) > 0.5
    brain |= even_dents(hollow, brain, relative[0])
    majority = np.where(brain, _CORNER, 0.5)
    # At a cut the border is in doubt by a voxel, so there this also widens the brain.
    brain = _local_share(brain, _BRIDGE_MM, sides) > strictness**2 * majority
    brain |= _local_share(brain, _GYRUS_MM, sides) > strictness * (1 - 2 * _SLACK)
    return _pieces_with(core, ndimage.binary_fill_holes(brain) & mask)[mask]


def _field(image: NDArray, healthy: NDArray[np.bool_], sides: NDArray) -> NDArray:
    """Return the mean of `image` in the `healthy` tissue near each voxel; (X, Y, Z).

    Unlike a polynomial, it stays sensible beside a slab's largest piece.
    """
    size = 2 * np.round(_FIELD_MM / 2 / sides).astype(int) + 1
    total = ndimage.uniform_filter(image * healthy, size)
    count = ndimage.uniform_filter(healthy.astype(np.float32), size)
    return (total + _FEW * np.median(image[healthy])) / (count + _FEW)


def _grow_brain(
    core: NDArray[np.bool_], relative: NDArray, strictness: NDArray, sides: NDArray
) -> NDArray[np.bool_]:
    """Add to `core` the tissue near it, and the fluid within that.

    Parameters
    ----------
    core : ndarray of bool, shape (X, Y, Z)
    relative : ndarray, shape (2, X, Y, Z)
        The b0 and the weighted signal, over those of healthy tissue.
    strictness : ndarray, shape (X, Y, Z)
        The factor on each threshold.
    sides : ndarray, shape (3,)
    """
    near = core | (_local_share(core, _GYRUS_MM, sides) > _SLACK / 2)
    tissue = _pieces_with(core, near & (relative[1] > strictness * _MIN_TISSUE))
    fluid = relative.sum(axis=0) > _MIN_FLUID
    fluid &= _local_share(tissue, _SULCUS_MM, sides) > strictness * 2 * _SLACK
    return _pieces_with(core, tissue | fluid)


def _local_share(voxels: NDArray[np.bool_], reach: float, sides: NDArray) -> NDArray:
    """Blur `voxels` so that a flat edge has `_SLACK` left at `reach` mm from it."""
    widths = reach / ndtri(1 - _SLACK) / sides
    return ndimage.gaussian_filter(voxels.astype(np.float32), widths, truncate=2.5)


def _pieces_with(
    core: NDArray[np.bool_], voxels: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return the connected pieces of `voxels` that hold some of `core`."""
    pieces = ndimage.label(voxels)[0]
    return voxels & np.isin(pieces, pieces[core])
