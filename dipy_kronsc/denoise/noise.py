"""The noise stage: the level under each spatial atom, which sets every threshold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.axes import VoxelOrder
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.rows import row_energies
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.noise_level import estimate_sigma
from dipy_kronsc.denoise.noise_map import band_gains, estimate_noise_map, noise_subspace
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.spatial import Haar, SpatialDictionary

_SMALL_MASK = 4000  # voxels; about as large as the map's smoothing
_REACH = 8  # voxels around a small mask, within which the noise is about the same
_LEAST_DECAY = 1.2  # the b0 over the mean weighted signal; air and padding have 1


@dataclass(frozen=True)
class Noise:
    """The noise of one scan.

    Attributes
    ----------
    sigma : ndarray, shape (V,)
        Its level in each voxel.
    typical : float
        The median of `sigma`.
    on_atoms : float
        The typical level under a typical spatial atom.
    ratios : list of ndarray, shape (N_spatial,)
        For each shift, the level under each atom over the typical one.
    """

    sigma: NDArray
    typical: float
    on_atoms: float
    ratios: list[NDArray]


def given_sigma(
    given: float | NDArray | None, mask: NDArray[np.bool_]
) -> float | NDArray | None:
    """Return the user's noise level, with a map cut to the usable voxels."""
    if not isinstance(given, np.ndarray):
        return given
    if given.squeeze().shape != mask.squeeze().shape:
        raise ValueError(
            f"The sigma map has shape {given.shape}, but the data's grid is "
            f"{mask.shape}. Give one value per voxel, or a single number."
        )
    sigma = given.reshape(mask.shape)[mask]
    is_valid = np.isfinite(sigma) & (sigma > 0)
    n_invalid = np.sum(~is_valid)
    if n_invalid:
        raise ValueError(
            f"The sigma map is zero, negative or not finite in {n_invalid} masked "
            "voxels. Fill those in, or take them out of the mask."
        )
    return sigma


def measure_noise(
    signal: Signal,
    given: float | NDArray | None,
    grid: CoarseGrid,
    spatial: Sequence[SpatialDictionary],
    gamma: NDArray,
    *,
    as_map: bool,
    around: NDArray | None = None,
    noise_gain: float = 1.0,
) -> Noise:
    """Return the noise of a signal, at the level that is given or else as measured.

    Parameters
    ----------
    signal : Signal
    given : float, ndarray of shape (V,), or None
        The user's noise level.
    grid : CoarseGrid
    spatial : sequence of SpatialDictionary
        Psi of each shift.
    gamma : ndarray, shape (G, N_angular)
    as_map : bool
        Let the level vary in space, and count the correlation of neighbours too.
    around : ndarray of shape (V,), optional
        The result of `noise_around`. It replaces a measured level that is clearly
        higher.
    noise_gain : float, optional
        The noise over that of the floor.
    """
    images = signal.images
    sigma = given
    coverage = np.ones(len(signal.images))
    if signal.coverage is not None:
        _, kept, coverage = signal.coverage
        images = images.compress(kept, axis=1)
        gamma = gamma[kept]
    if not as_map:
        if sigma is None:
            typical_coverage = np.median(coverage[coverage > 0])
            sigma = estimate_sigma(images, grid.mask, gamma) / np.sqrt(typical_coverage)
        return noise_on_atoms(np.broadcast_to(sigma, len(images)), spatial)
    subspace = noise_subspace(images, grid, gamma)
    if sigma is None:
        sigma = estimate_noise_map(images, grid, subspace, coverage, noise_gain)
        if around is not None and np.median(sigma / around) > TUNING.clearly_higher:
            return noise_on_atoms(around, spatial, is_smooth=True)
    levels = np.broadcast_to(sigma, len(images))
    noise = noise_on_atoms(levels, spatial, is_smooth=given is None)
    gains = band_gains(subspace, noise.sigma, spatial)
    ratios = [ratio * gain for ratio, gain in zip(noise.ratios, gains, strict=True)]
    return replace(noise, ratios=ratios)


