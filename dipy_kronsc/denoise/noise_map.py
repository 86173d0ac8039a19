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
from dipy_kronsc.core.rows import box_coordinates, row_energies, some_rows
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.noise_level import least_sigma
from dipy_kronsc.denoise.rician import can_be_magnitudes, magnitude_variance
from dipy_kronsc.spatial import Haar, SpatialDictionary

# A guard: after nearest-neighbour upsampling a band has no noise, but needs a lam.
_LEAST_GAIN = 0.25
_TENSOR_COMPONENTS = 6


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
    """Split `signal`, (V, G), by its principal components across volumes."""
    n_samples = signal.shape[1]
    n_noise = int(n_samples * TUNING.noise_component_share)
    n_noise = min(max(n_noise, 1), TUNING.most_noise_components)
    # A tensor fills six components, so none is pure noise. But anisotropy changes
    # little from one voxel to the next, where noise is new in each.
    is_detail = n_samples <= _TENSOR_COMPONENTS and grid.counts.mean() >= 2
    if is_detail:
        n_noise = max(n_samples // 2, 1)
    # Components are found on one colour of a checkerboard and measured on the other,
    # or they would be the ones in which the noise happens to be low.
    black = (grid.voxels // TUNING.checkerboard_side).sum(axis=0) % 2 == 0
    modelled, bases = gamma @ gamma.T, []
    for others in (~black, black):
        pattern = signal[some_rows(np.flatnonzero(others))].astype(float)
        scatter = pattern.T @ pattern
        # Where voxels are too few to tell, the angular dictionary decides.
        scatter += (1e-9 * scatter.trace() or 1) * modelled / modelled.trace()
        vectors = np.linalg.eigh(scatter)[1][:, np.r_[:n_noise, -1]]
        # With one sign for both colours, where they agree, and any order of volumes.
        largest = vectors[abs(vectors).argmax(axis=0), np.arange(n_noise + 1)]
        bases.append((vectors * np.sign(largest)).astype(np.float32))
    components = np.empty((len(signal), n_noise), np.float32)
    contrast, side_by_side = np.empty(len(signal)), np.hstack(bases)

    def split(block: slice) -> None:
        if_black, if_white = np.hsplit(signal[block] @ side_by_side, 2)
        parts = np.where(black[block, None], if_black, if_white)
        components[block] = parts[:, :-1]
        contrast[block] = row_energies(signal[block]) - row_energies(parts)

    map_blocks(split, len(signal), 8192)
    contrast = contrast.clip(0) / max(n_samples - n_noise - 1, 1)
    if is_detail:
        components -= grid.repeat(grid.mean(components))
    return NoiseSubspace(components, contrast, is_detail)


def estimate_noise_map(
    signal: NDArray,
    grid: CoarseGrid,
    subspace: NoiseSubspace,
    coverage: NDArray,
    noise_gain: float = 1.0,
) -> NDArray:
    """Return the smooth standard deviation of the noise, (V,), of `signal`, (V, G).

    Some signal leaks into the noise components, in step with a voxel's contrast, and
    magnitudes vary less near their floor. Both are taken into account. `coverage`,
    (V,), is the share of each voxel's samples that was measured. `noise_gain` is the
    noise over that of the floor, which a resampling does not lower.
    """
    n_noise = subspace.components.shape[1]
    coverage = grid.mean(coverage) * (1 - subspace.is_detail / grid.counts)
    coverage = np.maximum(coverage, 1e-3)
    energy = grid.mean(row_energies(subspace.components)) / (n_noise * coverage)
    contrast = grid.mean(subspace.contrast)
    means = noise_gain * grid.mean(signal)
    # A few volumes, from dark to bright, stand for all.
    n_means = TUNING.brightness_samples
    ranks = (np.arange(n_means) + 0.5) / n_means * signal.shape[1]
    means = means[:, np.argsort(means.sum(axis=0, dtype=float))[ranks.astype(int)]]
    floored, least = can_be_magnitudes(signal), least_sigma(some_rows(signal)) ** 2
    # Noise alone hardly ever exceeds this multiple of its mean energy; a spike does.
    ceiling = 1 + TUNING.spike_ceiling / np.sqrt(n_noise * grid.counts)

    # With few noise components, the typical voxel may already leak.
    is_short = signal.shape[1] < 2 * _TENSOR_COMPONENTS
    plain_share = TUNING.isotropic_share if is_short else 0.5
    is_scarce = signal.shape[1] <= _TENSOR_COMPONENTS + 1
    start = np.quantile(energy, plain_share if is_scarce else 0.5)
    variance = np.full(len(energy), max(start, least))
    share = np.ones(len(energy))
    for _ in range(TUNING.noise_map_rounds):
        if floored:
            share = magnitude_variance(means / np.sqrt(variance)[:, None]).mean(axis=1)
        expected = share * variance
        excess = np.maximum(contrast / expected - 1, 0)
        inflation = 1 + _leak(energy / expected, excess, plain_share) * excess
        measured = np.minimum(energy / inflation, ceiling * expected) / share
        # With so few components much leaks, and only isotropic tissue can be trusted.
        trust = coverage / (1 + excess if is_scarce else inflation)
        variance = grid.smooth(measured, TUNING.noise_smoothing, trust**2).clip(least)
    return grid.upsample(np.sqrt(variance)).astype(np.float32)


def _leak(energy: NDArray, excess: NDArray, plain_share: float) -> float:
    """Return how much of the `excess` contrast shows in the noise's `energy`.

    At least `plain_share` of the coarse voxels, and at most half, count as free of it.
    """
    low = excess <= np.clip(1, *np.quantile(excess, [plain_share, 0.5]))
    high = excess >= np.quantile(excess, 1 - TUNING.leaking_share)
    base, rise = np.median(energy[low]), np.median(energy[high])
    span = base * np.median(excess[high]) - rise * np.median(excess[low])
    return float(max(rise - base, 0) / span) if span > base else 0.0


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
        if (reference := np.median(apart[members])) > 0:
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
