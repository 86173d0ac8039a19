"""The filter stage: the data, denoised with the covariance that the pilot shows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.adaptive.shell_means import restore_means_in_place
from dipy_kronsc._estimate.coding.coder import Coder
from dipy_kronsc._estimate.noise.rician import rician_bias
from dipy_kronsc._estimate.samples.signal import Signal
from dipy_kronsc._estimate.wiener.filter import local_wiener
from dipy_kronsc._sparse.columns.codes import combine
from dipy_kronsc.angular._shells import TENSOR_AXES, shell_members, weighted_bvals


@dataclass(frozen=True)
class Filtered:
    """The scan before and after the filter; both without any floor that is to go.

    Attributes
    ----------
    measured : ndarray of float32, shape (V, G)
        The samples, with `denoised` for what was not measured.
    denoised : ndarray of float32, shape (V, G)
    """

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
    measured = signal.completed(denoised).images
    shells = shell_members(weighted_bvals(coder.gtab))
    # A faint lesion may show only in all shells together.
    for members in [np.ones_like(shells[:1]), shells][len(shells) == 1 :]:
        restore_means_in_place(
            denoised, measured, members, coder.noise.sigma, coder.grid
        )
    if coder.settings.remove_rician_floor:
        bias = rician_bias(denoised, coder.noise.sigma)
        denoised -= bias
        measured = np.subtract(measured, bias, out=bias)
    return Filtered(measured, denoised)
