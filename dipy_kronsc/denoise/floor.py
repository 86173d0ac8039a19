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
from dipy_kronsc.core.rows import some_rows
from dipy_kronsc.denoise.denoised_before import floor_in_fluid, was_denoised
from dipy_kronsc.denoise.rician import (
    FLOOR_MEAN,
    can_be_magnitudes,
    rician_bias,
)
from dipy_kronsc.denoise.signal import Signal

FloorState: TypeAlias = Literal["removed", "absent", "kept", "unknown"]

# Tissue has a b0 of so many times the noise, and so many times its weighted signal.
_TISSUE_SNR, _TISSUE_DECAY = 4.0, 1.3
# In units of the noise: a magnitude is rarely this small, and where the signal is above
# `_DARK` only an artefact is.
_NEAR_ZERO, _DARK = 0.3, 3.0
# Such samples are 0.7 to 2 times as many as the Rician law says in magnitudes, raw or
# interpolated, and 2.8 to 10 times as many without a floor.
_TOO_MANY, _CHANCE_DEVIATIONS = 2.4, 3.0
_STRAY_SHARE = 2e-4  # of all samples; dropouts and ringing put so many there
# Air shows the floor if so many of the sampled voxels are air, and its interquartile
# range is within this share of its median. Bone and fat do not decay either, but vary.
_SAMPLED_VOXELS, _FEWEST_AIR, _EVEN_AIR = 20_000, 100, 0.5
# Slow or noisy tissue may pass for air in one voxel. But typical air does not decay by
# this factor, and its floor is below this share of the tissue's b0.
_AIR_DECAY, _BRIGHTEST_AIR = 1.05, 0.25
_ABOVE_NOISE = 1.15  # the air of a raw scan and its noise map agree within this factor
# No floor lies above the darkest tissue. That is this share of it, which noise has
# darkened by up to this factor.
_DARKEST_SHARE, _DARKEST_MARGIN = 0.005, 1.2
# Below this many times the noise, the floor lifts a mean magnitude by a tenth or more.
_NEAR_FLOOR, _NOTABLE_SHARE = 2.5, 0.2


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
        """Whether any of it is; if not, `sigma` is zero."""
        return self.state in ("removed", "unknown")


def floor_in_air(volume: NDArray, gtab: GradientTable) -> float:
    """Return the noise level that the air of `volume`, (..., N), shows; or else 0."""
    grid = volume.shape[:-1]
    voxels = np.arange(0, np.prod(grid), 1 + np.prod(grid) // _SAMPLED_VOXELS)
    with np.errstate(all="ignore"):
        values = volume[np.unravel_index(voxels, grid)].astype(np.float32)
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

        if self.wanted and not is_present:
            warn(
                "The samples show no Rician floor: they are real-valued, clipped at "
                "zero or corrected already. Removing one raises the diffusivities. "
                "Leave out remove_rician_floor."
            )
        if self.wanted is False and is_present:
            _warn_if_near_floor(denoised[rows], level[rows])
        if self.wanted is not False and is_present and not is_known:
            warn(
                "This scan seems to have been denoised already, and nothing in it "
                "shows the level of its Rician floor. Most of that floor stays, and "
                "lowers FA and the diffusivities where the signal is faint. Fit the "
                "scan as it was before the denoising, or with the air around it."
            )

        state: FloorState = "removed"
        if not self.wanted and not is_present:
            state = "absent"
        elif self.wanted is False:
            state = "kept"
        elif not self.wanted and not is_known:
            state = "unknown"
        logger.info("The Rician floor is %s.", state)
        is_removed = state in ("removed", "unknown")
        return Floor(state, (level * is_removed).astype(np.float32))

    def _highest_shell(self, signal: NDArray) -> NDArray:
        """Return the mean of that shell, (n,), in `signal`, (n, G)."""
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
