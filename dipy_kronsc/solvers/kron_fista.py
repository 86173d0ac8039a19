"""Kron-FISTA, line by line as in Algorithm 6 of the paper: ``solver="fista_plain"``.

The default solver, in `fast_fista`, reaches the same minimum far sooner.

References
----------
Schwab, Vidal and Charon. Joint Spatial-Angular Sparse Coding for dMRI with Separable
Dictionaries. Medical Image Analysis 48, 2018. arXiv:1612.05846.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.rows import energy
from dipy_kronsc.solvers.lasso.codes import Code
from dipy_kronsc.solvers.problem import Problem, squared_norm_bound
from dipy_kronsc.solvers.record import GapRule, Monitor, SparseCodeResult

# The line search first tries a smaller L, since sparse steps meet little curvature.
_LIPSCHITZ_DECAY = 0.9
_LEAST_LIPSCHITZ = 1e-6  # of the largest, so that a step stays finite


def kron_fista(
    problem: Problem, monitor: Monitor, *, tol: float, max_iter: int
) -> SparseCodeResult:
    """Minimise ``1/2 ||Gamma C Psi^T - S||^2 + lam ||C||_1``, the paper's (P1mat).

    From ``Z = C = 0``, ``n = 1`` and ``L = ||Gamma||^2 ||Psi||^2``, it repeats::

        1: L = linesearch(Z)
        2: grad f(Z) = Gamma^T (Gamma Z Psi^T - S) Psi
        3: C = shrink(Z - grad f(Z) / L, lam / L)
        4: n' = (1 + sqrt(1 + 4 n^2)) / 2
        5: Z = C + (n - 1) / n' (C - previous C)

    Parameters
    ----------
    problem : Problem
        Its `forward` is ``Gamma . Psi^T``, and its `adjoint` is ``Gamma^T . Psi``.
    monitor : Monitor
    tol : float
        The duality gap at which to stop, as a share of the objective.
    max_iter : int

    Returns
    -------
    SparseCodeResult
    """
    problem.require_dense_memory("fista_plain")
    signal = problem.signal.astype(np.float64)
    lams = problem.lams[:, None]
    rule = GapRule(monitor, tol, max_iter)

    code = point = np.zeros(problem.code_shape)  # C and Z
    fitted = fitted_point = np.zeros_like(signal)  # Gamma C Psi^T and Gamma Z Psi^T
    momentum = 1.0  # n
    gamma_norm = np.linalg.norm(problem.columns.gamma, 2) or 1.0
    lipschitz = largest = float(gamma_norm**2) * squared_norm_bound(problem.spatial)

    while True:
        previous_code = code
        previous_fitted = fitted

        # Line 2: grad f(Z) = Gamma^T (Gamma Z Psi^T - S) Psi.
        gradient = problem.adjoint(fitted_point - signal)

        # Line 1: double L until ||Gamma (C - Z) Psi^T||^2 <= L ||C - Z||^2.
        lipschitz = max(_LIPSCHITZ_DECAY * lipschitz, _LEAST_LIPSCHITZ * largest)
        while True:
            # Line 3: C = shrink(Z - grad f(Z) / L, lam / L).
            code = soft_threshold(point - gradient / lipschitz, lams / lipschitz)
            fitted = problem.forward(code)
            curvature = energy(fitted - fitted_point)
            if curvature <= lipschitz * energy(code - point) or lipschitz >= largest:
                break
            lipschitz = min(2 * lipschitz, largest)

        # Line 4: n' = (1 + sqrt(1 + 4 n^2)) / 2.
        next_momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2

        # Line 5: Z = C + (n - 1) / n' (C - previous C), and likewise its image.
        inertia = (momentum - 1) / next_momentum
        point = code + inertia * (code - previous_code)
        fitted_point = fitted + inertia * (fitted - previous_fitted)
        momentum = next_momentum

        residual = signal - fitted
        objective = problem.objective(code, residual)
        lower_bound = partial(problem.lower_bound, residual)
        if rule.stops(objective, np.count_nonzero(code), lower_bound):
            return rule.result(Code(code))


def soft_threshold(values: NDArray, threshold: NDArray | float) -> NDArray:
    """Return the paper's shrink: ``sign(values) max(|values| - threshold, 0)``."""
    return values - np.clip(values, -threshold, threshold)
