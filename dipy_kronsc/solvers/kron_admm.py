"""Kron-ADMM and Kron-DADMM, Algorithms 3 to 5 of the paper.

Both solve its problem (P1mat), ``min 1/2 ||Gamma C Psi^T - S||^2 + lam ||C||_1``, and
stop when the duality gap is `tol` of the objective. The arrays are the transposes of
the paper's matrices.
"""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.rows import row_energies
from dipy_kronsc.solvers.kron_fista import soft_threshold
from dipy_kronsc.solvers.lasso.codes import Code, widened
from dipy_kronsc.solvers.problem import Problem, squared_norm_bound
from dipy_kronsc.solvers.record import GapRule, Monitor, SparseCodeResult
from dipy_kronsc.spatial import Identity, Matrix, Separable, SpatialDictionary

_LARGEST_DECOMPOSITION = 8000  # rows; the time grows with their cube


def kron_admm(
    problem: Problem,
    monitor: Monitor,
    *,
    tol: float,
    max_iter: int,
    penalty: float | None,
) -> SparseCodeResult:
    """Run Kron-ADMM with the `penalty` mu: the paper's Algorithms 3 and 4.

    It minimises ``1/2 ||Gamma C Psi^T - S||^2 + lam ||Z||_1`` subject to ``C = Z``.
    With T for the multiplier over mu, it repeats::

        1: Q = Gamma^T S Psi + mu (Z - T)
        2: C solves Gamma^T Gamma C Psi^T Psi + mu C = Q
        3: Z = shrink(C + T, lam / mu)
        4: T = T + C - Z

    The two algorithms differ in line 2 only; see `_resolvent`. The result is Z.
    """
    n_spatial = len(problem.lams)
    problem, rows = problem.reduced()
    problem.require_dense_memory("admm")
    mu = penalty or _default_mu(problem)
    rule = GapRule(monitor, tol, max_iter)
    solve = _resolvent(problem, mu)
    correlation = problem.adjoint(problem.signal)
    code = np.zeros(problem.code_shape)  # Z
    multiplier = np.zeros(problem.code_shape)  # T

    def lower_bound() -> float:
        return problem.lower_bound(problem.signal - problem.forward(dense_code))

    while True:
        # Lines 1 and 2.
        dense_code = solve(correlation + mu * (code - multiplier))
        # Lines 3 and 4.
        code = soft_threshold(dense_code + multiplier, problem.lams[:, None] / mu)
        multiplier += dense_code - code

        objective = problem.objective(code, problem.signal - problem.forward(code))
        if rule.stops(objective, np.count_nonzero(code), lower_bound):
            return rule.result(widened(Code(code), rows, n_spatial))


def _resolvent(problem: Problem, mu: float) -> Callable[[NDArray], NDArray]:
    """Return the map from Q to the C with ``Gamma^T Gamma C Psi^T Psi + mu C = Q``.

    Each dictionary is decomposed on its smaller side, with eigenvalues d. Let
    ``Delta[i, j] = 1 / (d_Gamma[i] d_Psi[j] + mu)``. If both are undercomplete, with
    eigenvectors V, this is Algorithm 3::

        C = V_Gamma (Delta * (V_Gamma^T Q V_Psi)) V_Psi^T

    Otherwise it is Algorithm 4, where ``Gamma' = U_Gamma^T Gamma``, and likewise Psi'::

        C = (Q - Gamma'^T (Delta * (Gamma' Q Psi'^T)) Psi') / mu

    If only one is undercomplete, its primed matrix is ``sqrt(d) V^T``.
    """
    gamma = problem.columns.gamma
    spatial = problem.spatial
    wide_gamma = gamma.shape[0] < gamma.shape[1]
    wide_psi = spatial.shape[0] < spatial.shape[1]
    angular_values, basis = _eigen(gamma @ gamma.T if wide_gamma else gamma.T @ gamma)
    spatial_values, vectors = _spatial_eigen(spatial, of_rows=wide_psi)
    delta = 1 / (np.outer(spatial_values, angular_values) + mu)

    def scale(values: NDArray) -> NDArray:
        return vectors.synthesis(delta * vectors.analysis(values))

    if not (wide_gamma or wide_psi):
        return lambda q: scale(q @ basis) @ basis.T
    if wide_gamma:
        basis = gamma.T @ basis
    else:
        delta *= angular_values
    if wide_psi:
        return lambda q: (
            (q - spatial.analysis(scale(spatial.synthesis(q @ basis))) @ basis.T) / mu
        )
    delta *= spatial_values[:, None]
    return lambda q: (q - scale(q @ basis) @ basis.T) / mu


