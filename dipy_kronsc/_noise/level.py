"""The noise level, and the Rician floor."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, i0e, i1e

from dipy_kronsc._columns.codes import row_energies
from dipy_kronsc._samples.samples import some_rows
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.spatial import Haar

_MAX_VOXELS = 16_000
_MIN_ROWS = 16
# Noise-free data still needs a positive lam; this share of the signal stands in.
_LEAST_NOISE = 1e-3
_MOST_NEGATIVE = 0.005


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
    n_quiet = max(1, signal.shape[1] // 4)
    if len(rows) >= _MIN_ROWS:
        rows = rows[np.random.default_rng(0).permutation(len(rows))]
        # Components are found on one half and measured on the other, or they would
        # be the ones in which the noise happens to be low.
        pattern, rows = coef[rows[0::2]], rows[1::2]
        measured = coef[rows]
        coef[is_detail] = 0
        local_mean = haar.synthesis(coef)[rows]
    else:  # no neighbours: use what the angular dictionary explains least
        pattern, measured, local_mean = gamma.T, signal, signal
    pattern = pattern.astype(np.float64)
    quiet = np.linalg.eigh(pattern.T @ pattern)[1][:, :n_quiet]
    energies = row_energies(measured @ quiet) / (2 * gammaincinv(n_quiet / 2, 0.5))
    least = least_sigma(signal)
    sigma = max(float(np.sqrt(np.median(energies))), least)
    if np.mean(local_mean < 0) > 1e-3:  # not magnitudes, so there is no floor
        return sigma
    share_of_volume = (quiet**2).mean(axis=1)
    for _ in range(6):
        expected = magnitude_variance(local_mean / sigma) @ share_of_volume
        sigma = max(float(np.sqrt(np.median(energies / expected))), least)
    return sigma


def least_sigma(signal: NDArray) -> float:
    """Return the noise level that stands in for none, for `signal`, (V, G)."""
    return _LEAST_NOISE * float(np.sqrt(row_energies(signal).mean() / signal.shape[1]))


def magnitude_variance(mean: NDArray) -> NDArray:
    """Return the variance of Rician magnitudes of this `mean`, both at sigma 1."""
    _, means, variances = _rician_table()
    parts = map_blocks(
        lambda rows: np.interp(mean[rows], means, variances), len(mean), 4096
    )
    return np.concatenate(parts)


def _sample_cells(signal: NDArray, mask: NDArray[np.bool_]) -> tuple[NDArray, Haar]:
    """Keep a random choice of whole 2 x 2 x 2 cells; return them and their basis."""
    voxels = np.array(np.nonzero(mask))
    lottery = np.random.default_rng(0).random([(n + 1) // 2 for n in mask.shape])
    kept = lottery[tuple(voxels // 2)] * len(signal) < _MAX_VOXELS
    sample = np.zeros_like(mask)
    sample[mask] = kept
    return signal[kept], Haar(sample, offset=tuple(voxels[:, kept].min(axis=1) % 2))


def has_floor(signal: NDArray) -> bool:
    """Return whether `signal`, (V, G), can be magnitudes, perhaps interpolated."""
    return bool(np.mean(some_rows(signal) < 0) < _MOST_NEGATIVE)


def rician_bias(mean: NDArray, sigma: NDArray) -> NDArray:
    """Return how far mean magnitudes, (V, G), lie above the true signal.

    `sigma` is (V,). A mean at or below the floor stands for no signal at all.
    """
    amplitudes, means, _ = _rician_table()
    bias = np.empty_like(mean)

    def fill(block: slice) -> None:
        ratio = mean[block] / sigma[block, None]
        above_floor = np.interp(ratio, means, means - amplitudes)
        bias[block] = sigma[block, None] * np.where(
            ratio < means[0], ratio, above_floor
        )

    map_blocks(fill, len(mean), 4096)
    return bias


@cache
def _rician_table() -> tuple[NDArray, NDArray, NDArray]:
    """Return amplitudes, and the mean and variance of their magnitude at sigma 1."""
    amplitudes = np.r_[np.linspace(0, 6, 200), np.geomspace(6.1, 1e3, 56)]
    q = amplitudes**2 / 4
    means = np.sqrt(np.pi / 2) * ((1 + 2 * q) * i0e(q) + 2 * q * i1e(q))
    return amplitudes, means, amplitudes**2 + 2 - means**2
