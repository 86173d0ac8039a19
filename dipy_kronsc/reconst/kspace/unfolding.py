"""First images from undersampled k-space, and where they hold signal."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from dipy_kronsc.core.gradients import shell_members, weighted_bvals
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.kspace.measurements import KSpaceScan

# The mean images are only a start, so a few conjugate-gradient steps are enough.
_MEAN_STEPS, _MEAN_TOL = 12, 2e-3
# Outside the mask, signal counts from this share of the signal inside, and from so many
# standard deviations of the noise.
_FAINTEST, _DEVIATIONS = 0.04, 4


def first_estimate(
    scan: KSpaceScan, voxels: NDArray[np.bool_], gtab: GradientTable
) -> Signal:
    """Complete each volume by its shell's mean image, which all lines together give."""
    weighted, bvals = ~gtab.b0s_mask, weighted_bvals(gtab)
    sampling, measured = scan.sampling(voxels, weighted)
    members = shell_members(bvals).astype(np.float32)
    shape = int(voxels.sum()), len(members)

    def normal(means: NDArray) -> NDArray:
        samples = sampling.forward(means.reshape(shape) @ members)
        return (sampling.adjoint(samples) @ members.T).ravel()

    operator = LinearOperator((shape[0] * shape[1],) * 2, normal, dtype=np.float32)
    right_side = (sampling.adjoint(measured) @ members.T).ravel()
    means = cg(operator, right_side, rtol=_MEAN_TOL, maxiter=_MEAN_STEPS)[0]
    share = float(scan.sampled.mean(axis=(0, 1, 2))[weighted].mean())
    images = means.reshape(shape) @ members
    return Signal(images, sampling, measured, share, share**-0.5).completed(images)


def signal_support(
    mean: NDArray, mask: NDArray[np.bool_], seen: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return the mask, and the voxels beyond where `mean`, (V_seen,), has signal."""
    image = np.zeros(mask.shape)
    image[seen] = mean
    faintest = _FAINTEST * np.median(abs(image[mask]))
    image = ndimage.uniform_filter(image * ~mask, (3, 3, 1))
    below_zero = image[seen & ~mask & (image < 0)]
    noise = np.sqrt(np.mean(below_zero**2)) if len(below_zero) else 0.0
    bright = ~mask & (abs(image) > max(faintest, _DEVIATIONS * noise))
    return mask | (seen & ndimage.binary_dilation(bright, np.ones((3, 3, 1))))
