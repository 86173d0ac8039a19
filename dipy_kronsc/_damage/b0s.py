"""The b0 volumes: whether they agree, their mean, and each one denoised."""

import warnings

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._damage.missing import fill_voxels, outside_the_view
from dipy_kronsc._samples.samples import Samples, some_rows
from dipy_kronsc._wiener.filter import local_wiener
from dipy_kronsc.spatial import Haar
from dipy_kronsc.spatial._choice import shift_offsets

# Drift over a long scan stays well below this ratio between two b0s.
_LARGEST_RATIO = 1.15
# A b0 this far below the brightest, and hardly above the weighted volumes, is empty.
_EMPTY, _EMPTY_OVER_WEIGHTED = 0.5, 1.2
_THRESHOLD, _SHIFTS = 3.0, 4


def mean_b0(samples: Samples, gtab: GradientTable) -> NDArray[np.float32]:
    """Return S0, (V,), without b0s that hold only noise; warn if the b0s disagree."""
    references, weights = samples.references, samples.reference_weights
    if weights is None and references.shape[1] == 1:
        return references[:, 0]
    weights = _with_missing(references, samples.mask, weights)
    levels, volumes = _levels(references, weights), np.flatnonzero(gtab.b0s_mask)
    measured = weights.any(axis=0)
    weighted_level = some_rows(samples.signal).mean(axis=0, dtype=float).max()
    empty = measured & (
        levels < min(_EMPTY * levels.max(), _EMPTY_OVER_WEIGHTED * weighted_level)
    )
    if empty.any():
        weights = weights * ~empty
        warnings.warn(
            f"The b0 {_listed(volumes[empty])} (counting from 0) reach only "
            f"{levels[empty].max() / levels.max():.0%} of the brightest b0. They seem "
            "to be noise scans, or to have the wrong b-value, and are left out of S0. "
            "Remove them from the scan, or correct the table.",
            stacklevel=4,
        )
    _warn_of_gain(levels[measured & ~empty], volumes[measured & ~empty])
    S0 = np.einsum("ij,ij->i", references, weights, dtype=float)
    known = (S0 > 0) & weights.any(axis=1)
    S0[known] /= weights.sum(axis=1, dtype=float)[known]
    return fill_voxels(S0[:, None], known, samples.mask)[:, 0].astype(np.float32)


def denoised_b0s(
    mask: NDArray[np.bool_],
    data: NDArray,
    gtab: GradientTable,
    noise_map: NDArray,
    weights: NDArray | None = None,
) -> NDArray[np.float32]:
    """Denoise each b0 volume, keeping its own level and what only it shows.

    Parameters
    ----------
    mask, noise_map : ndarray, shape (...)
        Those of the fit.
    data : ndarray, shape (..., N)
        The scan.
    gtab : GradientTable
    weights : ndarray, optional
        As the fit took them.

    Returns
    -------
    ndarray, shape (V, n_b0)
        In the order of ``data[mask]``.
    """
    references, sigma = (
        data[..., gtab.b0s_mask][mask].astype(np.float32),
        noise_map[mask],
    )
    if weights is not None:
        weights = np.broadcast_to(weights, data.shape)[..., gtab.b0s_mask][mask]
        references[weights == 0] = 0
    weights = _with_missing(references, mask, weights)
    if weights.min() < 1:
        levels = _levels(references, weights)
        levels[~weights.any(axis=0)] = levels[weights.any(axis=0)].mean()
        evidence = weights @ levels**2
        common = (weights * references) @ levels / np.where(evidence > 0, evidence, 1)
        common = fill_voxels(common[:, None], evidence > 0, mask)
        references += (1 - weights / weights.max()) * (common * levels - references)
    # The first component is the common image; the others are mostly noise.
    some = some_rows(references).astype(float)
    rotation = np.linalg.eigh(some.T @ some)[1].astype(np.float32)
    components, pilot = references @ rotation, np.zeros_like(references)
    for offset in shift_offsets(mask, _SHIFTS):
        haar = Haar(mask, offset=offset)
        coef = haar.analysis(components)
        coef[abs(coef) < _THRESHOLD * sigma[:, None]] = 0
        pilot += haar.synthesis(coef) / _SHIFTS
    return local_wiener(components, pilot, sigma, mask) @ rotation.T


def _with_missing(
    references: NDArray, mask: NDArray[np.bool_], weights: NDArray | None
) -> NDArray:
    """Return the weights, (V, n_b0), with 0 outside the field of view."""
    missing = outside_the_view(references, mask, weights)
    weights = (
        np.ones_like(references) if weights is None else weights.astype(np.float32)
    )
    return weights if missing is None else weights * ~missing


def _levels(references: NDArray, weights: NDArray) -> NDArray:
    """Return each b0's mean, (n_b0,), allowing for the voxels that it lacks."""
    references, weights = some_rows(references).astype(float), some_rows(weights)
    common = (references * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
    gains = (references * weights).sum(axis=0) / np.maximum(common @ weights, 1e-30)
    return gains * common[weights.any(axis=1)].sum() / max(weights.any(axis=1).sum(), 1)


def _warn_of_gain(levels: NDArray, volumes: NDArray) -> None:
    if len(levels) > 1 and levels.max() > _LARGEST_RATIO * levels.min() > 0:
        bright = levels > np.sqrt(levels.max() * levels.min())
        warnings.warn(
            f"The b0s disagree: {_listed(volumes[bright])} (counting from 0) "
            f"{'are' if bright.sum() > 1 else 'is'} "
            f"{levels[bright].mean() / levels[~bright].mean():.2f} times as bright as "
            f"{_listed(volumes[~bright])}. The likely cause is runs that were joined "
            "with different gains, which gives false peaks. Scale each run by its own "
            "b0s, or fit the runs apart.",
            stacklevel=5,
        )


def _listed(volumes: NDArray) -> str:
    return f"volume{'s' * (len(volumes) > 1)} {', '.join(map(str, volumes))}"
