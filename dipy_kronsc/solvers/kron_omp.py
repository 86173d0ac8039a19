"""Kron-OMP and Kron-OMP-PGD, Algorithms 1 and 2 of the paper.

Both solve its problem (P0mat), ``min 1/2 ||Gamma C Psi^T - S||^2`` with at most K
atoms, by adding one atom at a time. In the lines of Algorithm 1::

    1: (i, j) = argmax |Gamma_i^T R Psi_j|, over atoms of unit norm
    2: (i, j) joins the support
    3: c = least squares on the support
    4: R = S - Gamma C Psi^T

Kron-OMP solves line 3 exactly, and Kron-OMP-PGD by the descent in `_descend`.
`_joint_pursuit` follows these lines for any Psi. With an orthonormal Psi,
`_split_pursuit` finds the same atoms far sooner.
"""

from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.kernels.compiler import inlined, kernel
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import blocks, map_blocks
from dipy_kronsc.core.rows import energy, row_energies
from dipy_kronsc.solvers.lasso.active_set import (
    DEPENDENT,
    largest_entry,
    solve_factored,
    solve_lower,
    stage_atom,
    subtract_atoms,
)
from dipy_kronsc.solvers.lasso.codes import (
    BLOCK,
    Code,
    Entries,
    empty_code,
    per_entry,
    stack_rows,
    with_values,
)
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.problem import Problem
from dipy_kronsc.solvers.record import Monitor, SparseCodeResult
from dipy_kronsc.spatial import Matrix, Separable, SpatialDictionary

# Correlations below this share of the signal's norm are rounding noise.
_NEGLIGIBLE = 1e-12
_MAX_DESCENT_STEPS = 100_000
# Ctrl-C cannot stop a kernel, so a long descent pauses after this many products.
_PRODUCTS_AT_ONCE = 10**9
_THRESHOLD_DECAY = 0.6  # from one trial of the split pursuit to the next

_MAX_SECONDS = 1800  # a longer pursuit is refused
# Rough costs on one core, to tell minutes from hours.
_SECONDS_PER_PRODUCT = 1e-10
_SECONDS_PER_TRANSFORMED_VALUE = 1e-8
_TYPICAL_DESCENT_STEPS = 300
_ALTERNATIVE = "Use solver='fista', an orthonormal Psi such as Haar, or fewer atoms."


def kron_omp(
    problem: Problem,
    monitor: Monitor,
    *,
    n_atoms: int | None,
    max_residual: float | None,
    tol: float = 0.0,
) -> SparseCodeResult:
    """Run Kron-OMP, or with a `tol`, Kron-OMP-PGD.

    Parameters
    ----------
    problem : Problem
        No atom is added whose correlation is below its `lams`.
    monitor : Monitor
    n_atoms : int or None
        K, the most atoms.
    max_residual : float or None
        The ``||R||`` at which to stop.
    tol : float, optional
        The relative gradient that ends each descent; 0 is the exact fit.

    Returns
    -------
    SparseCodeResult
    """
    n_spatial, n_angular = problem.code_shape
    n_voxels, n_samples = problem.signal.shape
    rank = min(n_voxels, n_spatial) * min(n_samples, n_angular)
    max_misfit = 0.5 * (max_residual or 0.0) ** 2
    if problem.spatial.orthonormal:
        # Beyond the rank, so that running out of atoms is not taken for success.
        return _split_pursuit(problem, monitor, n_atoms or rank + 1, max_misfit, tol)

    # Without a count, expect one atom per voxel, and stop where it gets too slow.
    expected = min(n_atoms or n_voxels, rank)
    seconds = _estimate_seconds(problem, expected, tol)
    if seconds > _MAX_SECONDS:
        raise ValueError(
            f"OMP with this spatial dictionary would take about {seconds / 3600:.2g} "
            f"hours for {expected} atoms, and the limit is half an hour. {_ALTERNATIVE}"
        )
    capacity = min(n_atoms or rank, rank)
    while _estimate_seconds(problem, capacity, tol) > _MAX_SECONDS:
        capacity = max(expected, int(0.9 * capacity))
    require_memory(
        8.0 * (capacity**2 + 3 * n_spatial * n_angular),
        f"OMP with {capacity} atoms",
        _ALTERNATIVE,
    )
    monitor.expected_steps = expected
    full_is_done = capacity == n_atoms or (capacity == rank and max_misfit == 0)
    fit = _DescentFit(capacity, tol) if tol else _CholeskyFit(capacity)
    return _joint_pursuit(problem, monitor, capacity, full_is_done, max_misfit, fit)


