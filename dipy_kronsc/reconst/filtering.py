"""The filter stage: the data, denoised with the pilot's covariance, less its floor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import TENSOR_AXES
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.debias import Measurements
from dipy_kronsc.denoise.rician import rician_bias
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.denoise.wiener import local_wiener
from dipy_kronsc.reconst.preparation import PreparedScan
from dipy_kronsc.solvers.lasso.codes import combine


@dataclass(frozen=True)
class Filtered:
    """The scan before and after the filter.

    Attributes
    ----------
    samples : Measurements
        The magnitudes and their floor, with the filter's result in any gaps.
    measured : ndarray of float32, shape (V, G)
        Those magnitudes, less the bias of a floor that is removed.
    denoised : ndarray of float32, shape (V, G)
        The filter's result, less the same bias.
    """

    samples: Measurements
    measured: NDArray
    denoised: NDArray


def filter_signal(
    signal: Signal, pilot: NDArray, sigma: NDArray, mask: NDArray[np.bool_]
) -> NDArray:
    """Wiener-filter a signal, with the local covariance of a first fit.

    With the pilot's mean m and covariance R over a patch, the samples y of each of its
    voxels become ``m + R (R + sigma^2 I)^-1 (y - m)``.

    Parameters
    ----------
    signal : Signal
    pilot : ndarray, shape (V, G)
        The signal of the first fit.
    sigma : ndarray, shape (V,)
        The noise level.
    mask : ndarray of bool
        Where the V voxels lie.

    Returns
    -------
    ndarray of float32, shape (V, G)
    """
    if not signal.is_nearly_complete:
        return _filter_and_fill_gaps(signal, pilot, sigma, mask)
    n_volumes = pilot.shape[1]
    if n_volumes <= TUNING.few_volumes:
        # A fibre then hardly passes the pilot's threshold, so data is mixed in. Below
        # twice a tensor's six volumes more is, as the noise tends to be overestimated.
        scarcity = max(2 * TENSOR_AXES / max(n_volumes, TENSOR_AXES), 1)
        share = TUNING.data_in_guide * scarcity
        pilot = combine(1 - share, pilot, share, signal.completed(pilot).images)
    return local_wiener(signal.completed(pilot).images, pilot, sigma, mask)


def _filter_and_fill_gaps(
    signal: Signal, estimate: NDArray, sigma: NDArray, mask: NDArray[np.bool_]
) -> NDArray:
    """Take gradient steps on the data term, with the filter in place of a shrinkage."""
    step = min(1 / signal.share, TUNING.longest_step)
    sigma_after_step = sigma * (step * signal.noise_gain * signal.share**0.5)
    for _ in range(TUNING.filtered_steps):
        estimate = local_wiener(
            signal.completed(estimate, step).images, estimate, sigma_after_step, mask
        )
    return estimate


def remove_floor_in_place(
    denoised: NDArray, scan: PreparedScan, sigma: NDArray
) -> Filtered:
    """Decide whether the scan has a Rician floor, and take out its bias.

    Parameters
    ----------
    denoised : ndarray, shape (V, G)
        The filter's result, which estimates the mean magnitude. It is changed.
    scan : PreparedScan
    sigma : ndarray, shape (V,)
        The noise level.

    Returns
    -------
    Filtered
    """
    signal = scan.signal.completed(denoised)
    floor = scan.floor_judge.decide(signal, denoised, sigma)
    columns = np.arange(denoised.shape[1])
    samples = Measurements(signal.images, scan.angular.gtab, sigma, floor, columns)
    if not floor.is_removed:
        return Filtered(samples, signal.images, denoised)
    bias = rician_bias(denoised, floor.sigma)
    denoised -= bias
    measured = np.subtract(signal.images, bias, out=bias)
    return Filtered(samples, measured, denoised)
