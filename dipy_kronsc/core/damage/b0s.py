"""The b0 volumes: whether they agree, and their mean."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import listed, warn
from dipy_kronsc.core.damage.missing import fill_voxels, outside_the_view
from dipy_kronsc.core.rows import some_rows
from dipy_kronsc.core.samples import Samples

# Drift over a long scan stays well below this ratio between two b0s.
_LARGEST_RATIO = 1.15
_EMPTY = 0.5  # of the brightest b0; one of noise alone lies below that
_EMPTY_OVER_WEIGHTED = 1.2  # and it is hardly brighter than the weighted volumes
SAME_BVAL = 5.0  # s/mm^2; scanners write the same b0 with b-values this far apart
_LEAST_DECAY = 0.05  # less may be drift
_FASTEST_DECAY = 0.025  # mm^2/s that tissue shows, which is a third of blood's


def mean_b0(
    samples: Samples, gtab: GradientTable, names: NDArray
) -> NDArray[np.float32]:
    """Return S0, (V,), without b0s that hold only noise; warn if the b0s disagree.

    Warnings call the volumes by their `names`, (N,).
    """
    references = samples.references
    weights = samples.reference_weights
    if weights is None and references.shape[1] == 1:
        return references[:, 0]
    weights = b0_weights(references, samples.mask, weights)
    levels = b0_levels(references, weights)
    volumes = np.flatnonzero(gtab.b0s_mask)
    measured = weights.any(axis=0)
    weighted_level = some_rows(samples.signal).mean(axis=0, dtype=float).max()
    empty = measured & is_empty(levels, weighted_level)
    if empty.any():
        weights = weights * ~empty
        warn(
            f"The b0 {_volumes(names[volumes[empty]])} (counting from 0) reach only "
            f"{levels[empty].max() / levels.max():.0%} of the brightest b0. They seem "
            "to be noise scans, or to have the wrong b-value, and are left out of S0. "
            "Remove them from the scan, or correct the table."
        )
    levels = levels[measured & ~empty]
    volumes = volumes[measured & ~empty]
    threshold = threshold_below_decay(levels, gtab.bvals[volumes])
    if threshold is None:
        _warn_of_gain(levels, names[volumes])
    else:
        warn(
            f"The volumes up to b={gtab.bvals[volumes].max():g} count as b0s, but "
            "their signal falls with b, as perfusion makes it in an IVIM series. S0 "
            "is their mean, and so is their prediction. To fit that decay, give them "
            f"directions and set b0_threshold={threshold:g}."
        )
    S0 = np.einsum("ij,ij->i", references, weights, dtype=float)
    known = (S0 > 0) & weights.any(axis=1)
    S0[known] /= weights.sum(axis=1, dtype=float)[known]
    return fill_voxels(S0[:, None], known, samples.mask)[:, 0].astype(np.float32)


def is_empty(levels: NDArray, weighted_level: float) -> NDArray[np.bool_]:
    """Return which b0s hold only noise, by their mean `levels`, (n_b0,).

    `weighted_level` is the mean of the brightest diffusion-weighted volume.
    """
    return levels < min(_EMPTY * levels.max(), _EMPTY_OVER_WEIGHTED * weighted_level)


def b0_weights(
    references: NDArray, mask: NDArray[np.bool_], weights: NDArray | None
) -> NDArray:
    """Return the weights, (V, n_b0), with 0 outside the field of view."""
    missing = outside_the_view(references, mask, weights)
    weights = np.ones_like(references) if weights is None else weights.astype("f4")
    return weights if missing is None else weights * ~missing


def b0_levels(references: NDArray, weights: NDArray) -> NDArray:
    """Return each b0's mean, (n_b0,), allowing for the voxels that it lacks."""
    references = some_rows(references).astype(float)
    weights = some_rows(weights)
    weighted = references * weights
    common = weighted.sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
    gains = weighted.sum(axis=0) / np.maximum(common @ weights, 1e-30)
    is_known = weights.any(axis=1)
    return gains * common[is_known].sum() / max(is_known.sum(), 1)


def threshold_below_decay(levels: NDArray, bvals: NDArray) -> float | None:
    """Return the highest b-value of the true b0s, if the other b0s decay with theirs.

    Perfusion makes them do so in an IVIM series. `levels` are the b0s' means.
    """
    values, groups = np.unique(np.round(bvals / SAME_BVAL), return_inverse=True)
    means = np.bincount(groups, levels) / np.bincount(groups)
    if len(values) < 2 or means.min() <= 0:
        return None
    loss = 1 - means[-1] / means[0]
    scatter = abs(levels / means[groups] - 1).max()
    most = 1 - np.exp(-_FASTEST_DECAY * np.ptp(bvals))
    falls = np.all(np.diff(means) <= scatter * means[:-1])
    if falls and max(_LEAST_DECAY, 2 * scatter) < loss <= most:
        return float(bvals[groups == 0].max())
    return None


def _warn_of_gain(levels: NDArray, volumes: NDArray) -> None:
    if len(levels) > 1 and levels.max() > _LARGEST_RATIO * levels.min() > 0:
        bright = levels > np.sqrt(levels.max() * levels.min())
        warn(
            f"The b0s disagree: {_volumes(volumes[bright])} (counting from 0) "
            f"{'are' if bright.sum() > 1 else 'is'} "
            f"{levels[bright].mean() / levels[~bright].mean():.2f} times as bright as "
            f"{_volumes(volumes[~bright])}. The likely cause is runs that were joined "
            "with different gains, which gives false peaks. Scale each run by its own "
            "b0s, or fit the runs apart."
        )


def _volumes(volumes: NDArray) -> str:
    noun = "volumes" if len(volumes) > 1 else "volume"
    return f"{noun} {listed(volumes)}"
