"""Noticing a scan that holds no tissue, such as a phase image."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.rows import some_rows

_FEWEST_TO_JUDGE = 100  # voxels; in fewer, chance looks like anatomy
_DEVIATIONS = 6  # chance never takes a correlation this far, in any pair of volumes
_MEAN_CORRELATION = 0.005  # between the volumes of a blank scan, at most
_MOST_CORRELATION = 0.1  # between any two of them
_SHARE_OF_MEANS = 0.02  # of its variance, that lies between the volumes' means
_MOST_SNR = 2.5  # the magnitude of pure noise has 1.9, so a uniform phantom passes
_LEAST_DECAY = 1.15  # tissue decays by more from its b0
_ANATOMY_CORRELATION = 0.5  # or else its volumes are plainly alike


def warn_if_only_noise(images: NDArray, S0: NDArray) -> None:
    """Warn if `images`, (V, G), do not look like diffusion-weighted tissue."""
    some = some_rows(images).astype(float)
    total = some.var()
    if len(some) < _FEWEST_TO_JUDGE or some.shape[1] < 2 or total == 0:
        return
    # Anatomy is what all volumes share, what two of them share, or what voxels share.
    covariance = np.cov(some.T) / total
    chance = _DEVIATIONS / np.sqrt(len(some))
    between = covariance[np.triu_indices_from(covariance, 1)]
    is_blank = (
        between.mean() < max(2 * chance / len(covariance), _MEAN_CORRELATION)
        and between.max() < _MOST_CORRELATION + chance
        and some.mean(axis=0).var() < _SHARE_OF_MEANS * total
    )
    is_unweighted = (
        0 < some_rows(S0).mean() < _LEAST_DECAY * some.mean()
        and between.mean() < _ANATOMY_CORRELATION
    )
    if is_unweighted or (is_blank and some.mean() < _MOST_SNR * np.sqrt(total)):
        warn(
            "The fit finds only noise in this scan, so its ODFs mean nothing. It may "
            "be a phase image or a noise scan. Give the magnitude image, with its own "
            "mask and gradients."
        )
