"""Noticing a scan that holds no tissue, such as a phase image."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.rows import some_rows

_FEWEST_TO_JUDGE = 100  # voxels; in fewer, chance looks like anatomy
_DEVIATIONS = 6  # chance never takes a correlation this far, in any pair of volumes
# The most that a blank scan shows: between volumes on average and at all, and as the
# share of the variance that lies between the volumes' means.
_MEAN_CORRELATION, _MOST_CORRELATION, _SHARE_OF_MEANS = 0.005, 0.1, 0.02
_MOST_SNR = 2.5  # the magnitude of pure noise has 1.9, so a uniform phantom passes
# Tissue decays by more than this from its b0, or else its volumes are plainly alike.
_LEAST_DECAY, _ANATOMY_CORRELATION = 1.15, 0.5


def warn_if_only_noise(images: NDArray, S0: NDArray) -> None:
    """Warn if `images`, (V, G), do not look like diffusion-weighted tissue."""
    some = some_rows(images).astype(float)
    if len(some) < _FEWEST_TO_JUDGE or some.shape[1] < 2 or not (total := some.var()):
        return
    # Anatomy is what all volumes share, what two of them share, or what voxels share.
    covariance, chance = np.cov(some.T) / total, _DEVIATIONS / np.sqrt(len(some))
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
