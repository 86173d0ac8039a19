"""The filter stage: the data, denoised with the covariance that the pilot shows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import TENSOR_AXES
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.debias import Measurements
from dipy_kronsc.denoise.rician import rician_bias
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.denoise.wiener import local_wiener
from dipy_kronsc.reconst.coder import Coder
from dipy_kronsc.solvers.lasso.codes import combine


@dataclass(frozen=True)
class Filtered:
    """The scan before and after the filter.

    Attributes
    ----------
    samples : Measurements
        With the filter's result for what was not measured.
    measured, denoised : ndarray of float32, shape (V, G)
        Those samples and that result, without any floor that is removed.
    """

    samples: Measurements
    measured: NDArray
    denoised: NDArray


def filter_signal(coder: Coder, signal: Signal, pilot: NDArray) -> Filtered:
    """Wiener-filter `signal` with the help of a first fit, `pilot`, (V, G)."""
    sigma, n_steps, step = coder.noise.sigma, 1, 1.0
    if not signal.is_nearly_complete:
        # Gradient steps on the data term, with the filter in place of the shrinkage.
        n_steps = TUNING.filtered_steps
        step = min(1 / signal.share, TUNING.longest_step)
        sigma = sigma * (step * signal.noise_gain * signal.share**0.5)
    denoised = pilot
    if denoised.shape[1] <= TUNING.few_volumes and n_steps == 1:
        # Below twice a tensor's six, the noise also tends to be overestimated.
        scarcity = max(2 * TENSOR_AXES / max(denoised.shape[1], TENSOR_AXES), 1)
        share = TUNING.data_in_guide * scarcity
        denoised = combine(1 - share, pilot, share, signal.completed(pilot).images)
    for _ in range(n_steps):
        denoised = local_wiener(
            signal.completed(denoised, step).images, denoised, sigma, coder.grid.mask
        )
    signal = signal.completed(denoised)
    magnitudes = signal.images
    floor = coder.floor.decide(signal, denoised, coder.noise.sigma)
    columns = np.arange(magnitudes.shape[1])
    samples = Measurements(magnitudes, coder.gtab, coder.noise.sigma, floor, columns)
    if not floor.is_removed:
        return Filtered(samples, magnitudes, denoised)
    bias = rician_bias(denoised, floor.sigma)
    denoised -= bias
    measured = np.subtract(magnitudes, bias, out=bias)
    return Filtered(samples, measured, denoised)