def _joint_pursuit(
    problem: Problem,
    monitor: Monitor,
    capacity: int,
    full_is_done: bool,
    max_misfit: float,
    fit: "_CholeskyFit | _DescentFit",
) -> SparseCodeResult:
    """Add up to `capacity` atoms, until half the squared residual is `max_misfit`.

    `full_is_done` says whether reaching that many atoms counts as converging.
    """
    spatial = problem.spatial
    gram = problem.columns.gram
    residual = signal = problem.signal.astype(np.float64)
    inverse_lengths = np.outer(
        _inverse(_atom_lengths(spatial)), _inverse(gram.diagonal() ** 0.5)
    )
    correlations = problem.adjoint(signal) * inverse_lengths
    floors = np.maximum(problem.lams, _NEGLIGIBLE * np.sqrt(energy(signal)))[:, None]
    rows, atoms = np.zeros((2, capacity), np.int32)  # the paper's J and I
    code = empty_code(*problem.code_shape)
    size = 0
    converged = True
    while 0.5 * energy(residual) > max_misfit:
        if size == capacity or monitor.interrupted:
            converged = size == capacity and full_is_done
            break

        # Line 1: (i, j) = argmax |Gamma_i^T R Psi_j|.
        scores = abs(problem.adjoint(residual)) * inverse_lengths
        earlier = rows[:size], atoms[:size]
        scores[earlier] = 0
        scores[scores <= floors] = 0
        row, atom = np.unravel_index(scores.argmax(), scores.shape)

        # Line 2: (i, j) joins the support.
        rows[size] = row
        atoms[size] = atom
        support = rows[: size + 1], atoms[: size + 1]

        # Line 3. The overlap of two atoms is that of their spatial parts times that of
        # their angular parts.
        impulse = np.zeros((spatial.shape[1], 1))
        impulse[row] = inverse_lengths[row, atom]
        overlaps = spatial.analysis(spatial.synthesis(impulse))[rows[:size], 0]
        overlaps *= gram[atom, atoms[:size]] * inverse_lengths[earlier]
        x = fit.add(overlaps, correlations[support]) if scores[row, atom] > 0 else None
        if x is None:  # nothing is left to gain
            converged = max_misfit == 0
            break
        size += 1
        code = sparse.csr_array((x * inverse_lengths[support], support), code.shape)

        # Line 4: R = S - Gamma C Psi^T.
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


def _estimate_seconds(problem: Problem, n_atoms: int, tol: float) -> float:
    """Estimate the time that `_joint_pursuit` takes for `n_atoms` atoms."""
    spatial = problem.spatial
    n_spatial, n_angular = problem.code_shape
    n_voxels, n_samples = problem.signal.shape
    transform = n_spatial * _SECONDS_PER_TRANSFORMED_VALUE
    lengths = 0.0 if isinstance(spatial, Matrix | Separable) else n_voxels * transform
    if isinstance(spatial, Matrix):
        transform += spatial.matrix.size * _SECONDS_PER_PRODUCT
    selection = n_spatial * n_angular * (n_samples + 30) * _SECONDS_PER_PRODUCT
    n_sweeps = _TYPICAL_DESCENT_STEPS if tol else 2
    solves = float(n_atoms) ** 3 * _SECONDS_PER_PRODUCT * n_sweeps
    return lengths + n_atoms * (2 * n_samples * transform + selection) + solves


# Line 3: least squares on a support that grows by one atom.


class _CholeskyFit:
    """Kron-OMP's exact fit: the Gram matrix's Cholesky factor gains a row."""

    def __init__(self, capacity: int) -> None:
        self.factor = np.zeros((capacity, capacity))

    def add(self, overlaps: NDArray, correlations: NDArray) -> NDArray | None:
        """Return the coefficients, (k + 1,), or None if the new unit atom adds nothing.

        `overlaps`, (k,), are the new atom's with the earlier ones, and
        `correlations`, (k + 1,), are those of all of them with the signal. Both are
        overwritten.
        """
        size = len(overlaps)
        _compiled_solve_lower(self.factor, overlaps, size)
        outside = 1 - overlaps @ overlaps
        if outside <= DEPENDENT:
            return None
        self.factor[size, : size + 1] = np.append(overlaps, np.sqrt(outside))
        _compiled_solve_factored(self.factor, correlations, size + 1)
        return correlations


