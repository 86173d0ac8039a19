"""One Gauss-Newton step on a field and a few parameters, by conjugate gradients."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

# The weights of the shift's squared slopes and curvature, in voxels, against the
# squared difference of images whose mean is 1. Slopes alone leave ripples, which the
# Jacobian prints into every volume; more of either flattens the field beside the
# sinuses.
_MEMBRANE, _BENDING = np.float32(0.01), np.float32(0.03)
_MOST_STEPS, _TOLERANCE = 30, 0.02  # the next linearisation changes more than this
_DAMPING = 1e-3  # keeps a parameter that the images hardly show from running away


class NormalEquations:
    """Those of residuals that are linear in a field, its slopes, and p parameters.

    The field's samples are `spacing` voxels apart, (3,), and its slopes along `axes`
    enter the residuals.
    """

    def __init__(self, spacing: NDArray, axes: list[int]) -> None:
        self._spacing, self._axes = spacing.astype(np.float32), axes
        # Field by field, field by parameters, and parameters by parameters.
        self._local: Any = 0
        self._border: Any = 0
        self._corner: Any = 0

    def add(self, local: NDArray, dense: NDArray, weights: NDArray) -> None:
        """Add a residual per voxel, with its derivatives and `weights`, (X, Y, Z).

        `local`, (1 + axes, X, Y, Z), are by the field and its slopes. `dense`, (p + 1,
        X, Y, Z), are by the parameters, and then the residual itself.
        """
        weighted, flat = (local * weights)[:, None], dense.reshape(len(dense), -1)
        self._local += weighted * local
        self._border += self._adjoint(weighted * dense).reshape(flat.shape)
        self._corner += (flat * weights.ravel()) @ flat.T

    def solve(self, field: NDArray, is_free: bool) -> tuple[NDArray, NDArray]:
        """Return the steps of the `field`, if it `is_free`, and of the parameters."""
        corner, pulls = self._corner[:-1, :-1].astype(float), self._corner[:-1, -1]
        damped = corner + _DAMPING * np.diag(corner.diagonal())
        inverse = np.linalg.pinv(damped, 1e-10, hermitian=True).astype(np.float32)
        if not is_free:
            return np.zeros_like(field), -inverse @ pulls
        # The parameters are eliminated, which leaves the Schur complement.
        border = self._border[:-1]

        def product(vector: NDArray) -> NDArray:
            u = vector.reshape(field.shape)
            parts = [u, *(slope(u, axis, self._spacing[axis]) for axis in self._axes)]
            result = self._adjoint(np.einsum("ij...,j...->i...", self._local, parts))
            eliminated = inverse @ (border @ vector) @ border
            return (result + self._tension(u)).ravel() - eliminated

        own = 2 * np.sum(self._spacing**-2)
        diagonal = self._local[0, 0] + (_MEMBRANE * own + _BENDING * own**2)
        for index, axis in enumerate(self._axes, start=1):
            diagonal += self._local[index, index] / (2 * self._spacing[axis] ** 2)
        gradient = self._border[-1] + self._tension(field).ravel()
        gradient -= inverse @ pulls @ border
        system, scaling = (
            LinearOperator((field.size,) * 2, function, dtype=np.float32)
            for function in (product, lambda vector: vector / diagonal.ravel())
        )
        step = cg(system, -gradient, rtol=_TOLERANCE, maxiter=_MOST_STEPS, M=scaling)[0]
        return step.reshape(field.shape), -inverse @ (pulls + border @ step)

    def roughness(self, field: NDArray) -> float:
        """Return the penalty of `field`."""
        return float(np.vdot(field, self._tension(field)))

    def _adjoint(self, parts: NDArray) -> NDArray:
        """Apply the adjoint of taking a field and its slopes, to `parts`."""
        total = parts[0].copy()
        for part, axis in zip(parts[1:], self._axes, strict=True):
            lines = np.moveaxis(total, axis - 3, 0)
            inner = np.moveaxis(part, axis - 3, 0)[1:-1] / (2 * self._spacing[axis])
            lines[2:] += inner
            lines[:-2] -= inner
        return total

    def _tension(self, field: NDArray) -> NDArray:
        curvature = self._laplacian(field)
        return _MEMBRANE * curvature + _BENDING * self._laplacian(curvature)

    def _laplacian(self, field: NDArray) -> NDArray:
        # On the flat array, where every difference is one long run.
        total, values = np.zeros(field.size, field.dtype), field.ravel()
        for axis, spacing in enumerate(self._spacing):
            step = math.prod(field.shape[axis + 1 :])
            rises = np.empty_like(total)
            np.subtract(values[step:], values[:-step], out=rises[:-step])
            rises.reshape(-1, field.shape[axis], step)[:, -1] = 0
            rises *= spacing**-2
            total[step:] += rises[:-step]
            total -= rises
        return total.reshape(field.shape)


def slope(image: NDArray, axis: int, spacing: float = 1.0) -> NDArray:
    """Return central differences along `axis`; they are 0 at both its ends."""
    result = np.zeros_like(image)
    lines, inner = np.moveaxis(image, axis, 0), np.moveaxis(result, axis, 0)[1:-1]
    np.subtract(lines[2:], lines[:-2], out=inner)
    result *= 0.5 / spacing
    return result
