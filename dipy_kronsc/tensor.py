"""The diffusion tensor of many voxels at once.

With DIPY's `TensorModel` in its place, the whole of dipy_fit_kronsc takes 2.4 times as
long (benchmarks/home_made.py). Below 1.5 times, this module should go.
"""

from collections.abc import Callable

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import (
    design_matrix,
    eig_from_lo_tri,
    from_lower_triangular,
)
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import kernel
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.gradients import diffusivity_volumes, tensor_volumes

_FAINTEST = 1e-3  # of a voxel's brightest sample; in fluid the fit may dip below zero


def plain_tensors(signal: NDArray, gtab: GradientTable) -> tuple[NDArray, NDArray]:
    """Return the rising eigenvalues, (V, 3), and their vectors for `signal`, (V, N).

    The fit is ordinary least squares. The tensor is zero where there can be none.
    """
    tensors = np.zeros((len(signal), 7))
    if (used := tensor_volumes(gtab)) is not None:
        samples = (abs(signal) if np.iscomplexobj(signal) else signal)[:, used]
        samples[~np.isfinite(samples).all(axis=1)] = 0
        tensors = _logarithms(samples) @ np.linalg.pinv(design_matrix(gtab)[used]).T
    return np.linalg.eigh(from_lower_triangular(tensors))


def _logarithms(samples: NDArray) -> NDArray:
    brightest = samples.max(axis=1, keepdims=True).clip(1e-30)
    return np.log(np.maximum(samples / brightest, _FAINTEST))


def tensor_parameters(signal: NDArray, gtab: GradientTable) -> NDArray:
    """Return DIPY's falling eigenvalues and their vectors, (V, 12), of `signal`.

    A higher shell may sharpen the shape, and yet bias the size. Then the tensors are
    scaled to the MD of the lower shells, which leaves their FA as it is.
    """
    for_shape = tensor_volumes(gtab)
    for_size = diffusivity_volumes(gtab)
    parameters = _of_tensors(eig_from_lo_tri, signal, gtab, for_shape)
    if np.any(for_shape != for_size):
        wanted = _of_tensors(_trace, signal, gtab, for_size)
        traces = parameters[:, :3].sum(axis=1)
        rows = (wanted > 0) & (traces > 0)
        parameters[rows, :3] *= (wanted[rows] / traces[rows])[:, None]
    return parameters


def _of_tensors(
    measure: Callable[[NDArray], NDArray],
    signal: NDArray,
    gtab: GradientTable,
    used: NDArray[np.bool_] | None,
) -> NDArray:
    """Return a `measure` of DIPY's weighted least-squares tensors.

    They are those of the `used` volumes, (N,), of `signal`, (V, N).
    """
    if used is None:
        warn("The directions are too few for a tensor, so the FA is zero.")
        return measure(np.zeros((len(signal), 6)))
    highest = gtab.bvals[used].max()
    design = design_matrix(gtab)[used] / np.r_[np.full(6, highest), 1]
    ordinary = np.linalg.pinv(design).T
    products = np.einsum("ni,nj->nij", design, design).reshape(len(design), -1)

    def fit_block(block: slice) -> NDArray:
        logs = _logarithms(signal[block].compress(used, axis=1))
        weights = np.exp((logs @ ordinary) @ (2 * design.T))
        tensors = (weights * logs) @ design
        _solve_each((weights @ products).reshape(-1, 7, 7), tensors)
        return measure(np.nan_to_num(tensors[:, :6]) / highest)

    return np.concatenate(map_blocks(fit_block, len(signal), 2048))


def _trace(lower: NDArray) -> NDArray:
    return np.einsum("vii->v", from_lower_triangular(lower))


@kernel
def _solve_each(matrices: NDArray, vectors: NDArray) -> None:
    """Solve many small positive definite systems in place, by elimination."""
    size = vectors.shape[1]
    for voxel in range(len(vectors)):
        matrix, vector = matrices[voxel], vectors[voxel]
        for pivot in range(size):
            for row in range(pivot + 1, size):
                factor = matrix[pivot, row] / matrix[pivot, pivot]
                for column in range(row, size):
                    matrix[row, column] -= factor * matrix[pivot, column]
                vector[row] -= factor * vector[pivot]
        for row in range(size - 1, -1, -1):
            for column in range(row + 1, size):
                vector[row] -= matrix[row, column] * vector[column]
            vector[row] /= matrix[row, row]