def noise_on_atoms(
    sigma: NDArray, spatial: Sequence[SpatialDictionary], *, is_smooth: bool = False
) -> Noise:
    """Return the `Noise` of voxels that share none, at the level `sigma`, (V,).

    `is_smooth` says that the level hardly changes under one atom.
    """
    typical = float(np.median(sigma))

    def ratios(dictionary: SpatialDictionary) -> NDArray:
        if not np.ptp(sigma):
            return np.broadcast_to(1.0, dictionary.shape[1])
        if is_smooth and isinstance(dictionary, Haar):  # atom j covers voxel j
            return sigma.astype(float) / typical
        return _atom_noise(sigma, dictionary) / typical

    on_atoms = typical * _typical_atom_norm(spatial[0])
    return Noise(sigma, typical, on_atoms, [ratios(d) for d in spatial])


def _typical_atom_norm(spatial: SpatialDictionary) -> float:
    """Return the factor by which the atoms that matter scale white noise."""
    if spatial.orthonormal:
        return 1.0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, spatial.shape[0], 8))
    # Two independent estimates of each atom's energy make their product unbiased.
    first, second = (row_energies(spatial.analysis(probes)) / 8 for probes in signs)
    if not first.any():
        return 1.0
    return float(np.sqrt(first @ second / first.sum()))


def _atom_noise(sigma: NDArray, spatial: SpatialDictionary) -> NDArray:
    """Return the noise level under each spatial atom, (N,), from a map, (V,).

    It is the root mean square of the map, weighted by the atom's energy. Random
    signs estimate that for any dictionary, and exactly where the map is flat.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(sigma), 16))
    reference = row_energies(spatial.analysis(signs))
    weighted = row_energies(spatial.analysis(signs * sigma[:, None]))
    reached = reference > 1e-12 * reference.max()
    ratio = np.divide(weighted, reference, out=np.zeros_like(weighted), where=reached)
    return np.where(reached, np.sqrt(ratio), np.median(sigma))


def voxels_to_read(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return `mask`, and if it is small also what `noise_around` reads around it."""
    if mask.sum() > _SMALL_MASK:
        return mask
    return ndimage.maximum_filter(mask, 2 * _REACH + 1)


def noise_around(
    volume: NDArray,
    mask: NDArray[np.bool_],
    weights: NDArray | None,
    angular: AngularDictionary,
    order: VoxelOrder,
) -> NDArray | None:
    """Estimate the noise in a small mask from the tissue around it.

    A nerve or a patch of white matter has no isotropic voxels, so its anisotropy cannot
    be told from noise.

    Parameters
    ----------
    volume : ndarray, shape (..., N)
    mask : ndarray of bool, shape (...)
    weights : ndarray of the shape of `volume`, or None
    angular : AngularDictionary
    order : VoxelOrder

    Returns
    -------
    ndarray of shape (V,), or None
        The level in the voxels of `mask`, in `order`. It is None unless the mask is
        small, and has twice its size in tissue around it.
    """
    near = voxels_to_read(mask)
    if near is mask:
        return None
    is_b0 = angular.gtab.b0s_mask
    with np.errstate(all="ignore"):
        values = volume[near].astype(np.float32)
        signal = values[:, ~is_b0]
        is_tissue = values[:, is_b0].mean(axis=1) > _LEAST_DECAY * signal.mean(axis=1)
        is_tissue &= np.isfinite(values.sum(axis=1)) & signal.all(axis=1)
    if weights is not None:
        is_tissue &= (weights[near] > 0).all(axis=1)
    if np.sum(is_tissue & ~mask[near]) < 2 * mask.sum():
        return None

    is_used = is_tissue | mask[near]
    region = near.copy()
    region[near] = is_used
    rows = order.rows(region)
    grid = CoarseGrid(np.ascontiguousarray(order.coded(region)))
    signal = finite(signal[is_used][rows])
    subspace = noise_subspace(signal, grid, angular.matrix)
    sigma = estimate_noise_map(signal, grid, subspace, np.ones(len(signal)))
    return sigma[mask[region][rows]]
