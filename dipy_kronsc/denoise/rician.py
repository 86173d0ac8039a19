"""The mean and the variance of noisy magnitudes.

A signal x under complex noise of the level s has a magnitude of mean m and variance
``v s^2``, with ``m^2 = x^2 + (2 - v) s^2``. v runs from 0.43 at the floor to 1 far
above it. It is a smooth function of ``s^2 / m^2`` and of ``s^2 / (x^2 + 2 s^2)``, so on
whole scans a short polynomial stands in for the Bessel functions, which are far slower.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyfit
from numpy.typing import NDArray
from scipy.special import i0e, i1e

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.rows import BLOCK, some_rows

FLOOR_MEAN = float(np.sqrt(np.pi / 2))  # the mean magnitude of noise alone, over s

_MOST_NEGATIVE = 0.005  # interpolation leaves a few magnitudes below zero
_DEGREE = 4  # v is then right to 0.003
# The slope of m in x is ``x / m`` times ``1 - this * (1 - v)``, within 2%.
_SLOPE_LOSS = 0.38
_TINY = np.float32(1e-30)  # keeps a quotient finite where there is no noise


class Magnitudes(NamedTuple):
    """The `mean` of magnitudes, their `variance` over s^2, and the mean's `slope`."""

    mean: NDArray
    variance: NDArray
    slope: NDArray


def magnitudes_of(signal: NDArray, floor_sigma: NDArray | float) -> Magnitudes:
    """Return the statistics of the magnitudes of a positive `signal`.

    `floor_sigma` broadcasts to it. Where that is 0 there is no floor.
    """
    power = np.square(signal)
    noise_power = np.square(floor_sigma)
    power += 2 * noise_power + _TINY
    variance = _evaluate(_variance_polynomials()[0], noise_power / power)
    power -= noise_power * variance
    mean = np.sqrt(power, out=power)
    slope = _SLOPE_LOSS * variance + (1 - _SLOPE_LOSS)
    slope *= signal
    slope /= mean
    return Magnitudes(mean, variance, slope)


def magnitude_variance(mean: NDArray) -> NDArray:
    """Return the variance of Rician magnitudes of this `mean`, both at sigma 1."""
    _, means, variances = _rician_table()
    return np.interp(mean, means, variances)


def can_be_magnitudes(signal: NDArray) -> bool:
    """Return whether `signal`, (V, G), is no more often negative than magnitudes."""
    return bool(np.mean(some_rows(signal) < 0) < _MOST_NEGATIVE)


def rician_bias(mean: NDArray, floor_sigma: NDArray) -> NDArray:
    """Return how far mean magnitudes, (V, G), lie above the true signal.

    `floor_sigma` is (V,). A mean at or below the floor stands for no signal at all.
    """
    bias = np.empty_like(mean)

    def fill(block: slice) -> None:
        level = floor_sigma[block, None].astype(mean.dtype)
        power = np.square(np.maximum(mean[block] / level, FLOOR_MEAN))
        power += _evaluate(_variance_polynomials()[1], 1 / power) - 2
        signal = np.sqrt(power.clip(0, out=power), out=power)
        signal *= level
        np.subtract(mean[block], signal, out=bias[block])

    map_blocks(fill, len(mean), BLOCK)
    return bias


def _evaluate(coefficients: list[float], points: NDArray) -> NDArray:
    """Evaluate a polynomial by Horner's rule, in place and in the type of `points`."""
    values = coefficients[-1] * points
    for coefficient in coefficients[-2:0:-1]:
        values += coefficient
        values *= points
    values += coefficients[0]
    return values


@cache
def _variance_polynomials() -> tuple[list[float], list[float]]:
    """Return those of v in ``1 / (x^2 + 2)`` and in ``1 / m^2``, at s = 1."""
    signal, mean, variance = _rician_table()
    # Both ends are met: the floor has no signal, and no floor has the variance 1.
    weights = np.r_[1e3, np.ones(len(signal) - 2), 1e3]
    of_signal = polyfit(1 / (signal**2 + 2), variance, _DEGREE, w=weights)
    of_mean = polyfit(1 / mean**2, variance, _DEGREE, w=weights)
    return of_signal.tolist(), of_mean.tolist()


@cache
def _rician_table() -> tuple[NDArray, NDArray, NDArray]:
    """Return signals, and the mean and the variance of their magnitude at s = 1."""
    signal = np.r_[np.linspace(0, 6, 200), np.geomspace(6.1, 1e3, 56)]
    q = signal**2 / 4
    mean = FLOOR_MEAN * ((1 + 2 * q) * i0e(q) + 2 * q * i1e(q))
    return signal, mean, signal**2 + 2 - mean**2
