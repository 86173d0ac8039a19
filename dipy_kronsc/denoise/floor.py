"""Whether a scan has a Rician floor, and how high that is.

The floor of raw magnitudes is that of the noise that the fit measures. Real-valued,
clipped and corrected samples have none. Resampling and denoising lower the noise, and
leave the floor where it was.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.gradients import on_shell, weighted_bvals
from dipy_kronsc.core.masked_series import grid_sample
from dipy_kronsc.core.rows import some_rows
from dipy_kronsc.denoise.denoised_before import floor_in_fluid, was_denoised
from dipy_kronsc.denoise.rician import (
    FLOOR_MEAN,
    can_be_magnitudes,
    rician_bias,
)
from dipy_kronsc.denoise.signal import Signal

FloorState: TypeAlias = Literal["removed", "absent", "kept", "unknown"]

_TISSUE_SNR = 4.0  # of the b0; air has 1.25
_TISSUE_DECAY = 1.3  # the b0 over the highest shell; air has 1

# ---- Whether there is a floor
_NEAR_ZERO = 0.3  # times the noise; a magnitude is rarely this small
_DARK = 3.0  # times the noise; from a brighter signal only an artefact gets near zero
# Samples near zero are 0.7 to 2 times as many as the Rician law says in magnitudes, raw
# or interpolated, and 2.8 to 10 times as many without a floor.
_TOO_MANY = 2.4
_CHANCE_DEVIATIONS = 3.0  # by which their count may be higher still
_STRAY_SHARE = 2e-4  # of all samples; dropouts and ringing put so many near zero

# ---- The floor in the air
_FEWEST_AIR = 100  # voxels of a sample, for a steady median
# The interquartile range of air, over its median. Bone and fat do not decay either, but
# vary more.
_EVEN_AIR = 0.5
_AIR_DECAY = 1.05  # in the median; slow or noisy tissue decays by more
_BRIGHTEST_AIR = 0.25  # of the tissue's b0; what is brighter is slow tissue
_ABOVE_NOISE = 1.15  # the air of a raw scan and its noise map agree within this factor
_DARKEST_SHARE = 0.005  # of the tissue; no floor lies above the rest of it
_DARKEST_MARGIN = 1.2  # by which noise has darkened that share

# ---- A floor that is kept
_NEAR_FLOOR = 2.5  # times the noise; there it lifts a mean magnitude by a tenth
_NOTABLE_SHARE = 0.2  # of the samples; with fewer there, the means hardly change

_NOT_PRESENT = (
    "The samples show no Rician floor: they are real-valued, clipped at zero or "
    "corrected already. Removing one raises the diffusivities. Leave out "
    "remove_rician_floor."
)
_NOT_KNOWN = (
    "This scan seems to have been denoised already, and nothing in it shows the level "
    "of its Rician floor. Most of that floor stays, and lowers FA and the "
    "diffusivities where the signal is faint. Fit the scan as it was before the "
    "denoising, or with the air around it."
)


@dataclass(frozen=True)
class FloorHints:
    """What is known of a scan's floor before it is fitted.

    Attributes
    ----------
    is_absent : bool
        Whether its history rules one out: it is complex, or was corrected.
    noise_gain : float
        Its noise over the raw noise, after a known resampling.
    air_sigma : float
        The noise level whose floor its background shows; 0 if it shows none.
    is_sigma_given : bool
        Whether the user gave the noise level, which is then that of the floor.
    """

    is_absent: bool = False
    noise_gain: float = 1.0
    air_sigma: float = 0.0
    is_sigma_given: bool = False


@dataclass(frozen=True)
class Floor:
    """What becomes of the floor, and the `sigma`, (V,), of the one that is removed."""

    state: FloorState
    sigma: NDArray

    @property
    def is_removed(self) -> bool:
        """Whether any floor is removed; if not, `sigma` is zero."""
        return self.state in ("removed", "unknown")


def floor_in_air(volume: NDArray, gtab: GradientTable) -> float:
    """Return the noise level that the air of `volume`, (..., N), shows; or else 0."""
    with np.errstate(all="ignore"):
        values = grid_sample(volume).astype(np.float32)
        weighted = values[:, on_shell(gtab.bvals, gtab.bvals.max())].mean(axis=1)
        decay = values[:, gtab.b0s_mask].mean(axis=1) / weighted
    is_air = (weighted > 0) & (decay > 0) & (decay < _TISSUE_DECAY)
    if is_air.sum() < _FEWEST_AIR or np.median(decay[is_air]) > _AIR_DECAY:
        return 0.0
    low, median, high = np.quantile(weighted[is_air], [0.25, 0.5, 0.75])
    return float(median) / FLOOR_MEAN if high - low < _EVEN_AIR * median else 0.0


@dataclass(frozen=True)
class FloorJudge:
    """Decides on the floor of one scan, from the samples of its tissue.

    Attributes
    ----------
    wanted : bool or None
        The option `remove_rician_floor`.
    hints : FloorHints
    S0 : ndarray, shape (V,)
    mask : ndarray of bool
    gtab : GradientTable
    """

    wanted: bool | None
    hints: FloorHints
    S0: NDArray
    mask: NDArray[np.bool_]
    gtab: GradientTable

    def decide(self, signal: Signal, denoised: NDArray, sigma: NDArray) -> Floor:
        """Return the floor, and warn where the samples contradict the option.

        Parameters
        ----------
        signal : Signal
            The samples.
        denoised : ndarray, shape (V, G)
            An estimate of their mean.
        sigma : ndarray, shape (V,)
            Their noise level.
        """
        rows = some_rows(np.arange(len(sigma)))
        faintest = self._highest_shell(denoised[rows])
        brightness = np.maximum(_TISSUE_SNR * sigma[rows], _TISSUE_DECAY * faintest)
        is_tissue = self.S0[rows] > brightness
        if is_tissue.any():
            rows = rows[is_tissue]
        level = self._level(signal, denoised, sigma, rows)
        is_known = level is not None
        if level is None:  # the noise that is left is a lower bound
            level = sigma
        is_present = not self.hints.is_absent and _shows_floor(
            signal.images[rows], denoised[rows], level[rows]
        )

        state: FloorState = "removed"
        if self.wanted:
            if not is_present:
                warn(_NOT_PRESENT)
            elif not is_known:
                warn(_NOT_KNOWN)
        elif not is_present:
            state = "absent"
        elif self.wanted is False:
            state = "kept"
            _warn_if_near_floor(denoised[rows], level[rows])
        elif not is_known:
            state = "unknown"
            warn(_NOT_KNOWN)
        logger.info("The Rician floor is %s.", state)
        if state in ("absent", "kept"):
            level = np.zeros_like(level)
        return Floor(state, level.astype(np.float32))

    def _highest_shell(self, signal: NDArray) -> NDArray:
        """Return the mean of the highest shell, (n,), in `signal`, (n, G)."""
        bvals = weighted_bvals(self.gtab)
        return signal[:, on_shell(bvals, bvals.max())].mean(axis=1)

    def _level(
        self, signal: Signal, denoised: NDArray, sigma: NDArray, rows: NDArray
    ) -> NDArray | None:
        """Return the noise level of any floor, (V,), or None if nothing shows it."""
        if self.hints.is_sigma_given or self.hints.is_absent:
            return sigma
        level = sigma / self.hints.noise_gain
        faintest = self._highest_shell(denoised[rows])
        darkest = np.quantile(faintest, _DARKEST_SHARE) / FLOOR_MEAN
        in_air = min(self.hints.air_sigma, _DARKEST_MARGIN * darkest)
        is_dark = self.hints.air_sigma < _BRIGHTEST_AIR * np.median(self.S0[rows])
        if is_dark and in_air > _ABOVE_NOISE * np.median(level[rows]):
            return np.maximum(level, in_air)
        if not was_denoised(signal, self.S0, sigma, self.mask):
            return level
        in_fluid = floor_in_fluid(faintest, self.S0[rows], self.gtab.bvals.max())
        return None if in_fluid is None else np.maximum(level, in_fluid)


def _shows_floor(measured: NDArray, denoised: NDArray, sigma: NDArray) -> bool:
    """Return whether the samples, (n, G), shun zero as magnitudes do.

    At a noise level of 1, the magnitude of a signal x lies below a small t with the
    chance ``t^2 / 2 * exp(-x^2 / 2)``. Without a floor, many more samples lie there.
    """
    if not can_be_magnitudes(measured):
        return False
    signal = (denoised - rician_bias(denoised, sigma)) / sigma[:, None]
    is_dark = signal < _DARK
    expected = _NEAR_ZERO**2 / 2 * np.sum(np.exp(-np.square(signal[is_dark]) / 2))
    observed = np.sum(is_dark & (measured < _NEAR_ZERO * sigma[:, None]))
    allowed = _TOO_MANY * expected + _STRAY_SHARE * measured.size
    return bool(observed <= allowed + _CHANCE_DEVIATIONS * np.sqrt(allowed + 1))


def _warn_if_near_floor(denoised: NDArray, sigma: NDArray) -> None:
    share = np.mean(denoised < _NEAR_FLOOR * sigma[:, None])
    if share > _NOTABLE_SHARE:
        warn(
            f"{share:.0%} of the fitted signal lies near the noise, whose floor lowers "
            "FA and the diffusivities. It is kept, as you asked; by default it is "
            "removed."
        )
