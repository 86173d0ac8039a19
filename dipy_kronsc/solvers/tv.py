"""The paper's baseline: voxel-wise sparse coding with total variation."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc.core.rows import energy
from dipy_kronsc.solvers.kron_fista import fista
from dipy_kronsc.solvers.problem import Problem
from dipy_kronsc.solvers.record import GapRule, Monitor, SparseCodeResult

_CG_STEPS = 4  # a few do: the system is warm and well-conditioned


def split_bregman(
    problem: Problem,
    monitor: Monitor,
    *,
    tol: float,
    max_iter: int,
    alpha: float,
    mask: NDArray[np.bool_],
    penalty: float | None,
) -> SparseCodeResult:
    """Add ``alpha TV(Gamma C)`` to the voxel-wise objective, and minimise it.

    This is the baseline of the paper's experiments, which has no algorithm box::

        1/2 ||Gamma C - S||^2 + lam ||C||_1 + alpha sum |grad (Gamma C)|

    With the splits ``U = Gamma C`` and ``D = grad U``, a step solves each voxel's
    lasso for C, shrinks the lengths of D, solves ``(I + grad^T grad) U = ...``, and
    adds what each split lacks to its multiplier. The second multiplier is a
    feasible dual point, which gives an exact duality gap.
    """
    if alpha == 0:
        return fista(problem, monitor, tol=tol, max_iter=1)
    require_memory(
        8.0 * problem.signal.size * (8 + 6 * mask.ndim),
        "solver='tv'",
        "Crop the mask, or use solver='fista'.",
    )
    columns, signal = problem.columns, problem.signal.astype(np.float64)
    gradient = masked_gradient(mask)
    laplacian = (gradient.T @ gradient + sparse.eye_array(len(signal))).tocsr()

    def apply(flat: NDArray) -> NDArray:
        return (laplacian @ flat.reshape(signal.shape)).ravel()

    system = LinearOperator((signal.size,) * 2, apply, dtype=float)
    solve = partial(cg, system, rtol=1e-30, maxiter=_CG_STEPS)
    field_shape = (mask.ndim, *signal.shape)
    mu = penalty or _default_penalty(alpha, gradient @ signal)

    code, rule = None, GapRule(monitor, tol, max_iter)
    image, image_multiplier = signal.copy(), np.zeros_like(signal)
    field_multiplier = np.zeros(field_shape)

    def lower_bound() -> float:
        shifted = signal - gradient.T @ dual.reshape(-1, signal.shape[1])
        relaxed = columns.lasso(shifted, problem.lams, code)
        value = problem.objective(relaxed.code, shifted - relaxed.code @ columns.atoms)
        return value - relaxed.gap + 0.5 * (energy(signal) - energy(shifted))

    while True:
        targets = (signal + mu * (image - image_multiplier)) / (1 + mu)
        code = columns.lasso(targets, problem.lams / (1 + mu), code).code
        fitted = code @ columns.atoms
        pushed = (gradient @ image).reshape(field_shape) + field_multiplier
        dual = mu * pushed / np.maximum(mu * _lengths(pushed) / alpha, 1)
        field = pushed - dual / mu
        differences = (field - field_multiplier).reshape(-1, signal.shape[1])
        right_side = gradient.T @ differences + fitted + image_multiplier
        image = solve(right_side.ravel(), image.ravel())[0].reshape(signal.shape)
        image_multiplier += fitted - image
        field_multiplier += (gradient @ image).reshape(field_shape) - field

        variation = _lengths((gradient @ fitted).reshape(field_shape)).sum()
        objective = problem.objective(code, signal - fitted) + alpha * variation
        if rule.stops(objective, code.nnz, lower_bound):
            return rule.result(code)


def masked_gradient(mask: NDArray[np.bool_]) -> sparse.csr_array:
    """Return forward differences between masked neighbours, (ndim * V, V)."""
    n_voxels = int(mask.sum())
    index = np.full(mask.shape, -1)
    index[mask] = np.arange(n_voxels)
    parts = []
    for axis in range(mask.ndim):
        line = np.moveaxis(index, axis, 0)
        both = (line[:-1] >= 0) & (line[1:] >= 0)
        here, ahead = line[:-1][both], line[1:][both]
        places = np.r_[here, here], np.r_[here, ahead]
        entries = np.repeat([-1.0, 1.0], len(here)), places
        parts.append(sparse.csr_array(entries, shape=(n_voxels, n_voxels)))
    return sparse.vstack(parts, format="csr")


def _lengths(field: NDArray) -> NDArray:
    return np.sqrt(np.einsum("a...,a...->...", field, field))


def _default_penalty(alpha: float, differences: NDArray) -> float:
    """Grow with alpha, measured against the image's typical difference."""
    typical = float(abs(differences).mean()) or alpha
    return float(np.clip(3 * alpha / typical, 1e-2, 1e2))
