"""From the samples of a scan, sound or damaged, to the signal that gets fitted."""

import logging
import warnings
from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._coding.settings import Settings
from dipy_kronsc._damage.missing import fill_samples, outside_the_view
from dipy_kronsc._damage.outliers import (
    describe_outliers,
    find_outliers,
    slice_of_voxels,
)
from dipy_kronsc._noise.level import has_floor
from dipy_kronsc._samples.samples import Samples, some_rows
from dipy_kronsc._samples.signal import Signal
from dipy_kronsc._solvers.sampling import Weighting

logger = logging.getLogger("dipy_kronsc")

_FEWEST_TO_JUDGE = 100


def without_damage(
    samples: Samples, gtab: GradientTable, settings: Settings
) -> tuple[Samples, NDArray[np.bool_]]:
    """Return `samples` with weight 0 on what is not to be fitted, and the outliers."""
    missing = outside_the_view(samples.signal, samples.mask, samples.weights)
    if missing is not None:
        logger.info(
            "%d samples are zero in sheets, as outside the field of view; they "
            "count as missing.",
            missing.sum(),
        )
        samples = _leave_out(samples, missing)
    outliers = report_outliers(samples, gtab, settings)
    if settings.repair_outliers and outliers.any():
        slices = slice_of_voxels(samples.mask)[0]
        samples = _leave_out(samples, outliers[:, ~gtab.b0s_mask][slices])
    return samples, outliers


def report_outliers(
    samples: Samples, gtab: GradientTable, settings: Settings
) -> NDArray[np.bool_]:
    """Return the outliers; log them if they will be repaired, and else warn."""
    outliers = find_outliers(samples, gtab)
    if outliers.any():
        count = f"{outliers.sum()} slice{'s have' if outliers.sum() > 1 else ' has'}"
        found = f"{count} lost signal ({describe_outliers(outliers)}; counting from 0)."
        if settings.repair_outliers:
            logger.info("%s The fit fills in for that.", found)
        else:
            warnings.warn(
                f"{found} The loss is fitted as signal. Use repair_outliers=True "
                "(--repair_outliers), or give those slices weight 0.",
                stacklevel=5,
            )
    return outliers


def as_signal(samples: Samples, gtab: GradientTable, settings: Settings) -> Signal:
    """Return the signal of `samples`, with a weighted data term if need be."""
    if samples.weights is None:
        return Signal(samples.signal)
    images = fill_samples(samples.signal, samples.weights, samples.mask, gtab)
    if not settings.algorithm.takes_sampling:  # only sheets of zeros get this far
        return Signal(images)
    # The default fit has no lam to weigh them against, so only their ratios count.
    weights = (
        samples.weights / samples.weights.max()
        if settings.two_passes
        else samples.weights
    )
    sampling = Weighting(weights)
    return Signal(
        images, sampling, sampling.forward(samples.signal), float(weights.mean())
    )


def floor_settings(images: NDArray, settings: Settings) -> Settings:
    """Return `settings` without the removal of a floor that `images` cannot have."""
    if not settings.remove_rician_floor or has_floor(images):
        return settings
    warnings.warn(
        f"{np.mean(some_rows(images) < 0):.1%} of the samples are negative, so they "
        "are not magnitudes and have no Rician floor. None is removed. Leave out "
        "remove_rician_floor.",
        stacklevel=4,
    )
    return replace(settings, remove_rician_floor=False)


def warn_if_only_noise(images: NDArray, S0: NDArray) -> None:
    """Warn if `images`, (V, G), do not look like diffusion-weighted tissue."""
    some = some_rows(images).astype(float)
    if len(some) < _FEWEST_TO_JUDGE or some.shape[1] < 2 or not (total := some.var()):
        return
    # Anatomy is what all volumes share, what two of them share, or what voxels share.
    covariance, chance = np.cov(some.T) / total, 6 / np.sqrt(len(some))
    between = covariance[np.triu_indices_from(covariance, 1)]
    is_blank = (
        between.mean() < max(2 * chance / len(covariance), 0.005)
        and between.max() < 0.1 + chance
        and some.mean(axis=0).var() < 0.02 * total
    )
    is_unweighted = (
        0 < some_rows(S0).mean() < 1.15 * some.mean() and between.mean() < 0.5
    )
    if is_unweighted or (is_blank and some.mean() < 2.5 * np.sqrt(total)):
        warnings.warn(
            "The fit finds only noise in this scan, so its ODFs mean nothing. It may "
            "be a phase image or a noise scan. Give the magnitude image, with its own "
            "mask and gradients.",
            stacklevel=4,
        )


def _leave_out(samples: Samples, unwanted: NDArray[np.bool_]) -> Samples:
    """Give the `unwanted` samples weight 0; their values go, in place."""
    weights = (
        np.ones_like(samples.signal) if samples.weights is None else samples.weights
    )
    weights[unwanted] = samples.signal[unwanted] = 0
    return replace(samples, weights=weights)
