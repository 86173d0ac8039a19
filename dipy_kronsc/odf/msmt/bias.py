"""The receive coil's bias field, as the smooth part of the sum of the tissues.

The fractions of a voxel sum to 1 (Raffelt et al., ISMRM 2017). That sum is about linear
in the voxel's b0, its shells' means and its angular contrast. So the weights of those
and the field are fitted together, before any response is known::

    log(features . weights) = polynomial(position),    with weights >= 0

A polynomial would follow a large lesion, so only tissue counts that looks healthy by
what no coil changes: its decay and its anisotropy.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.optimize import nnls

from dipy_kronsc.odf.msmt.tissue_signal import (
    TINY,
    USUAL_VOXEL_MM,
    TissueSignal,
    contrast,
    decay_of,
    shell_means,
)

# A coil of many channels needs the fourth degree; with the sixth, a lesion is followed.
_DEGREE = 4
_VOXELS_PER_TERM = 50  # with fewer, the degree is lower
_MAX_VOXELS = 24_000  # with more, the field hardly changes
_ROUNDS = 3  # at each degree
_RIDGE = 1e-5  # it only settles the terms that a slab or a slice cannot show
# Tukey's, in median deviations. A voxel beyond it is a lesion, a vessel or no tissue.
_TUKEY_CUTOFF = 5.0
_MIN_DEVIATION = 0.015  # so that a flawless scan does not lose its voxels to the cutoff
_MIN_SUM = 1e-3  # of the usual sum, so that air has a logarithm
_DECAY_RANGE = 0.25  # about the usual decay; an infarct lies below, and oedema above
_MIN_ANISOTROPY = 0.25  # of the usual one; the cortex has more, and blood has none
_TIE = 1e-5  # of the votes in a region, so that rounding decides none
_REGION_MM = 15.0  # a lesion has stray voxels that look healthy, but no such regions


@dataclass(frozen=True)
class BiasField:
    """The exponential of a polynomial in the voxels' indices.

    Attributes
    ----------
    powers : ndarray of int, shape (n_terms, ndim)
    coefficients : ndarray, shape (n_terms,)
    centre, radii : ndarray, shape (ndim,)
        What is taken from the indices, and what they are then divided by.
    limits : ndarray, shape (2,)
        The polynomial is clipped to these, as it means little outside the tissue.
    """

    powers: NDArray
    coefficients: NDArray
    centre: NDArray
    radii: NDArray
    limits: NDArray

    def inside(self, mask: NDArray[np.bool_]) -> NDArray[np.float32]:
        """Return the field in the voxels of `mask`, (V,)."""
        size = self.powers.max() + 1
        logs = np.zeros((size,) * mask.ndim)
        logs[tuple(self.powers.T)] = self.coefficients
        for axis, length in enumerate(mask.shape):
            places = (np.arange(length) - self.centre[axis]) / self.radii[axis]
            logs = np.tensordot(logs, np.vander(places, size, increasing=True), (0, 1))
        return np.exp(logs[mask].clip(*self.limits), dtype=np.float32)


def estimate_bias(signal: TissueSignal, voxel_size: NDArray | None) -> BiasField:
    """Fit the field to the healthy tissue of the core.

    `voxel_size`, (3,), is in mm along the stored axes. None stands for the usual cubes.
    """
    sides = np.full(3, USUAL_VOXEL_MM) if voxel_size is None else voxel_size
    sides = (abs(signal.order.matrix) @ sides)[: signal.mask.ndim]
    means = shell_means(signal.values, signal.gtab)
    contrasts = contrast(signal.values, signal.gtab)
    weighted = means[:, 1:].mean(axis=1)
    decay = decay_of(means[:, 0], weighted)
    anisotropy = contrasts / weighted.clip(TINY)

    core = signal.core
    usual = np.median(decay[core])
    is_healthy = abs(decay - usual) <= _DECAY_RANGE * usual
    is_healthy &= anisotropy >= _MIN_ANISOTROPY * np.median(anisotropy[core])
    votes = np.zeros(signal.mask.shape, np.float32)
    votes[signal.mask] = is_healthy - 0.5
    size = 2 * np.round(_REGION_MM / 2 / sides).astype(int) + 1
    is_healthy &= ndimage.uniform_filter(votes, size)[signal.mask] > _TIE

    rows = core[is_healthy[core]] if is_healthy[core].any() else core
    features = np.c_[means, contrasts].astype(float)
    return _fit_field(features[rows], np.argwhere(signal.mask)[rows], sides)


def _fit_field(features: NDArray, places: NDArray, sides: NDArray) -> BiasField:
    """Fit the field robustly, with a geometric mean of about 1.

    Parameters
    ----------
    features : ndarray, shape (V, K)
        Those of which the sum of the tissues is a linear function.
    places : ndarray of int, shape (V, ndim)
        The voxels' indices.
    sides : ndarray, shape (ndim,)
        The voxel size.
    """
    low = places.min(axis=0)
    high = places.max(axis=0)
    centre = (low + high) / 2
    radii = np.max((high - low + 1) * sides) / 2 / sides
    step = 1 + len(places) // _MAX_VOXELS
    features = features[::step].clip(0)
    powers, terms, counts = _monomials((places[::step] - centre) / radii)

    log_field = np.zeros(len(terms))
    trust = np.ones(len(terms))  # the root of each voxel's weight
    # From the lowest degree up, so that a lesion is dropped before it can be followed.
    for count in np.repeat(counts, _ROUNDS):
        design = trust[:, None] * terms[:, :count]
        ridge = _RIDGE * len(terms) * np.diag(np.arange(count) > 0)
        normal = design.T @ design + ridge

        # The features' weights are to even out only what no field can.
        corrected = features * (trust * np.exp(-log_field))[:, None]
        smooth = design @ np.linalg.solve(normal, design.T @ corrected)
        mean = np.outer(trust, trust @ corrected / (trust @ trust))
        weights, _ = nnls(corrected - smooth + mean, trust)

        log_sums = np.log(np.maximum(features @ weights, _MIN_SUM))
        coefficients = np.linalg.solve(normal, design.T @ (trust * log_sums))
        log_field = terms[:, :count] @ coefficients

        residuals = log_sums - log_field
        residuals -= np.median(residuals)
        deviation = max(np.median(abs(residuals)), _MIN_DEVIATION)
        trust = np.maximum(1 - (residuals / (_TUKEY_CUTOFF * deviation)) ** 2, 0)

    coefficients[0] -= log_field.mean()
    limits = np.quantile(log_field[trust > 0], [0, 1]) - log_field.mean()
    return BiasField(powers, coefficients, centre, radii, limits)


def _monomials(points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the monomials, by rising degree, that `points`, (V, ndim), can support.

    Returns
    -------
    powers : ndarray of int, shape (n_terms, ndim)
    terms : ndarray, shape (V, n_terms)
        Their values at the points.
    counts : ndarray of int, shape (n_degrees,)
        How many of them there are up to each degree.
    """
    powers = np.array(sorted(np.ndindex((_DEGREE + 1,) * points.shape[1]), key=sum))
    counts = np.bincount(powers.sum(axis=1)).cumsum()[: _DEGREE + 1]
    counts = counts[(counts == 1) | (counts * _VOXELS_PER_TERM <= len(points))]
    powers = powers[: counts[-1]]
    terms = np.ones((len(points), len(powers)))
    for coordinate, power in zip(points.T, powers.T, strict=True):
        terms *= np.vander(coordinate, _DEGREE + 1, increasing=True)[:, power]
    return powers, terms, counts
