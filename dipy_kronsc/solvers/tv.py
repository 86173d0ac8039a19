"""The paper's baseline: voxel-wise sparse coding with total variation.

With Psi the identity, it is the paper's equation (7), with the data term halved::

    min 1/2 ||Gamma C - S||^2 + lam ||C||_1 + alpha ||grad (Gamma C)||_{2,1}

The paper gives no algorithm of its own for it, and refers to split Bregman.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc.core.rows import energy
from dipy_kronsc.solvers.fast_fista import fista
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
    """Minimise the module's objective by split Bregman, with the `penalty` mu.

    With the splits ``U = Gamma C`` and ``D = grad U``, and their multipliers P and B,
    it repeats::

        1: C = argmin 1/2 ||Gamma C - S||^2 + mu/2 ||Gamma C - U + P||^2 + lam ||C||_1
        2: D = grad U + B, with each voxel's vector shortened by alpha / mu
        3: U solves (I + grad^T grad) U = Gamma C + P + grad^T (D - B)
        4: P = P + Gamma C - U, and B = B + grad U - D

    What line 2 takes off, times mu, is a feasible dual point. It gives an exact duality
    gap, and the solver stops when that is `tol` of the objective.
    """
    if alpha == 0:
        return fista(problem, monitor, tol=tol, max_iter=1)
    require_memory(
        8.0 * problem.signal.size * (8 + 6 * mask.ndim),
        "solver='tv'",
        "Crop the mask, or use solver='fista'.",
    )
    columns = problem.columns
    signal = problem.signal.astype(np.float64)
    gradient = masked_gradient(mask)
    laplacian = (gradient.T @ gradient + sparse.eye_array(len(signal))).tocsr()

    def grad(images: NDArray) -> NDArray:
        return (gradient @ images).reshape(mask.ndim, *signal.shape)

    def grad_adjoint(field: NDArray) -> NDArray:
        return gradient.T @ field.reshape(-1, signal.shape[1])

    def apply_laplacian(flat: NDArray) -> NDArray:
        return (laplacian @ flat.reshape(signal.shape)).ravel()

    def lower_bound() -> float:
        shifted = signal - grad_adjoint(dual)
        relaxed = columns.lasso(shifted, problem.lams, code)
        value = problem.objective(relaxed.code, shifted - relaxed.code @ columns.atoms)
        return value - relaxed.gap + 0.5 * (energy(signal) - energy(shifted))

    system = LinearOperator((signal.size, signal.size), apply_laplacian, dtype=float)
    mu = penalty or _default_penalty(alpha, grad(signal))
    rule = GapRule(monitor, tol, max_iter)
    code = None
    image = signal.copy()  # U
    image_multiplier = np.zeros_like(signal)  # P
    field_multiplier = np.zeros((mask.ndim, *signal.shape))  # B

    while True:
        # Line 1 is one lasso for each voxel.
        targets = (signal + mu * (image - image_multiplier)) / (1 + mu)
        code = columns.lasso(targets, problem.lams / (1 + mu), code).code
        fitted = code @ columns.atoms

        # Line 2.
        unshrunk = grad(image) + field_multiplier
        dual = mu * unshrunk / np.maximum(mu * _lengths(unshrunk) / alpha, 1)
        field = unshrunk - dual / mu  # D

        # Line 3, by a few conjugate gradients from the last U.
        right_side = grad_adjoint(field - field_multiplier) + fitted + image_multiplier
        flat, _ = cg(
            system, right_side.ravel(), image.ravel(), rtol=1e-30, maxiter=_CG_STEPS
        )
        image = flat.reshape(signal.shape)

        # Line 4.
        image_multiplier += fitted - image
        field_multiplier += grad(image) - field

        variation = _lengths(grad(fitted)).sum()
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
        here = line[:-1][both]
        ahead = line[1:][both]
        places = np.r_[here, here], np.r_[here, ahead]
        entries = np.repeat([-1.0, 1.0], len(here)), places
        parts.append(sparse.csr_array(entries, shape=(n_voxels, n_voxels)))
    return sparse.vstack(parts, format="csr")


def _lengths(field: NDArray) -> NDArray:
    """Return the length of each vector of a field: (ndim, V, G) to (V, G)."""
    return np.sqrt(np.einsum("a...,a...->...", field, field))


def _default_penalty(alpha: float, differences: NDArray) -> float:
    """Return a mu that grows with alpha over the image's typical difference."""
    typical = float(abs(differences).mean()) or alpha
    return float(np.clip(3 * alpha / typical, 1e-2, 1e2))
