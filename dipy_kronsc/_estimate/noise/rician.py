"""The mean and the variance of noisy magnitudes."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e, i1e

from dipy_kronsc._estimate.samples.rows import BLOCK, some_rows
from dipy_kronsc._utils.parallel import map_blocks

_MOST_NEGATIVE = 0.005  # interpolation leaves a few magnitudes below zero


def magnitude_variance(mean: NDArray) -> NDArray:
    """Return the variance of Rician magnitudes of this `mean`, both at sigma 1."""
    _, means, variances = _rician_table()
    parts = map_blocks(
        lambda rows: np.interp(mean[rows], means, variances), len(mean), BLOCK
    )
    return np.concatenate(parts)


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
        relative = np.where(ratio < means[0], ratio, above_floor)
        bias[block] = sigma[block, None] * relative

    map_blocks(fill, len(mean), BLOCK)
    return bias


@cache
def _rician_table() -> tuple[NDArray, NDArray, NDArray]:
    """Return amplitudes, and the mean and variance of their magnitude at sigma 1."""
    amplitudes = np.r_[np.linspace(0, 6, 200), np.geomspace(6.1, 1e3, 56)]
    q = amplitudes**2 / 4
    means = np.sqrt(np.pi / 2) * ((1 + 2 * q) * i0e(q) + 2 * q * i1e(q))
    return amplitudes, means, amplitudes**2 + 2 - means**2
