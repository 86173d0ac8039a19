"""Noise as scanners make it: uneven in space, and shared between neighbours.

Both are read from the noise components: the principal components across volumes that
hold the least signal. Differences between voxels would miss the noise that they share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.gradients import TENSOR_AXES
from dipy_kronsc.core.rows import BLOCK, box_coordinates, row_energies, some_rows
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.noise_level import least_sigma
from dipy_kronsc.denoise.rician import can_be_magnitudes, magnitude_variance
from dipy_kronsc.spatial import Haar, SpatialDictionary

# A guard: after nearest-neighbour upsampling a band has no noise, but needs a lam.
_LEAST_GAIN = 0.25
_PRIOR_SHARE = 1e-9  # of the energy; the atoms decide only what the voxels cannot
_LEAST_COVERAGE = 1e-3  # keeps a quotient finite where nothing was measured


class NoiseSubspace(NamedTuple):
    """The part of a scan that lies in its noise components.

    Attributes
    ----------
    components : ndarray, shape (V, K)
        The samples in the noise components.
    contrast : ndarray, shape (V,)
        The mean energy in the other components, but for the strongest.
    is_detail : bool
        Whether `components` hold only each voxel's difference from its coarse voxel.
    """

    components: NDArray
    contrast: NDArray
    is_detail: bool = False


def noise_subspace(signal: NDArray, grid: CoarseGrid, gamma: NDArray) -> NoiseSubspace:
    """Split a signal by its principal components across volumes.

    Parameters
    ----------
    signal : ndarray, shape (V, G)
    grid : CoarseGrid
    gamma : ndarray, shape (G, N_angular)
        Where the voxels are too few to show the components, these atoms decide.
    """
    n_samples = signal.shape[1]
    n_noise = int(n_samples * TUNING.noise_component_share)
    n_noise = min(max(n_noise, 1), TUNING.most_noise_components)
    # A tensor fills six components, so none is pure noise. But anisotropy changes
    # little from one voxel to the next, where noise is new in each.
    is_detail = n_samples <= TENSOR_AXES and grid.counts.mean() >= 2
    if is_detail:
        n_noise = max(n_samples // 2, 1)

    # Components are found on one colour of a checkerboard and measured on the other,
    # or they would be the ones in which the noise happens to be low.
    is_black = (grid.voxels // TUNING.checkerboard_side).sum(axis=0) % 2 == 0
    bases = np.hstack(
        [
            _outer_components(signal[some_rows(np.flatnonzero(colour))], gamma, n_noise)
            for colour in (~is_black, is_black)
        ]
    )
    components = np.empty((len(signal), n_noise), np.float32)
    contrast = np.empty(len(signal))

    def split(block: slice) -> None:
        if_black, if_white = np.hsplit(signal[block] @ bases, 2)
        parts = np.where(is_black[block, None], if_black, if_white)
        components[block] = parts[:, :-1]
        contrast[block] = row_energies(signal[block]) - row_energies(parts)

    map_blocks(split, len(signal), 2 * BLOCK)
    contrast = contrast.clip(0) / max(n_samples - n_noise - 1, 1)
    if is_detail:
        components -= grid.repeat(grid.mean(components))
    return NoiseSubspace(components, contrast, is_detail)


def _outer_components(signal: NDArray, gamma: NDArray, n_weakest: int) -> NDArray:
    """Return the weakest principal components of `signal`, (n, G), and the strongest.

    The result is (G, n_weakest + 1).
    """
    signal = signal.astype(float)
    scatter = signal.T @ signal
    modelled = gamma @ gamma.T
    prior_energy = _PRIOR_SHARE * scatter.trace() if signal.any() else 1
    scatter += prior_energy * modelled / modelled.trace()
    _, vectors = np.linalg.eigh(scatter)
    vectors = vectors[:, np.r_[:n_weakest, -1]]
    # Both colours then get one sign where they agree, for any order of the volumes.
    largest = vectors[abs(vectors).argmax(axis=0), np.arange(n_weakest + 1)]
    return (vectors * np.sign(largest)).astype(np.float32)


def estimate_noise_map(
    signal: NDArray,
    grid: CoarseGrid,
    subspace: NoiseSubspace,
    coverage: NDArray,
    noise_gain: float = 1.0,
) -> NDArray:
    """Estimate the standard deviation of the noise as a smooth map.

    In each coarse voxel, let e be the mean energy of a noise component, and c that of
    the other components. The variance v is refined in a few rounds::

        r = the variance of a Rician magnitude at this brightness, over v
        f = 1 + a max(c / (r v) - 1, 0)
        v = smooth(min(e / f, ceiling r v) / r)

    The factor f allows for the signal that leaks into the noise components, in step
    with a voxel's contrast. The ceiling keeps a spike out.

    Parameters
    ----------
    signal : ndarray, shape (V, G)
    grid : CoarseGrid
    subspace : NoiseSubspace
        That of `signal`.
    coverage : ndarray, shape (V,)
        The share of each voxel's samples that was measured.
    noise_gain : float, optional
        The noise over that of the floor, which a resampling does not lower.

    Returns
    -------
    ndarray of float32, shape (V,)
    """
    n_samples = signal.shape[1]
    n_noise = subspace.components.shape[1]
    coverage = grid.mean(coverage)
    if subspace.is_detail:  # each coarse voxel's mean has taken some of its noise
        coverage = coverage * (1 - 1 / grid.counts)
    coverage = np.maximum(coverage, _LEAST_COVERAGE)
    energy = grid.mean(row_energies(subspace.components)) / (n_noise * coverage)
    contrast = grid.mean(subspace.contrast)
    means = _typical_volumes(noise_gain * grid.mean(signal))
    has_floor = can_be_magnitudes(signal)
    least = least_sigma(some_rows(signal)) ** 2
    ceiling = 1 + TUNING.spike_ceiling / np.sqrt(n_noise * grid.counts)

    # With few noise components, the typical voxel may already leak.
    is_short = n_samples < 2 * TENSOR_AXES
    plain_share = TUNING.isotropic_share if is_short else 0.5
    is_scarce = n_samples <= TENSOR_AXES + 1
    start = np.quantile(energy, plain_share if is_scarce else 0.5)
    variance = np.full(len(energy), max(start, least))
    rician_share = np.ones(len(energy))
    for _ in range(TUNING.noise_map_rounds):
        if has_floor:
            brightness = means / np.sqrt(variance)[:, None]
            rician_share = magnitude_variance(brightness).mean(axis=1)
        expected = rician_share * variance
        excess = np.maximum(contrast / expected - 1, 0)
        inflation = 1 + _leak(energy / expected, excess, plain_share) * excess
        measured = np.minimum(energy / inflation, ceiling * expected) / rician_share
        # With so few components much leaks, and only isotropic tissue can be trusted.
        doubt = 1 + excess if is_scarce else inflation
        weights = (coverage / doubt) ** 2
        variance = grid.smooth(measured, TUNING.noise_smoothing, weights).clip(least)
    return grid.upsample(np.sqrt(variance)).astype(np.float32)


def _typical_volumes(means: NDArray) -> NDArray:
    """Return a few columns of `means`, (n, G), from dark to bright."""
    count = TUNING.brightness_samples
    ranks = (np.arange(count) + 0.5) / count * means.shape[1]
    by_brightness = np.argsort(means.sum(axis=0, dtype=float))
    return means[:, by_brightness[ranks.astype(int)]]


def _leak(energy: NDArray, excess: NDArray, plain_share: float) -> float:
    """Return the slope a in ``energy = base * (1 + a * excess)``; both are (n,).

    The line goes through the medians of the coarse voxels with the least and with the
    most excess contrast. The first are at least `plain_share` of all, and at most half.
    """
    fewest, most = np.quantile(excess, [plain_share, 0.5])
    is_plain = excess <= np.clip(1, fewest, most)
    is_leaking = excess >= np.quantile(excess, 1 - TUNING.leaking_share)
    low = np.median(energy[is_plain])
    high = np.median(energy[is_leaking])
    span = low * np.median(excess[is_leaking]) - high * np.median(excess[is_plain])
    if span <= low:  # the contrast varies too little to show a slope
        return 0.0
    return float(max(high - low, 0) / span)


def band_gains(
    subspace: NoiseSubspace, sigma: NDArray, spatial: Sequence[SpatialDictionary]
) -> list[NDArray]:
    """Return each atom's noise over that of uncorrelated noise, (N,) for each shift.

    Noise that neighbours share is weak in fine bands and strong in coarse ones.
    Shuffling the voxels shows what each band would hold without that.
    """
    if subspace.is_detail:  # which shows nothing of the coarser bands
        return [np.ones(dictionary.shape[1]) for dictionary in spatial]
    some = subspace.components[:, : TUNING.band_components]
    noise = (some / sigma[:, None]).astype(np.float32)
    shuffled = noise.take(np.random.default_rng(0).permutation(len(noise)), axis=0)
    bands = map_items(_bands, spatial)
    both = spatial[0].analysis(np.hstack([noise, shuffled]))
    shared, apart = map(row_energies, np.hsplit(both, 2))
    gains = np.ones(max(band.max() for band in bands) + 1)
    for band in np.flatnonzero(np.bincount(bands[0]) >= TUNING.fewest_in_band):
        members = some_rows(np.flatnonzero(bands[0] == band))
        reference = np.median(apart[members])
        if reference > 0:
            gains[band] = np.sqrt(np.median(shared[members]) / reference)
    return [np.maximum(gains, _LEAST_GAIN)[band] for band in bands]


def _bands(spatial: SpatialDictionary) -> NDArray[np.intp]:
    """Number the atoms by their level and, for Haar, the axes along which they vary."""
    levels = spatial.scales.astype(np.intp)
    if not isinstance(spatial, Haar):
        return levels
    # Haar works in place, so an atom's row is a voxel at that corner of its cell.
    places = box_coordinates(spatial.mask) + np.c_[list(spatial.offset)]
    sides = (places >> levels) & 1
    corners = np.ravel_multi_index(tuple(sides), (2,) * len(sides))
    return (levels << len(sides)) + corners
