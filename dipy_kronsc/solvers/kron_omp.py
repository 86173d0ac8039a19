"""Kron-OMP and Kron-OMP-PGD."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import blocks
from dipy_kronsc.core.rows import energy, row_energies
from dipy_kronsc.solvers.kron_omp_split import NEGLIGIBLE, split_pursuit
from dipy_kronsc.solvers.lasso.codes import empty_code
from dipy_kronsc.solvers.least_squares import CholeskyFit, DescentFit
from dipy_kronsc.solvers.problem import Problem
from dipy_kronsc.solvers.record import Monitor, SparseCodeResult
from dipy_kronsc.spatial import Matrix, Separable, SpatialDictionary

_MAX_SECONDS = 1800
# Rough costs on one core, to tell minutes from hours.
_SECONDS_PER_PRODUCT, _SECONDS_PER_TRANSFORMED_VALUE = 1e-10, 1e-8
_TYPICAL_DESCENT_STEPS = 300
_ALTERNATIVE = "Use solver='fista', an orthonormal Psi such as Haar, or fewer atoms."


def omp(
    problem: Problem,
    monitor: Monitor,
    *,
    n_atoms: int | None,
    max_residual: float | None,
    tol: float = 0.0,
) -> SparseCodeResult:
    """Run Kron-OMP, the paper's Algorithm 1; with a `tol`, Kron-OMP-PGD, Algorithm 2.

    Both lower ``1/2 ||Gamma C Psi^T - S||^2`` with one more atom at a time::

        (i, j) = argmax |Gamma_i^T R Psi_j|, over atoms of unit norm
        c = least squares on the atoms so far
        R = S - Gamma C Psi^T

    Kron-OMP solves for c exactly. Kron-OMP-PGD finds it by accelerated descent from the
    previous c, until the relative gradient is below `tol`::

        X = Z - delta (Gram Z - Gamma^T S Psi), on the atoms so far
        Z = X + (n - 1) / n' (X - previous X)

    The pursuit is split by column if Psi allows; else it is sized, and run whole.
    """
    n_spatial, n_angular = problem.code_shape
    n_voxels, n_samples = problem.signal.shape
    rank = min(n_voxels, n_spatial) * min(n_samples, n_angular)
    max_misfit = 0.5 * (max_residual or 0.0) ** 2
    if problem.spatial.orthonormal:
        # Beyond the rank, so that running out of atoms is not taken for success.
        return split_pursuit(problem, monitor, n_atoms or rank + 1, max_misfit, tol)

    # Without a count, expect one atom per voxel, and stop where it gets too slow.
    expected = min(n_atoms or n_voxels, rank)
    if (seconds := _seconds(problem, expected, tol)) > _MAX_SECONDS:
        raise ValueError(
            f"OMP with this spatial dictionary would take about {seconds / 3600:.2g} "
            f"hours for {expected} atoms, and the limit is half an hour. {_ALTERNATIVE}"
        )
    capacity = min(n_atoms or rank, rank)
    while _seconds(problem, capacity, tol) > _MAX_SECONDS:
        capacity = max(expected, int(0.9 * capacity))
    require_memory(
        8.0 * (capacity**2 + 3 * n_spatial * n_angular),
        f"OMP with {capacity} atoms",
        _ALTERNATIVE,
    )
    monitor.expected_steps = expected
    full_is_done = capacity == n_atoms or (capacity == rank and max_misfit == 0)
    fit = DescentFit(capacity, tol) if tol else CholeskyFit(capacity)
    return _joint_pursuit(problem, monitor, capacity, full_is_done, max_misfit, fit)


def _joint_pursuit(
    problem: Problem,
    monitor: Monitor,
    capacity: int,
    full_is_done: bool,
    max_misfit: float,
    fit: CholeskyFit | DescentFit,
) -> SparseCodeResult:
    spatial, gram = problem.spatial, problem.columns.gram
    residual = signal = problem.signal.astype(np.float64)
    lengths = gram.diagonal() ** 0.5
    inverse_lengths = np.outer(_inverse(_atom_lengths(spatial)), _inverse(lengths))
    correlations = problem.adjoint(signal) * inverse_lengths
    floors = np.maximum(problem.lams, NEGLIGIBLE * np.sqrt(energy(signal)))[:, None]
    rows, atoms = np.zeros((2, capacity), np.int32)
    code = empty_code(*problem.code_shape)
    size, converged = 0, True
    while 0.5 * energy(residual) > max_misfit:
        if size == capacity or monitor.interrupted:
            converged = size == capacity and full_is_done
            break
        scores = abs(problem.adjoint(residual)) * inverse_lengths
        earlier = rows[:size], atoms[:size]
        scores[earlier] = 0
        scores[scores <= floors] = 0
        row, atom = np.unravel_index(scores.argmax(), scores.shape)
        impulse = np.zeros((spatial.shape[1], 1))
        impulse[row] = inverse_lengths[row, atom]
        overlaps = spatial.analysis(spatial.synthesis(impulse))[rows[:size], 0]
        overlaps *= gram[atom, atoms[:size]] * inverse_lengths[earlier]
        rows[size], atoms[size] = row, atom
        chosen = rows[: size + 1], atoms[: size + 1]
        x = fit.add(overlaps, correlations[chosen]) if scores[row, atom] else None
        if x is None:  # nothing is left to gain
            converged = max_misfit == 0
            break
        size += 1
        code = sparse.csr_array((x * inverse_lengths[chosen], chosen), code.shape)
        residual = signal - spatial.synthesis(code @ problem.columns.atoms)
        monitor.record(0.5 * energy(residual), size)
    return monitor.result(code, 0.5 * energy(residual), None, converged)


def _inverse(lengths: NDArray) -> NDArray:
    """Return 1 / lengths, with 0 for atoms that all but vanish."""
    return 1 / np.where(lengths > 1e-6 * lengths.max(), lengths, np.inf)


def _atom_lengths(spatial: SpatialDictionary) -> NDArray:
    """Return the norm of each spatial atom, (N,)."""
    if isinstance(spatial, Matrix):
        return np.sqrt((spatial.matrix**2).sum(axis=0))
    if isinstance(spatial, Separable):
        return reduce(np.kron, [np.linalg.norm(f, axis=0) for f in spatial.factors])
    n_voxels = spatial.shape[0]
    energies = np.zeros(spatial.shape[1])
    for block in blocks(n_voxels, 64):
        impulses = np.eye(n_voxels, block.stop - block.start, -block.start)
        energies += row_energies(spatial.analysis(impulses))
    return np.sqrt(energies)


def _seconds(problem: Problem, n_atoms: int, tol: float) -> float:
    """Estimate the time of `_joint_pursuit`."""
    spatial, (n_spatial, n_angular) = problem.spatial, problem.code_shape
    n_voxels, n_samples = problem.signal.shape
    transform = n_spatial * _SECONDS_PER_TRANSFORMED_VALUE
    lengths = 0.0 if isinstance(spatial, Matrix | Separable) else n_voxels * transform
    if isinstance(spatial, Matrix):
        transform += spatial.matrix.size * _SECONDS_PER_PRODUCT
    selection = n_spatial * n_angular * (n_samples + 30) * _SECONDS_PER_PRODUCT
    n_sweeps = _TYPICAL_DESCENT_STEPS if tol else 2
    solves = float(n_atoms) ** 3 * _SECONDS_PER_PRODUCT * n_sweeps
    return lengths + n_atoms * (2 * n_samples * transform + selection) + solves