def kron_dadmm(
    problem: Problem,
    monitor: Monitor,
    *,
    tol: float,
    max_iter: int,
    penalty: float | None,
) -> SparseCodeResult:
    """Run Kron-DADMM with the `penalty` eta: the paper's Algorithm 5.

    It maximises the lasso's dual, ``<A, S> - 1/2 ||A||^2`` subject to
    ``V = Gamma^T A Psi`` and ``|V| <= lam``, and C is the multiplier::

        1: A solves A + eta Gamma Gamma^T A Psi Psi^T = S - Gamma (C - eta V) Psi^T
        2: V = clip(C / eta + Gamma^T A Psi, -lam, lam)
        3: C = shrink(C + eta Gamma^T A Psi, lam eta)

    In the eigenvectors of ``Gamma Gamma^T`` and ``Psi Psi^T``, with eigenvalues d,
    line 1 is a product with ``Delta[i, j] = 1 / (1 + eta d_Gamma[i] d_Psi[j])``.
    """
    n_spatial = len(problem.lams)
    problem, rows = problem.reduced()
    problem.require_dense_memory("dadmm")
    eta = penalty or 1 / _default_mu(problem)
    rule = GapRule(monitor, tol, max_iter)
    gamma = problem.columns.gamma
    lams = problem.lams[:, None]
    angular_values, basis = _eigen(gamma @ gamma.T)
    spatial_values, vectors = _spatial_eigen(problem.spatial, of_rows=True)
    delta = 1 / (1 + eta * np.outer(spatial_values, angular_values))
    code = np.zeros(problem.code_shape)  # C
    clipped = np.zeros(problem.code_shape)  # V

    while True:
        # Line 1.
        misfit = problem.signal - problem.forward(code - eta * clipped)
        dual = vectors.synthesis(delta * vectors.analysis(misfit @ basis)) @ basis.T
        # Lines 2 and 3: shrinking keeps just what clipping takes off.
        unclipped = code / eta + problem.adjoint(dual)
        clipped = np.clip(unclipped, -lams, lams)
        code = eta * (unclipped - clipped)

        objective = problem.objective(code, problem.signal - problem.forward(code))
        lower_bound = partial(problem.lower_bound, dual)
        if rule.stops(objective, np.count_nonzero(code), lower_bound):
            return rule.result(widened(Code(code), rows, n_spatial))


def _default_mu(problem: Problem) -> float:
    """Choose mu from ratios alone, so that it suits any scale of the data.

    The best fixed mu falls in proportion as the correlations outgrow lam.
    """
    peaks = problem.columns.peaks(problem.analyse(problem.signal))
    excess = np.maximum(peaks / problem.lams, 1)
    angular_energy = row_energies(problem.columns.atoms).mean()
    atom_energy = angular_energy * squared_norm_bound(problem.spatial)
    return float(atom_energy or 1.0) / math.sqrt(np.mean(excess**2))


def _eigen(gram: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenvalues, none below zero, and eigenvectors of a Gram matrix."""
    values, vectors = np.linalg.eigh(gram)
    return np.maximum(values, 0), vectors


def _spatial_eigen(
    spatial: SpatialDictionary, *, of_rows: bool
) -> tuple[NDArray, SpatialDictionary]:
    """Return the eigenpairs of ``Psi Psi^T`` (`of_rows`) or of ``Psi^T Psi``."""
    size = spatial.shape[0] if of_rows else spatial.shape[1]
    if spatial.orthonormal or (spatial.tight and of_rows):
        return np.ones(1), Identity(size)
    if isinstance(spatial, Separable):
        parts = [_eigen(f @ f.T if of_rows else f.T @ f) for f in spatial.factors]
        spectra, bases = zip(*parts, strict=True)
        return reduce(np.kron, spectra), Separable(*bases)
    if size > _LARGEST_DECOMPOSITION:
        raise ValueError(
            f"This solver would decompose a {size} x {size} matrix, and the limit is "
            f"{_LARGEST_DECOMPOSITION}. Use solver='fista', or a tight or separable "
            "Psi."
        )
    if of_rows:
        gram = spatial.synthesis(spatial.analysis(np.eye(size)))
    else:
        gram = spatial.analysis(spatial.synthesis(np.eye(size)))
    values, vectors = _eigen(gram)
    return values, Matrix(vectors)
