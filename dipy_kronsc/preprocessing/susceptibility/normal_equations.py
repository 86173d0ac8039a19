"""One Gauss-Newton step on a field and a few parameters, by conjugate gradients."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator, cg

# The weights of the shift's squared slopes and of its squared curvature, in voxels,
# against the squared difference of images whose mean is 1. More of either flattens the
# field beside the sinuses.
_MEMBRANE = 0.01
_BENDING = 0.03  # without it, the Jacobian prints ripples into every volume
_MOST_STEPS = 30  # of conjugate gradients
_TOLERANCE = 0.02  # the next linearisation changes more than this
_DAMPING = 1e-3  # keeps a parameter that the images hardly show from running away


class NormalEquations:
    """Least squares in the steps du of a field and dp of a few parameters.

    With the residuals ``r + A du + B dp``, their weights W and the roughness
    ``(u + du)' R (u + du)``, the equations are::

        (A'W A + R) du + A'W B dp = -A'W r - R u
              B'W A du + B'W B dp = -B'W r

    A takes the field and its slopes at the residual's own sample, so it is never
    formed. R is ``membrane L + L bending L``, for minus the Laplacian L.

    Parameters
    ----------
    shape : tuple of three ints
        That of the field.
    spacing : ndarray, shape (3,)
        The distance between its samples, in voxels.
    axes : list of int
        The axes along which its slopes enter the residuals.
    n_parameters : int
    membrane : float, optional
    bending : float or ndarray of that `shape`, optional
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        spacing: NDArray,
        axes: list[int],
        n_parameters: int,
        membrane: float = _MEMBRANE,
        bending: float | NDArray = _BENDING,
    ) -> None:
        self._membrane = membrane
        self._bending = bending
        self._spacing = spacing.astype(np.float32)
        self._axes = axes
        # A'W A at each sample, between the field and its slopes.
        self._local = np.zeros((1 + len(axes), 1 + len(axes), *shape), np.float32)
        # With r as one more column of B: B'W A, and B'W B.
        self._border = np.zeros((n_parameters + 1, math.prod(shape)), np.float32)
        self._corner = np.zeros((n_parameters + 1, n_parameters + 1), np.float32)

    def add(
        self,
        residuals: NDArray,
        by_field: NDArray,
        by_parameters: NDArray,
        weights: NDArray,
    ) -> None:
        """Add one residual for each sample.

        Parameters
        ----------
        residuals, weights : ndarray, shape (X, Y, Z)
        by_field : ndarray, shape (1 + len(axes), X, Y, Z)
            The derivatives by the field, and by its slopes.
        by_parameters : ndarray, shape (n_parameters, X, Y, Z)
        """
        columns = np.concatenate([by_parameters, residuals[None]])
        flat = columns.reshape(len(columns), -1)
        weighted = (by_field * weights)[:, None]
        self._local += weighted * by_field
        self._border += self._adjoint(weighted * columns).reshape(flat.shape)
        self._corner += (flat * weights.ravel()) @ flat.T

    def solve(
        self, field: NDArray, is_free: bool, most_steps: int = _MOST_STEPS
    ) -> tuple[NDArray, NDArray]:
        """Return du, which is zero unless the `field` u `is_free`, and dp."""
        hessian = self._corner[:-1, :-1].astype(float)
        hessian += _DAMPING * np.diag(hessian.diagonal())
        inverse = np.linalg.pinv(hessian, 1e-10, hermitian=True).astype(np.float32)
        parameter_gradient = self._corner[:-1, -1]
        if not is_free:
            return np.zeros_like(field), -inverse @ parameter_gradient

        # Eliminating dp leaves the Schur complement, for conjugate gradients.
        border = self._border[:-1]
        gradient = self._border[-1] + self._penalty(field).ravel()
        gradient -= inverse @ parameter_gradient @ border

        def schur_product(vector: NDArray) -> NDArray:
            u = vector.reshape(field.shape)
            parts = [u, *(slope(u, axis, self._spacing[axis]) for axis in self._axes)]
            result = self._adjoint(np.einsum("ij...,j...->i...", self._local, parts))
            eliminated = inverse @ (border @ vector) @ border
            return (result + self._penalty(u)).ravel() - eliminated

        size = field.size, field.size
        step, _ = cg(
            LinearOperator(size, schur_product, dtype=np.float32),
            -gradient,
            rtol=_TOLERANCE,
            maxiter=most_steps,
            M=LinearOperator(size, self._rough_inverse(), dtype=np.float32),
        )
        parameter_step = -inverse @ (parameter_gradient + border @ step)
        return step.reshape(field.shape), parameter_step

    def roughness(self, field: NDArray) -> float:
        """Return ``u' R u`` for the `field` u."""
        return float(np.vdot(field, self._penalty(field)))

    def _rough_inverse(self) -> Callable[[NDArray], NDArray]:
        """Return the inverse of ``A'W A + R``, were its weights the same everywhere.

        The cosine transform then makes it diagonal.
        """
        shape = self._local.shape[2:]
        angles = np.ix_(*(np.pi * np.arange(n, dtype=np.float32) / n for n in shape))
        laplacian = sum(
            (2 - 2 * np.cos(angle)) / spacing**2
            for angle, spacing in zip(angles, self._spacing, strict=True)
        )
        spectrum = self._local[0, 0].mean() + self._membrane * laplacian + 1e-12
        spectrum += np.mean(self._bending) * laplacian**2
        for index, axis in enumerate(self._axes, start=1):
            slopes = np.sin(angles[axis]) / self._spacing[axis]
            spectrum += self._local[index, index].mean() * slopes**2
        return lambda vector: idctn(dctn(vector.reshape(shape)) / spectrum).ravel()

    def _adjoint(self, parts: NDArray) -> NDArray:
        """Apply the adjoint of taking a field and its slopes, to `parts`."""
        total = parts[0].copy()
        for part, axis in zip(parts[1:], self._axes, strict=True):
            lines = np.moveaxis(total, axis - 3, 0)
            inner = np.moveaxis(part, axis - 3, 0)[1:-1] / (2 * self._spacing[axis])
            lines[2:] += inner
            lines[:-2] -= inner
        return total

    def _penalty(self, field: NDArray) -> NDArray:
        """Return ``R u`` for the `field` u."""
        curvature = self._laplacian(field)
        return self._membrane * curvature + self._laplacian(self._bending * curvature)

    def _laplacian(self, field: NDArray) -> NDArray:
        """Return ``L u`` for the `field` u, with mirrored edges."""
        # On the flat array, where every difference is one long run.
        values = field.ravel()
        total = np.zeros_like(values)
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
    lines = np.moveaxis(image, axis, 0)
    np.subtract(lines[2:], lines[:-2], out=np.moveaxis(result, axis, 0)[1:-1])
    result *= 0.5 / spacing
    return result
