"""One number for the noise of a whole scan, as a fit with one pass uses it."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy.special import gammaincinv

from dipy_kronsc.core.rows import row_energies, some_rows
from dipy_kronsc.denoise.rician import magnitude_variance
from dipy_kronsc.spatial import Haar

_MAX_VOXELS = 16_000  # a median over so many is good to about 1%
_MIN_ROWS = 16  # fewer differences than this cannot be split in two and still be used
_FLOOR_ROUNDS = 6  # the correction for the floor has settled by then
_MOST_NEGATIVE_MEANS = 1e-3  # of magnitudes, none would be
# Noise-free data still needs a positive lam; this share of the signal stands in.
_LEAST_NOISE = 1e-3


def estimate_sigma(signal: NDArray, mask: NDArray[np.bool_], gamma: NDArray) -> float:
    """Estimate the standard deviation of the noise from the samples, (V, G).

    Differences between neighbouring voxels cancel most of the anatomy, and their
    weakest principal components across volumes cancel most of the rest. The
    median energy of what remains is matched to that of Rician noise, which is
    weaker near its floor.
    """
    signal, haar = _sample_cells(signal, mask)
    coef = haar.analysis(signal)
    is_detail = haar.scales == 0
    rows = np.flatnonzero(is_detail)
    if len(rows) >= _MIN_ROWS:
        # Components are found on one half and measured on the other, or they would
        # be the ones in which the noise happens to be low.
        rows = rows[np.random.default_rng(0).permutation(len(rows))]
        pattern = coef[rows[0::2]]
        measured = coef[rows[1::2]]
        coef[is_detail] = 0
        local_mean = haar.synthesis(coef)[rows[1::2]]
    else:  # no neighbours: use what the angular dictionary explains least
        pattern = gamma.T
        measured = signal
        local_mean = signal

    pattern = pattern.astype(np.float64)
    _, components = np.linalg.eigh(pattern.T @ pattern)
    n_noise = max(1, signal.shape[1] // 4)
    weakest = components[:, :n_noise]
    chi2_median = 2 * gammaincinv(n_noise / 2, 0.5)
    energies = row_energies(measured @ weakest) / chi2_median
    least = least_sigma(signal)
    sigma = max(float(np.sqrt(np.median(energies))), least)
    if np.mean(local_mean < 0) > _MOST_NEGATIVE_MEANS:
        return sigma  # not magnitudes, so there is no floor

    share_of_volume = (weakest**2).mean(axis=1)
    for _ in range(_FLOOR_ROUNDS):
        expected = magnitude_variance(local_mean / sigma) @ share_of_volume
        sigma = max(float(np.sqrt(np.median(energies / expected))), least)
    return sigma


def least_sigma(signal: NDArray) -> float:
    """Return the noise level that stands in for none, for `signal`, (V, G)."""
    mean_square = row_energies(signal).mean() / signal.shape[1]
    return _LEAST_NOISE * float(np.sqrt(mean_square))


def _sample_cells(signal: NDArray, mask: NDArray[np.bool_]) -> tuple[NDArray, Haar]:
    """Keep a random choice of whole Haar cells; return them and their basis."""
    voxels = np.array(np.nonzero(mask))
    draws = np.random.default_rng(0).random([(n + 1) // 2 for n in mask.shape])
    kept = draws[tuple(voxels // 2)] * len(signal) < _MAX_VOXELS
    sample = np.zeros_like(mask)
    sample[mask] = kept
    # The sample's own corner may be an odd one, and its cells must stay the mask's.
    offset = tuple(voxels[:, kept].min(axis=1) % 2)
    return signal[kept], Haar(sample, offset=offset)


def b0_snr(
    data: NDArray, mask: NDArray[np.bool_], gtab: GradientTable, sigma: float
) -> float:
    """Return the median b0 of `data`, (..., N), in `mask`, over the noise `sigma`."""
    values = data[tuple(some_rows(np.argwhere(mask)).T)][:, gtab.b0s_mask]
    return float(np.median(values[np.isfinite(values)])) / sigma
