"""The diffusion tensor of many voxels at once.

With DIPY's `TensorModel` in its place, the whole of dipy_fit_kronsc takes 2.4 times as
long. Below 1.5 times, this module should go.
"""

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import (
    design_matrix,
    eig_from_lo_tri,
    from_lower_triangular,
)
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.gradients import diffusivity_volumes, tensor_volumes

_MIN_SIGNAL = 1e-3  # of a voxel's brightest sample; in fluid the fit may dip below zero
_DIAGONAL = [0, 2, 5]  # Dxx, Dyy and Dzz, in DIPY's lower triangular order
_VOXELS_PER_TASK = 2048


def plain_tensors(signal: NDArray, gtab: GradientTable) -> tuple[NDArray, NDArray]:
    """Fit tensors to raw samples, by ordinary least squares.

    Parameters
    ----------
    signal : ndarray, shape (V, N)
        Real or complex. The tensor is zero where a sample is not finite.
    gtab : GradientTable
        All tensors are zero if its directions are too few.

    Returns
    -------
    evals : ndarray, shape (V, 3)
        In rising order.
    evecs : ndarray, shape (V, 3, 3)
    """
    tensors = np.zeros((len(signal), 6))
    used = tensor_volumes(gtab)
    if used is not None:
        samples = signal[:, used]
        if np.iscomplexobj(samples):
            samples = abs(samples)
        samples[~np.isfinite(samples).all(axis=1)] = 0
        tensors = _log_signal(samples) @ np.linalg.pinv(design_matrix(gtab)[used]).T
    return np.linalg.eigh(from_lower_triangular(tensors))


def tensor_parameters(signal: NDArray, gtab: GradientTable) -> NDArray:
    """Fit tensors to a fitted signal, by weighted least squares.

    A higher shell may sharpen the shape, and yet bias the size. Then the tensors are
    scaled to the MD of the lower shells, which leaves their FA as it is.

    Parameters
    ----------
    signal : ndarray, shape (V, N)
    gtab : GradientTable

    Returns
    -------
    ndarray, shape (V, 12)
        As `TensorFit` takes them: the falling eigenvalues, and then their vectors.
    """
    for_shape = tensor_volumes(gtab)
    for_size = diffusivity_volumes(gtab)
    if for_shape is None or for_size is None:
        warn("The directions are too few for a tensor, so the FA is zero.")
        return eig_from_lo_tri(np.zeros((len(signal), 6)))

    tensors = _weighted_tensors(signal, gtab, for_shape)
    parts = map_blocks(
        lambda block: eig_from_lo_tri(tensors[block]), len(signal), _VOXELS_PER_TASK
    )
    parameters = np.concatenate(parts)
    if np.any(for_shape != for_size):
        wanted = _weighted_tensors(signal, gtab, for_size)[:, _DIAGONAL].sum(axis=1)
        traces = parameters[:, :3].sum(axis=1)
        rows = (wanted > 0) & (traces > 0)
        parameters[rows, :3] *= (wanted[rows] / traces[rows])[:, None]
    return parameters


def _weighted_tensors(
    signal: NDArray, gtab: GradientTable, used: NDArray[np.bool_]
) -> NDArray:
    """Return the tensors, (V, 6), of the `used` volumes, (N,), of `signal`, (V, N).

    With the design matrix X, each solves ``X^T W X d = X^T W log(signal)``. As in DIPY,
    W is the square of the signal that ordinary least squares predicts.
    """
    # In units of the highest b-value, all columns are of one size.
    highest = gtab.bvals[used].max()
    design = design_matrix(gtab)[used]
    design[:, :6] /= highest
    ordinary = np.linalg.pinv(design).T
    products = np.einsum("ni,nj->nij", design, design).reshape(len(design), -1)

    def fit_block(block: slice) -> NDArray:
        logs = _log_signal(signal[block].compress(used, axis=1)).astype(float)
        predicted = (logs @ ordinary) @ (2 * design.T)
        weights = np.exp(predicted, dtype=signal.dtype).astype(float)
        normal = (weights @ products).reshape(-1, 7, 7)
        right_side = (weights * logs) @ design
        solution = np.linalg.solve(normal, right_side[..., None])
        return np.nan_to_num(solution[:, :6, 0]) / highest

    return np.concatenate(map_blocks(fit_block, len(signal), _VOXELS_PER_TASK))


def _log_signal(samples: NDArray) -> NDArray:
    """Return the logarithm of each row of `samples`, (V, N), over its largest."""
    brightest = samples.max(axis=1, keepdims=True).clip(1e-30)
    return np.log(np.maximum(samples / brightest, _MIN_SIGNAL))
