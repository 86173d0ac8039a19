"""From the misfit of some volumes to transforms that go no further than it warrants.

Anisotropy and noise both look a little like motion. But they push different parts of
the head different ways, where motion pushes all alike. So the scatter between the
blocks of the head gives each estimate an error, and the estimates are shrunk by it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.preprocessing.motion.head import N_BLOCKS
from dipy_kronsc.preprocessing.motion.transforms import homogeneous

# Blocks next to each other share some of their error, which their scatter cannot show.
_ERROR_INFLATION = 2.0
_EM_ROUNDS = 30
_LEAST_VARIANCE = 1e-10  # in voxels squared; keeps the priors invertible
_RIDGE = 1e-6  # of the Hessian's mean diagonal; keeps what cannot be seen finite


@dataclass(frozen=True)
class LinearizedCost:
    """K quadratic costs ``g . t + t . H t / 2`` of a change t of a transform.

    t holds the top three rows of the 4 x 4 matrix.

    Attributes
    ----------
    block_gradients : ndarray, shape (K, N_BLOCKS, 12)
        What each block of the head adds to g.
    hessian : ndarray, shape (12, 12)
        H, which all K share.
    """

    block_gradients: NDArray
    hessian: NDArray

    def solve(self, basis: NDArray) -> tuple[NDArray, NDArray]:
        """Take a Gauss-Newton step within the span of `basis`.

        With the basis B, the step is the sum over the blocks of ``-(B H B')^-1 B g``.
        The scatter of those terms gives its covariance, as in the sandwich estimator.

        Parameters
        ----------
        basis : ndarray, shape (p, 12)

        Returns
        -------
        steps : ndarray, shape (K, p)
        covariance : ndarray, shape (p, p)
            That of one step, pooled over all K.
        """
        hessian = basis @ self.hessian @ basis.T
        ridge = _RIDGE * np.trace(hessian) / len(basis) + 1e-30
        inverse = np.linalg.inv(hessian + ridge * np.eye(len(basis)))
        terms = -self.block_gradients @ basis.T @ inverse
        scatter = (terms - terms.mean(axis=1, keepdims=True)).reshape(-1, len(basis))
        return terms.sum(axis=1), _ERROR_INFLATION * scatter.T @ scatter / len(terms)


def sum_gradients(
    gradients: NDArray, points: NDArray, n_blocks: int = N_BLOCKS
) -> NDArray:
    """Turn gradients by the points' places into gradients by their transform.

    Parameters
    ----------
    gradients : ndarray, shape (..., 3, P)
    points : ndarray, shape (3, P)
        In `n_blocks` equal runs.

    Returns
    -------
    ndarray, shape (..., n_blocks, 12)
        Each block's sum of the outer products of the gradient and ``(x, y, z, 1)``.
    """
    by_block = gradients.reshape(-1, n_blocks, points.shape[1] // n_blocks)
    sums = by_block.swapaxes(0, 1) @ homogeneous(points).T.reshape(n_blocks, -1, 4)
    sums = sums.reshape(n_blocks, *gradients.shape[:-2], 12)
    return np.moveaxis(sums, 0, -2).astype(float)


def sum_hessians(hessians: NDArray, points: NDArray) -> NDArray:
    """Turn Hessians by the places, (3, 3, P), into one by the transform, (12, 12)."""
    places = homogeneous(points)
    pairs = (places[:, None] * places).reshape(16, -1)
    sums = hessians.reshape(9, -1).astype(float) @ pairs.T.astype(float)
    return sums.reshape(3, 3, 4, 4).swapaxes(1, 2).reshape(12, 12)


def posterior_means(
    estimates: list[NDArray], errors: list[NDArray], designs: list[NDArray]
) -> list[NDArray]:
    """Shrink noisy estimates of p parameters by empirical Bayes.

    Set s holds the estimates ``Y = X B + Z + noise``. The slopes B, (q, p), are common
    to all sets, and Z is what they do not explain. The rows of the noise, of Z and of B
    are Gaussian about zero, with the covariances E, ``D = diag(d)`` and ``diag(c)``.
    Expectation-maximisation finds the likeliest d and c::

        W = (D + E)^-1,  G = W D                     for each set
        B ~ N(C vec(sum X'Y W), C),  C^-1 = sum X'X (x) W + I (x) diag(1 / c)
        Z ~ N((Y - X B) G, D - D G)
        d = mean of E[Z^2] over all rows,  c = mean of E[B^2] over its rows

    So a parameter that varies no more than its error ends near zero.

    Parameters
    ----------
    estimates : list of ndarray, shape (K, p)
        Y; each set has its own K.
    errors : list of ndarray, shape (p, p)
        E.
    designs : list of ndarray, shape (K, q)
        X; q may be 0.

    Returns
    -------
    list of ndarray, shape (K, p)
        The posterior means of ``X B + Z``.
    """
    sets = list(zip(designs, estimates, strict=True))
    n_rows = np.array([len(Y) for Y in estimates])
    # Each set enters only through these sums, so all are handled at once.
    XtX = np.array([X.T @ X for X in designs])
    XtY = np.array([X.T @ Y for X, Y in sets])
    YtY = np.array([Y.T @ Y for Y in estimates])
    _, q, p = XtY.shape
    d = c = np.einsum("saa->a", YtY) / n_rows.sum() + _LEAST_VARIANCE
    for _ in range(_EM_ROUNDS):
        # The posterior of the slopes.
        W = np.linalg.inv(np.diag(d) + np.array(errors))
        precision = np.einsum("sqr,sab->qarb", XtX, W).reshape(q * p, q * p)
        C = np.linalg.inv(precision + np.diag(np.tile(1 / c, q)))
        B = (C @ np.sum(XtY @ W, axis=0).ravel()).reshape(q, p)

        # The expected (Y - X B)' (Y - X B) of each set.
        cross = B.T @ XtY
        scatter = YtY - cross - cross.swapaxes(1, 2) + B.T @ XtX @ B
        scatter += np.einsum("sqr,qarb->sab", XtX, C.reshape(q, p, q, p))

        # Each prior variance is a squared posterior mean plus a posterior variance.
        G = W * d
        squared_means = np.sum(scatter @ G * G, axis=(0, 1))
        variances = d * (n_rows @ (1 - np.einsum("saa->sa", G)))
        d = (squared_means + variances) / n_rows.sum() + _LEAST_VARIANCE
        squared_slopes = B**2 + C.diagonal().reshape(q, p)
        c = squared_slopes.sum(axis=0) / max(q, 1) + _LEAST_VARIANCE
    return [X @ B + (Y - X @ B) @ gain for (X, Y), gain in zip(sets, G, strict=True)]
