"""The b0 volumes, denoised; the sparse code holds only their mean."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.damage.b0s import b0_levels, b0_weights
from dipy_kronsc.core.damage.missing import fill_voxels
from dipy_kronsc.core.rows import some_rows
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.wiener import local_wiener
from dipy_kronsc.spatial import Haar
from dipy_kronsc.spatial.choice import shift_offsets

_SHIFTS = 4  # of the pilot: enough to hide the blocks of Haar atoms


def denoised_b0s(
    mask: NDArray[np.bool_], b0s: NDArray, sigma: NDArray, weights: NDArray
) -> NDArray[np.float32]:
    """Denoise each b0 volume, keeping its own level and what only it shows.

    Parameters
    ----------
    mask : ndarray of bool
        That of the fit.
    b0s, weights : ndarray, shape (V, n_b0)
        With the weights as the fit took them.
    sigma : ndarray, shape (V,)

    Returns
    -------
    ndarray, shape (V, n_b0)
    """
    references = np.where(weights > 0, b0s, 0).astype(np.float32)
    weights = b0_weights(references, mask, weights)
    if weights.min() < 1:
        references += _fill_from_others(references, weights, mask)

    # The strongest component is the common image; the others are mostly noise.
    some = some_rows(references).astype(float)
    _, rotation = np.linalg.eigh(some.T @ some)
    rotation = rotation.astype(np.float32)
    components = references @ rotation
    pilot = np.zeros_like(references)
    for offset in shift_offsets(mask, _SHIFTS):
        haar = Haar(mask, offset=offset)
        coef = haar.analysis(components)
        coef[abs(coef) < TUNING.pilot_threshold * sigma[:, None]] = 0
        pilot += haar.synthesis(coef) / _SHIFTS
    return local_wiener(components, pilot, sigma, mask) @ rotation.T


def _fill_from_others(
    references: NDArray, weights: NDArray, mask: NDArray[np.bool_]
) -> NDArray:
    """Return what moves each b0 sample, (V, n_b0), to its estimate as its weight falls.

    That estimate is the image that all b0s share, at the level of its own volume.
    """
    levels = b0_levels(references, weights)
    is_measured = weights.any(axis=0)
    levels[~is_measured] = levels[is_measured].mean()
    evidence = weights @ levels**2
    common = (weights * references) @ levels / np.where(evidence > 0, evidence, 1)
    common = fill_voxels(common[:, None], evidence > 0, mask)
    return (1 - weights / weights.max()) * (common * levels - references)
