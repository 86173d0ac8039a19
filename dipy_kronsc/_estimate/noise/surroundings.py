"""The noise of a small region, from the tissue around it.

A nerve or a patch of white matter has no isotropic voxels, so its anisotropy cannot be
told from noise. A region that is no larger than the map's smoothing cannot show that.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._estimate.noise.noise_map import estimate_noise_map, noise_subspace
from dipy_kronsc._estimate.samples.coarse_grid import CoarseGrid
from dipy_kronsc._estimate.samples.voxel_order import VoxelOrder
from dipy_kronsc._utils.checks import finite
from dipy_kronsc.angular import AngularDictionary

_SMALL, _REACH = 4000, 8  # voxels
_LEAST_DECAY = 1.2  # the b0 over the mean weighted signal; air and padding have 1


def noise_around(
    volume: NDArray,
    mask: NDArray[np.bool_],
    weights: NDArray | None,
    angular: AngularDictionary,
    order: VoxelOrder,
) -> NDArray | None:
    """Return the noise in `mask`, (V,) in `order`, as the tissue around it shows it.

    It is None unless the mask is small, and there is more such tissue than it holds.
    """
    if mask.sum() > _SMALL:
        return None
    is_b0, near = angular.gtab.b0s_mask, ndimage.maximum_filter(mask, 2 * _REACH + 1)
    with np.errstate(all="ignore"):
        values = volume[near].astype(np.float32)
        signal = values[:, ~is_b0]
        is_tissue = values[:, is_b0].mean(axis=1) > _LEAST_DECAY * signal.mean(axis=1)
        is_tissue &= np.isfinite(values.sum(axis=1)) & signal.all(axis=1)
    if weights is not None:
        is_tissue &= (weights[near] > 0).all(axis=1)
    if np.sum(is_tissue & ~mask[near]) < 2 * mask.sum():
        return None
    is_tissue |= mask[near]
    near[near] = is_tissue
    rows, grid = order.rows(near), CoarseGrid(np.ascontiguousarray(order.coded(near)))
    signal = finite(signal[is_tissue][rows])
    subspace = noise_subspace(signal, grid, angular.matrix)
    sigma = estimate_noise_map(signal, grid, subspace, np.ones(len(signal)))
    return sigma[mask[near][rows]]
