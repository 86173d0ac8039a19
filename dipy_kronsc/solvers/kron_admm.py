"""Kron-ADMM and Kron-DADMM."""

import math
from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.rows import row_energies
from dipy_kronsc.solvers.kron_fista import shrink
from dipy_kronsc.solvers.lasso.codes import Code, Rows, widened
from dipy_kronsc.solvers.problem import Problem, squared_norm_bound
from dipy_kronsc.solvers.record import GapRule, Monitor, SparseCodeResult
from dipy_kronsc.spatial import Identity, Matrix, Separable, SpatialDictionary

_LARGEST_DECOMPOSITION = 8000

# Each iterate is a dense C^T, and a function that bounds the optimum from below.
Iterates = Iterator[tuple[NDArray, Callable[[], float]]]


def admm(
    problem: Problem,
    monitor: Monitor,
    *,
    tol: float,
    max_iter: int,
    penalty: float | None,
) -> SparseCodeResult:
    """Run Kron-ADMM with the penalty mu: the paper's Algorithms 3 and 4.

    It minimises ``1/2 ||Gamma C Psi^T - S||^2 + lam ||Z||_1`` subject to ``C = Z``::

        Q = Gamma^T S Psi + mu (Z - T)
        C solves Gamma^T Gamma C Psi^T Psi + mu C = Q
        Z = shrink(C + T, lam / mu)
        T = T + C - Z

    The two algorithms differ in the second line only; see `_resolvent`.
    """
    reduced, rows = problem.reduced()
    reduced.require_dense_memory("admm")
    iterates = _admm_iterates(reduced, penalty or _default_mu(reduced))
    return _run(problem, reduced, rows, iterates, GapRule(monitor, tol, max_iter))


def dual_admm(
    problem: Problem,
    monitor: Monitor,
    *,
    tol: float,
    max_iter: int,
    penalty: float | None,
) -> SparseCodeResult:
    """Run Kron-DADMM with the penalty eta: the paper's Algorithm 5.

    It maximises the lasso's dual, ``<A, S> - 1/2 ||A||^2`` subject to
    ``V = Gamma^T A Psi`` and ``|V| <= lam``, and C is the multiplier::

        A solves A + eta Gamma Gamma^T A Psi Psi^T = S - Gamma (C - eta V) Psi^T
        V = clip(C / eta + Gamma^T A Psi, -lam, lam)
        C = shrink(C + eta Gamma^T A Psi, lam eta)
    """
    reduced, rows = problem.reduced()
    reduced.require_dense_memory("dadmm")
    iterates = _dual_iterates(reduced, penalty or 1 / _default_mu(reduced))
    return _run(problem, reduced, rows, iterates, GapRule(monitor, tol, max_iter))


def _admm_iterates(problem: Problem, mu: float) -> Iterates:
    solve = _resolvent(problem, mu)
    correlation = problem.adjoint(problem.signal)
    code, multiplier = np.zeros(problem.code_shape), np.zeros(problem.code_shape)

    def lower_bound() -> float:
        return problem.lower_bound(problem.signal - problem.forward(smooth))

    while True:
        smooth = solve(correlation + mu * (code - multiplier))
        code = shrink(smooth + multiplier, problem.lams[:, None] / mu)
        multiplier += smooth - code
        yield code, lower_bound


def _resolvent(problem: Problem, mu: float) -> Callable[[NDArray], NDArray]:
    """Return the map from Q to the C with ``Gamma^T Gamma C Psi^T Psi + mu C = Q``.

    Each dictionary is decomposed on its smaller side. With both undercomplete this
    is Algorithm 3; otherwise Algorithm 4, with V^T standing in for the
    primed matrix of an undercomplete one.
    """
    gamma, spatial = problem.columns.gamma, problem.spatial
    wide_gamma = gamma.shape[0] < gamma.shape[1]
    wide_psi = spatial.shape[0] < spatial.shape[1]
    angular_values, basis = _eigen(gamma @ gamma.T if wide_gamma else gamma.T @ gamma)
    spatial_values, vectors = _spectrum(spatial, of_rows=wide_psi)
    delta = 1 / (np.outer(spatial_values, angular_values) + mu)

    def scale(values: NDArray) -> NDArray:
        return vectors.synthesis(delta * vectors.analysis(values))

    if not (wide_gamma or wide_psi):
        return lambda q: scale(q @ basis) @ basis.T
    if wide_gamma:
        basis = gamma.T @ basis
    else:
        delta *= angular_values
    if not wide_psi:
        delta *= spatial_values[:, None]

    def solve(q: NDArray) -> NDArray:
        inner = scale(spatial.synthesis(q @ basis) if wide_psi else q @ basis)
        return (q - (spatial.analysis(inner) if wide_psi else inner) @ basis.T) / mu

    return solve


def _dual_iterates(problem: Problem, eta: float) -> Iterates:
    gamma, lams = problem.columns.gamma, problem.lams[:, None]
    angular_values, basis = _eigen(gamma @ gamma.T)
    spatial_values, vectors = _spectrum(problem.spatial, of_rows=True)
    delta = 1 / (1 + eta * np.outer(spatial_values, angular_values))
    code, clipped = np.zeros(problem.code_shape), np.zeros(problem.code_shape)

    def lower_bound() -> float:
        return problem.lower_bound(dual)

    while True:
        misfit = problem.signal - problem.forward(code - eta * clipped)
        dual = vectors.synthesis(delta * vectors.analysis(misfit @ basis)) @ basis.T
        pushed = code / eta + problem.adjoint(dual)
        clipped = np.clip(pushed, -lams, lams)
        code = eta * (pushed - clipped)
        yield code, lower_bound


def _run(
    problem: Problem, reduced: Problem, rows: Rows, iterates: Iterates, rule: GapRule
) -> SparseCodeResult:
    """Take iterates of the `reduced` problem until `rule` stops them."""
    while True:
        code, lower_bound = next(iterates)
        objective = reduced.objective(code, reduced.signal - reduced.forward(code))
        if rule.stops(objective, np.count_nonzero(code), lower_bound):
            return rule.result(widened(Code(code), rows, len(problem.lams)))


def _default_mu(problem: Problem) -> float:
    """Choose mu from ratios alone, so that it suits any scale of the data.

    The best fixed mu falls in proportion as the correlations outgrow lam.
    """
    peaks = problem.columns.peaks(problem.analyse(problem.signal))
    excess = np.maximum(peaks / problem.lams, 1)
    angular_energy = row_energies(problem.columns.atoms).mean()
    atom_energy = angular_energy * squared_norm_bound(problem.spatial)
    return float(atom_energy or 1.0) / math.sqrt(float(np.mean(excess**2)))


def _eigen(gram: NDArray) -> tuple[NDArray, NDArray]:
    values, vectors = np.linalg.eigh(gram)
    return np.maximum(values, 0), vectors


def _spectrum(
    spatial: SpatialDictionary, *, of_rows: bool
) -> tuple[NDArray, SpatialDictionary]:
    """Return the eigenpairs of ``Psi Psi^T`` (`of_rows`) or ``Psi^T Psi``."""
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
        values, vectors = _eigen(spatial.synthesis(spatial.analysis(np.eye(size))))
    else:
        values, vectors = _eigen(spatial.analysis(spatial.synthesis(np.eye(size))))
    return values, Matrix(vectors)