class _DescentFit:
    """Kron-OMP-PGD's fit: gradient descent from the previous coefficients."""

    def __init__(self, capacity: int, tol: float) -> None:
        self.gram = np.eye(capacity)
        self.x = np.zeros(capacity)
        self.tol = tol

    def add(self, overlaps: NDArray, correlations: NDArray) -> NDArray:
        """Return the coefficients, (k + 1,), as `_CholeskyFit.add`; any atom serves."""
        last = len(overlaps)
        self.gram[last, :last] = self.gram[:last, last] = overlaps
        size = last + 1
        steps = min(1 + _PRODUCTS_AT_ONCE // size**2, _MAX_DESCENT_STEPS)
        for _ in range(_MAX_DESCENT_STEPS // steps):
            if _compiled_descend(
                self.gram, correlations, self.x, size, self.tol, steps
            ):
                break
        return self.x[:size]


@inlined
def _descend(
    gram: NDArray, target: NDArray, x: NDArray, size: int, tol: float, max_steps: int
) -> bool:
    """Solve ``gram x = target`` on the first `size` unknowns, starting from `x`.

    This is the inner loop of Algorithm 2, whose projection is built in since only the
    support is stored. The momentum restarts when it points uphill::

        delta = linesearch(Z)
        X = Z - delta (Gram Z - Gamma^T S Psi)
        n' = (1 + sqrt(1 + 4 n^2)) / 2
        Z = X + (n - 1) / n' (X - previous X)

    Returns whether the gradient fell to `tol` of the target.
    """
    point = x[:size].copy()  # Z
    gradient = np.empty(size)
    goal = 0.0
    for row in range(size):
        goal += (tol * target[row]) ** 2
    momentum = 1.0  # n
    lipschitz = 1.0  # 1 / delta
    for _ in range(max_steps):
        steepness = 0.0
        for row in range(size):
            total = -target[row]
            for column in range(size):
                total += gram[row, column] * point[column]
            gradient[row] = total
            steepness += total * total

        curvature = 0.0
        for row in range(size):
            total = 0.0
            for column in range(size):
                total += gram[row, column] * gradient[column]
            curvature += total * gradient[row]
        while curvature > lipschitz * steepness:
            lipschitz *= 1.5

        uphill = 0.0
        for row in range(size):
            uphill += gradient[row] * (point[row] - gradient[row] / lipschitz - x[row])
        if uphill > 0:
            momentum = 1.0

        next_momentum = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        for row in range(size):
            moved = point[row] - gradient[row] / lipschitz
            point[row] = moved + (momentum - 1) / next_momentum * (moved - x[row])
            x[row] = moved
        momentum = next_momentum
        if steepness <= goal:
            return True
    return False


_compiled_descend = kernel(_descend)
_compiled_solve_lower = kernel(solve_lower)
_compiled_solve_factored = kernel(solve_factored)


# The pursuit for an orthonormal Psi.


def _split_pursuit(
    problem: Problem, monitor: Monitor, n_atoms: int, max_misfit: float, tol: float
) -> SparseCodeResult:
    """Pick atoms until there are `n_atoms` or the misfit is down to `max_misfit`.

    The columns of C do not interact, so each runs its own pursuit. The joint pursuit
    takes the same steps, always from the column whose next correlation is largest, so
    sorting recovers its order.
    """
    lengths = np.sqrt(problem.columns.gram.diagonal())
    lengths[lengths == 0] = np.inf
    columns = ColumnSolver(problem.columns.gamma / lengths)
    targets = problem.targets
    misfit = 0.5 * energy(targets)
    floors = np.maximum(problem.lams, _NEGLIGIBLE * np.sqrt(2 * misfit))
    unlimited = np.full(len(targets), targets.shape[1])
    peaks = columns.peaks(targets)
    pursue = partial(_pursue_columns, columns, targets, peaks, tol=tol)

    # Lower a threshold until the steps above it are enough.
    threshold = 0.99 * np.sort(peaks)[-min(n_atoms, len(peaks) // 4 + 1)]
    while True:
        picks, priorities, gains = pursue(np.maximum(floors, threshold), unlimited)
        exhausted = threshold <= floors.min()
        if exhausted or picks.nnz >= n_atoms or misfit - gains.sum() <= max_misfit:
            break
        threshold *= _THRESHOLD_DECAY

    # Replay them in the joint order, to find where the joint pursuit would stop.
    order = np.argsort(-priorities, kind="stable")[:n_atoms]
    for objective in (misfit - np.cumsum(gains[order])).tolist():
        if misfit <= max_misfit or monitor.interrupted:
            break
        misfit = max(objective, 0.0)
        monitor.record(misfit, len(monitor.steps) + 1)

    # Run each column again, for as many steps as it had by then.
    column_of_pick = per_entry(picks, np.arange(len(targets)))
    taken = column_of_pick[order[: len(monitor.steps)]]
    counts = np.bincount(taken, minlength=len(targets))
    code, _, _ = pursue(np.where(counts > 0, floors, np.inf), counts)
    code = with_values(code, code.data / lengths[code.indices])
    converged = misfit <= max_misfit or (max_misfit == 0 and not monitor.interrupted)
    return monitor.result(code, misfit, None, converged or code.nnz == n_atoms)


def _pursue_columns(
    columns: ColumnSolver,
    targets: NDArray,
    peaks: NDArray,
    floors: NDArray,
    limits: NDArray,
    tol: float,
) -> tuple[Code, NDArray, NDArray]:
    """Run a pursuit for each of the `targets`, (N_spatial, G).

    Parameters
    ----------
    peaks, floors, limits : ndarray, shape (N_spatial,)
        Each target's largest correlation, the correlation at which its pursuit stops,
        and the most atoms that it may take.

    Returns
    -------
    picks : scipy.sparse.csr_array, shape (N_spatial, N_angular)
        The code, with the entries of each row in the order in which they were picked.
    priorities, gains : ndarray, shape (picks.nnz,)
        The weakest correlation on the way to each pick, and what it took off the
        misfit.
    """

    def pursue_block(block: slice) -> tuple[Entries, NDArray, NDArray]:
        rows = np.flatnonzero(peaks[block] >= floors[block])
        counts = np.zeros(block.stop - block.start, np.int32)
        counts[rows], indices, values, priorities, gains = _pursue_rows(
            targets[block][rows] @ columns.gamma,
            columns.gram,
            floors[block][rows],
            limits[block][rows].astype(np.int64),
            targets.shape[1],
            tol,
        )
        return (counts, indices, values), priorities, gains

    parts = map_blocks(pursue_block, len(targets), BLOCK // 4)
    entries, priorities, gains = zip(*parts, strict=True)
    picks = stack_rows(entries, len(columns.gram))
    return picks, np.concatenate(priorities), np.concatenate(gains)


@kernel
def _pursue_rows(
    correlations: NDArray,
    gram: NDArray,
    floors: NDArray,
    limits: NDArray,
    n_samples: int,
    tol: float,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Do the work of `_pursue_columns` on each row of ``targets @ Gamma``.

    Returns each row's number of picks, and their atoms, values, priorities and gains.
    """
    capacity = min(n_samples, len(gram))
    counts = np.empty(len(correlations), np.int32)
    room = len(correlations) * capacity
    indices = np.empty(room, np.int32)
    values = np.empty(room)
    priorities = np.empty(room)
    gains = np.empty(room)
    factor = np.empty((capacity, capacity))
    support_gram = np.empty((capacity, capacity))
    target = np.empty(capacity)
    gradient = np.empty(len(gram))
    stored = np.int64(0)
    for row in range(len(correlations)):
        support = indices[stored:]
        x = values[stored:]
        size = np.int64(0)
        priority = np.inf
        while size < min(capacity, limits[row]):
            # Lines 4 and 1: the residual's correlations, and the largest of them.
            subtract_atoms(correlations[row], gram, support, x, size, gradient)
            for slot in range(size):
                gradient[support[slot]] = 0.0
            atom = largest_entry(gradient)
            outside = stage_atom(factor, gram, support, size, atom)
            if abs(gradient[atom]) <= floors[row] or outside <= DEPENDENT:
                break

            # Line 2. A step cannot come before the weaker ones that led to it.
            priority = min(priority, float(abs(gradient[atom])))
            priorities[stored + size] = priority
            gains[stored + size] = 0.5 * gradient[atom] ** 2 / outside
            support[size] = atom
            target[size] = correlations[row, atom]
            x[size] = 0.0
            size += 1

            # Line 3.
            if tol > 0:
                for slot in range(size):
                    support_gram[size - 1, slot] = gram[atom, support[slot]]
                    support_gram[slot, size - 1] = gram[support[slot], atom]
                _descend(support_gram, target, x, size, tol, _MAX_DESCENT_STEPS)
            else:
                for slot in range(size):
                    x[slot] = target[slot]
                solve_factored(factor, x, size)
        counts[row] = size
        stored += size
    return (
        counts,
        indices[:stored].copy(),
        values[:stored].copy(),
        priorities[:stored].copy(),
        gains[:stored].copy(),
    )
