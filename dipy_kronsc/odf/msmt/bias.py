"""The receive coil's bias field, as the smooth part of the sum of the tissues.

The fractions of a voxel sum to 1 (Raffelt et al., ISMRM 2017). That sum is about linear
in the voxel's b0, its shells' means and its angular contrast. So the weights of those
and the field are fitted together, before any response is known.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

# A coil of many channels needs the fourth degree; with the sixth, a lesion is followed.
_DEGREE = 4
_VOXELS_PER_TERM = 100  # with fewer, the degree is lower
MOST_VOXELS = 8000  # over 200 for each term
_ROUNDS = 3  # at each degree
_RIDGE = 1e-5  # it only settles the terms that a slab or a slice cannot show
# Tukey's, in median deviations. A voxel beyond it is a lesion, a vessel or no tissue.
_CUTOFF, _LEAST_DEVIATION = 5.0, 0.015
_DARKEST = 1e-3  # of the usual sum, so that air has a logarithm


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
        """Return its values in the voxels of `mask`, (V,)."""
        size = self.powers.max() + 1
        logs = np.zeros((size,) * mask.ndim)
        logs[tuple(self.powers.T)] = self.coefficients
        for axis, length in enumerate(mask.shape):
            places = (np.arange(length) - self.centre[axis]) / self.radii[axis]
            logs = np.tensordot(logs, np.vander(places, size, increasing=True), (0, 1))
        return np.exp(logs[mask].clip(*self.limits), dtype=np.float32)


def fit_bias(features: NDArray, places: NDArray, sides: NDArray) -> BiasField:
    """Return the field, with a geometric mean of about 1.

    The `features`, (V, K), are those of the voxels at `places`, (V, ndim), which have
    those `sides`, (ndim,).
    """
    low, high = places.min(axis=0), places.max(axis=0)
    centre, radii = (low + high) / 2, np.max((high - low + 1) * sides) / 2 / sides
    step = 1 + len(places) // MOST_VOXELS
    features, scaled = features[::step].clip(0), (places[::step] - centre) / radii
    powers = np.array(list(itertools.product(range(_DEGREE + 1), repeat=len(sides))))
    powers = powers[np.argsort(powers.sum(axis=1), kind="stable")]
    counts = np.bincount(powers.sum(axis=1)).cumsum()[: _DEGREE + 1]
    counts = counts[(counts == 1) | (counts * _VOXELS_PER_TERM <= len(scaled))]
    powers, terms = powers[: counts[-1]], np.ones((len(scaled), counts[-1]))
    for along, power in zip(scaled.T, powers.T, strict=True):
        terms *= np.vander(along, _DEGREE + 1, increasing=True)[:, power]
    logs, trust = np.zeros(len(terms)), np.ones(len(terms))
    # From the lowest degree up, so that a lesion is dropped before it can be followed.
    for count in np.repeat(counts, _ROUNDS):
        design = trust[:, None] * terms[:, :count]
        normal = design.T @ design + _RIDGE * len(terms) * np.diag(np.arange(count) > 0)
        # The weights are to even out only what no field can.
        flat = features * (trust * np.exp(-logs))[:, None]
        smooth = design @ np.linalg.solve(normal, design.T @ flat)
        level = np.outer(trust, trust @ flat / (trust @ trust))
        totals = features @ nnls(flat - smooth + level, trust)[0]
        totals = np.log(np.maximum(totals, _DARKEST))
        coefficients = np.linalg.solve(normal, design.T @ (trust * totals))
        logs = terms[:, :count] @ coefficients
        misfits = totals - logs - np.median(totals - logs)
        deviation = max(np.median(abs(misfits)), _LEAST_DEVIATION)
        trust = np.maximum(1 - (misfits / (_CUTOFF * deviation)) ** 2, 0)
    coefficients[0] -= logs.mean()
    limits = np.quantile(logs[trust > 0], [0, 1]) - logs.mean()
    return BiasField(powers, coefficients, centre, radii, limits)
