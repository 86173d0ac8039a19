"""From the misfit of some volumes to transforms that go no further than it warrants.

Anisotropy and noise both look a little like motion. But they push different parts of
the head different ways, where motion pushes all alike. So the scatter between the
blocks of the head gives each estimate an error, and the estimates are shrunk by it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.align._registration.head import N_BLOCKS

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


def by_block(pulls: NDArray, points: NDArray) -> NDArray:
    """Return the votes, (..., N_BLOCKS, 12), of `pulls`, (..., 3, P), at `points`."""
    lead, places = pulls.shape[:-2], _homogeneous(points)
    runs = pulls.reshape(-1, N_BLOCKS, places.shape[1] // N_BLOCKS).swapaxes(0, 1)
    sums = runs @ places.T.reshape(N_BLOCKS, -1, 4)
    return np.moveaxis(sums.reshape(N_BLOCKS, *lead, 12), 0, -2).astype(float)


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
    count, (size, n_trends) = (
        sum(map(len, estimates)),
        (len(errors[0]), trends[0].shape[1]),
    )
    own = along = sum(np.sum(part**2, axis=0) for part in estimates) / count + _TINY
    sets = list(zip(estimates, trends, strict=True))
    for _ in range(_ROUNDS):
        precisions = [np.linalg.inv(np.diag(own) + error) for error in errors]
        system, known = (
            np.diag(np.tile(1 / along, n_trends)),
            np.zeros((n_trends, size)),
        )
        for (part, trend), precision in zip(sets, precisions, strict=True):
            system += np.kron(trend.T @ trend, precision)
            known += trend.T @ part @ precision
        covariance = np.linalg.inv(system)
        slopes = (covariance @ known.ravel()).reshape(n_trends, size)
        means, squares = [], np.zeros(size)
        for (part, trend), precision in zip(sets, precisions, strict=True):
            gain = precision * own
            rest = (part - trend @ slopes) @ gain
            means.append(trend @ slopes + rest)
            of_trend = np.einsum(
                "qr,qarb->ab", trend.T @ trend, covariance.reshape(2 * slopes.shape)
            )
            squares += np.sum(rest**2, axis=0) + np.diag(gain.T @ of_trend @ gain)
            squares += len(part) * own * (1 - gain.diagonal())
        own = squares / count + _TINY
        along = slopes**2 + covariance.diagonal().reshape(slopes.shape)
        along = along.sum(axis=0) / max(n_trends, 1) + _TINY
    return means
