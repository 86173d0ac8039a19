"""The misfit of images of one contrast and of two, linearised in their transforms."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.preprocessing.motion.cost import (
    LinearizedCost,
    sum_gradients,
    sum_hessians,
)
from dipy_kronsc.preprocessing.motion.head import N_BLOCKS, Head

_BAND_FLOOR = 1.0  # of a band's median energy, so that no point counts without limit
# Of the patches' median residual energy, for the same reason. It is small, so that the
# clean patches of two tissues outweigh the biased ones of three.
_PATCH_FLOOR = 0.03
_CLIP = 3.0  # times a volume's typical residual; a spike or a lost slice counts no more
_LEAST_GAIN = 0.1  # a volume that is dimmer than this beside the mean is not scaled up
_POINTS_AT_ONCE = 2048  # whose slopes stay in the cache


def compare_monomodal(
    readings: NDArray, points: NDArray, bands: list[NDArray]
) -> tuple[list[LinearizedCost], NDArray]:
    """Linearise the misfit among n volumes of one contrast: the b0s, or one shell.

    Across its directions a point's signal is smooth, so each volume is predicted by all
    the others. The deviations y from their mean are split into angular bands, such as
    degree 2, degree 4 and the rest. The cost is the sum over points and bands of::

        w |U' y|^2 / 2,   w = 1 / (e + median of e over the points)

    where e is the mean square of ``U' y``. That is a Gaussian process whose spectrum is
    the point's own: white matter speaks through its rough bands, and a still edge of
    grey matter or fluid through all.

    Parameters
    ----------
    readings : ndarray, shape (n, 5, P)
        From `Blurred.read`.
    points : ndarray, shape (3, P)
    bands : list of ndarray, shape (n, K)
        The orthonormal basis U of each band, the smoothest first.

    Returns
    -------
    costs : list of LinearizedCost
        For each band, of the K combinations of the transforms that U gives.
    misfits : ndarray, shape (n,)
        What the others do not predict of each volume; about 1 or less when aligned.
    """
    trust = readings[:, 0]
    values = readings[:, 1]
    total_trust = np.maximum(trust.sum(axis=0), 1e-6)
    mean = np.einsum("np,np->p", trust, values) / total_trust
    gains = (trust * values) @ mean / np.maximum(trust @ mean**2, 1e-30)
    gains = np.where(gains > _LEAST_GAIN, gains, 1).astype(np.float32)
    deviations = trust * (values / gains[:, None] - mean)

    # The weight w of each band at each point.
    bases = [band.astype(np.float32) for band in bands]
    coefficients = [basis.T @ deviations for basis in bases]
    presence = np.mean(trust**2, axis=0)
    energies = [
        np.mean(c**2, axis=0) / np.maximum(presence, 1e-3) for c in coefficients
    ]
    is_seen = presence >= presence.max() / 2
    tiny = 1e-6 * np.mean(mean**2) + 1e-30
    weights = [1 / (e + _BAND_FLOOR * np.median(e[is_seen]) + tiny) for e in energies]
    mean_weight = np.average(weights, axis=0, weights=list(map(len, coefficients)))
    mean_weight = mean_weight.astype(np.float32)

    # The cost's derivative by each value: the sum of w U U' y.
    residuals = trust * sum(
        basis @ (w * c)
        for basis, w, c in zip(bases, weights, coefficients, strict=True)
    )
    n_seen = np.maximum(np.sum(trust**2, axis=1), 1e-6)
    misfits = np.sqrt(residuals**2 @ (1 / mean_weight) / n_seen)

    # A volume's own slopes are noisy. They are taken as the mean slopes plus the part
    # in the smoothest band, by a Wiener gain for which the roughest band is the noise.
    wiener_gain = np.zeros_like(mean)
    if len(bands) > 1:
        wiener_gain = (1 - energies[-1] / (energies[0] + tiny)).clip(0)

    def linearise(at: slice) -> tuple[NDArray, list[NDArray]]:
        slopes = readings[:, 2:, at] / gains[:, None, None]
        mean_slopes = np.einsum("np,nap->ap", trust[:, at], slopes) / total_trust[at]
        slopes -= mean_slopes
        slopes *= trust[:, None, at]
        smooth = np.tensordot(bases[0].T, slopes, 1) * wiener_gain[at]

        gradients = np.tensordot(bases[0], smooth, 1) + mean_slopes
        limit = _CLIP * misfits[:, None] * np.sqrt(mean_weight[at])
        gradients *= residuals[:, at].clip(-limit, limit)[:, None]

        of_mean = mean_slopes[:, None] * mean_slopes * presence[at]
        of_smooth = np.einsum("kap,kbp->abp", smooth, smooth)
        of_smooth *= mean_weight[at] / len(values)
        here = points[:, at]
        hessians = [sum_hessians(of_mean * w[at] + of_smooth, here) for w in weights]
        return sum_gradients(gradients, here, N_BLOCKS // n_parts), hessians

    n_parts = math.gcd(N_BLOCKS, math.ceil(len(mean) / _POINTS_AT_ONCE))
    parts = map_blocks(linearise, len(mean), len(mean) // n_parts)
    gradients, hessians = zip(*parts, strict=True)
    costs = [
        LinearizedCost(np.tensordot(band.T, np.hstack(gradients), 1), hessian)
        for band, hessian in zip(bands, np.sum(hessians, axis=0), strict=True)
    ]
    return costs, misfits


def patch_points(head: Head, count: int, blur: float) -> NDArray:
    """Return about `count` points in patches of 3 x 3 x 3, (3, n_patches, patch_size).

    A patch's points are `blur` voxels apart, but at least one. It is flat along an axis
    with few slices.
    """
    steps = np.maximum(blur * head.side, head.voxel_size)
    along = [(-1, 0, 1) if is_thick else (0,) for is_thick in head.is_thick]
    offsets = (np.array([*itertools.product(*along)]) * steps).T.astype(np.float32)
    centres = head.points(count // offsets.shape[1])
    return centres[..., None] + offsets[:, None]


def compare_multimodal(
    fixed: NDArray, moving: NDArray, patches: NDArray
) -> tuple[LinearizedCost, float]:
    """Linearise the misfit of two contrasts, such as a b0 and a shell's mean.

    Where two tissues meet, each image is a linear function of their shares, and so of
    the other image, whichever tissue is the brighter. So in each small patch the moving
    image is regressed on the fixed one. If that leaves the variance r of its variance
    v, the two share the information ``log(v / r)``, and the patch has the weight 1 / r.

    Parameters
    ----------
    fixed, moving : ndarray, shape (5, P)
        From `Blurred.read` at the points of `patches`; `moving` needs no slopes.
    patches : ndarray, shape (3, n_patches, patch_size)

    Returns
    -------
    cost : LinearizedCost
        Of the transform of `moving`.
    information : float
        The mean over the patches.
    """
    fixed = fixed.reshape(5, *patches.shape[1:])
    moving = moving.reshape(fixed.shape)
    trust = (fixed[0] * moving[0]).mean(axis=1) ** 4
    regressor = fixed[1] - fixed[1].mean(axis=1, keepdims=True)
    target = moving[1] - moving[1].mean(axis=1, keepdims=True)
    energy = np.sum(regressor**2, axis=1)
    energy += 1e-6 * energy.mean() + 1e-30
    gain = (np.sum(regressor * target, axis=1) / energy)[:, None]
    residual = target - gain * regressor

    variance = np.mean(target**2, axis=1)
    unexplained = np.mean(residual**2, axis=1)
    floor = _PATCH_FLOOR * np.median(unexplained[trust >= trust.max() / 2])
    floor += 1e-4 * variance.mean() + 1e-30
    unexplained += floor
    information = trust @ np.log((variance + floor) / unexplained) / (trust.sum() + 1)

    # A move that the regression can absorb shows nothing.
    slopes = gain * fixed[2:]
    slopes -= slopes.mean(axis=2, keepdims=True)
    slopes -= regressor * (np.sum(slopes * regressor, axis=2) / energy)[..., None]
    weight = trust / unexplained
    centres = patches.mean(axis=2)
    gradients = sum_gradients(weight * np.sum(slopes * residual, axis=2), centres)
    hessian = sum_hessians(weight * np.einsum("aps,bps->abp", slopes, slopes), centres)
    return LinearizedCost(gradients[None], hessian), float(information)
