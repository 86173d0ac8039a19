"""From the misfit of some volumes to transforms that go no further than it warrants.

Anisotropy and noise both look a little like motion. But they push different parts of
the head different ways, where motion pushes all alike. So the scatter between the
blocks of the head gives each estimate an error, and the estimates are shrunk by it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.preprocessing.motion.head import N_BLOCKS

# Blocks next to each other share some of their error, which their scatter cannot show.
_CAUTION = 2.0
_ROUNDS = 30  # of expectation-maximisation, for the variance of each parameter
_TINY = 1e-10  # a variance in voxels that keeps the priors invertible
_RIDGE = 1e-6  # of the typical curvature; keeps what cannot be seen finite


@dataclass(frozen=True)
class Evidence:
    """K independent least-squares problems, linear in a transform's top three rows.

    Attributes
    ----------
    votes : ndarray, shape (K, N_BLOCKS, 12)
        Each block's part of the gradient, signed to point downhill.
    curvature : ndarray, shape (12, 12)
        Their common Hessian.
    """

    votes: NDArray
    curvature: NDArray

    def solve(self, basis: NDArray) -> tuple[NDArray, NDArray]:
        """Return the steps along `basis`, (p, 12), as (K, p), and their covariance."""
        curvature = basis @ self.curvature @ basis.T
        ridge = _RIDGE * np.trace(curvature) / len(basis) + 1e-30
        inverse = np.linalg.inv(curvature + ridge * np.eye(len(basis)))
        parts = self.votes @ basis.T @ inverse
        scatter = (parts - parts.mean(axis=1, keepdims=True)).reshape(-1, len(basis))
        return parts.sum(axis=1), _CAUTION * scatter.T @ scatter / len(parts)


def by_block(pulls: NDArray, points: NDArray, n_blocks: int = N_BLOCKS) -> NDArray:
    """Return the votes, (..., n_blocks, 12), of `pulls`, (..., 3, P), at `points`."""
    lead, places = pulls.shape[:-2], _homogeneous(points)
    runs = pulls.reshape(-1, n_blocks, places.shape[1] // n_blocks).swapaxes(0, 1)
    sums = runs @ places.T.reshape(n_blocks, -1, 4)
    return np.moveaxis(sums.reshape(n_blocks, *lead, 12), 0, -2).astype(float)


def curvature_of(products: NDArray, points: NDArray) -> NDArray:
    """Return the Hessian, (12, 12), of the slopes' weighted `products`, (3, 3, P)."""
    places = _homogeneous(points)
    pairs = (places[:, None] * places).reshape(16, -1)
    sums = products.reshape(9, -1).astype(float) @ pairs.T.astype(float)
    return sums.reshape(3, 3, 4, 4).swapaxes(1, 2).reshape(12, 12)


def _homogeneous(points: NDArray) -> NDArray:
    return np.r_[points, np.ones_like(points[:1])]


def shrink(
    estimates: list[NDArray], errors: list[NDArray], trends: list[NDArray]
) -> list[NDArray]:
    """Return the posterior means of sets of `estimates`, (K, p), with `errors`, (p, p).

    Each of the p parameters is a linear function of the `trends`, (K, q), plus a part
    of its own. Both have Gaussian priors about zero, with the most likely variances. So
    a parameter that varies no more than its error ends near zero.
    """
    counts, size = np.array([*map(len, estimates)]), len(errors[0])
    n_trends, sets = trends[0].shape[1], list(zip(estimates, trends, strict=True))
    # Each set enters only through these sums, so all are handled at once.
    squares = np.array([part.T @ part for part in estimates])
    products = np.array([trend.T @ part for part, trend in sets])
    moments = np.array([trend.T @ trend for trend in trends])
    own = along = np.einsum("saa->a", squares) / counts.sum() + _TINY
    for _ in range(_ROUNDS):
        precisions = np.linalg.inv(np.diag(own) + np.array(errors))
        system = np.einsum("sqr,sab->qarb", moments, precisions)
        system = system.reshape(2 * [n_trends * size])
        covariance = np.linalg.inv(system + np.diag(np.tile(1 / along, n_trends)))
        known = np.sum(products @ precisions, axis=0)
        slopes = (covariance @ known.ravel()).reshape(known.shape)
        gains, mixed = precisions * own, slopes.T @ products
        left = squares - mixed - mixed.swapaxes(1, 2) + slopes.T @ moments @ slopes
        left += np.einsum("sqr,qarb->sab", moments, covariance.reshape(2 * known.shape))
        unsure = own * (counts @ (1 - np.einsum("saa->sa", gains)))
        sure = np.sum(left @ gains * gains, axis=(0, 1))
        own = (sure + unsure) / counts.sum() + _TINY
        along = slopes**2 + covariance.diagonal().reshape(slopes.shape)
        along = along.sum(axis=0) / max(n_trends, 1) + _TINY
    return [
        trend @ slopes + (part - trend @ slopes) @ gain
        for (part, trend), gain in zip(sets, gains, strict=True)
    ]
