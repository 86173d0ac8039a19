"""The smooth gain between two images of one anatomy."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_ROUNDS = 8  # each fits what the blur of those before has flattened
_LARGEST_PULL = 0.15  # in logarithms; a voxel that is off by more shows other tissue
_FAINT = 1e-3  # of the kernel's weight; far from all known voxels the gain levels out


def smooth_log_gain(
    target: NDArray, image: NDArray, known: NDArray[np.bool_], width: float
) -> NDArray:
    """Return the logarithm of the gain that takes `image` to `target`, in their shape.

    It follows the `known` voxels, where both are positive, over `width` voxels.
    """
    ratios = np.log(target[known] / image[known])
    gain = np.full(known.shape, np.median(ratios))
    support = ndimage.gaussian_filter(known.astype(float), width) + _FAINT
    pulls = np.zeros(known.shape)
    for _ in range(_ROUNDS):
        pulls[known] = (ratios - gain[known]).clip(-_LARGEST_PULL, _LARGEST_PULL)
        gain += ndimage.gaussian_filter(pulls, width) / support
    return gain
