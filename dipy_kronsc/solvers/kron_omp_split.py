"""Kron-OMP and Kron-OMP-PGD for an orthonormal Psi, where columns do not interact.

Each column runs its own pursuit. The joint pursuit takes the same steps, always
from the column whose next correlation is largest, so sorting recovers its order.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import inlined, kernel
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.rows import energy
from dipy_kronsc.solvers.lasso.active_set import (
    DEPENDENT,
    largest_entry,
    solve_factored,
    stage_atom,
    subtract_atoms,
)
from dipy_kronsc.solvers.lasso.codes import (
    BLOCK,
    Code,
    per_entry,
    stack_rows,
    with_values,
)
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.least_squares import MAX_DESCENT_STEPS, descend
from dipy_kronsc.solvers.problem import Problem
from dipy_kronsc.solvers.record import Monitor, SparseCodeResult

# Correlations below this share of the signal's norm are rounding noise.
NEGLIGIBLE = 1e-12


def split_pursuit(
    problem: Problem,
    monitor: Monitor,
    n_atoms: int,
    max_misfit: float,
    descent_tol: float,
) -> SparseCodeResult:
    """Pick atoms until there are `n_atoms` or the misfit is down to `max_misfit`.

    `descent_tol` is that of Kron-OMP-PGD, or 0 for Kron-OMP.
    """
    lengths = np.sqrt(problem.columns.gram.diagonal())
    lengths[lengths == 0] = np.inf
    columns = ColumnSolver(problem.columns.gamma / lengths)
    targets = problem.analyse(problem.signal)
    misfit = 0.5 * energy(targets)
    floors = np.maximum(problem.lams, NEGLIGIBLE * np.sqrt(2 * misfit))
    unlimited = np.full(len(targets), targets.shape[1])

    # Lower a threshold until the steps above it are enough.
    peaks = columns.peaks(targets)
    pursue = partial(_pursue, columns, targets, peaks, descent_tol=descent_tol)
    threshold = 0.99 * np.sort(peaks)[-min(n_atoms, len(peaks) // 4 + 1)]
    while True:
        picks, priorities, gains = pursue(np.maximum(floors, threshold), unlimited)
        exhausted = threshold <= floors.min()
        if exhausted or picks.nnz >= n_atoms or misfit - gains.sum() <= max_misfit:
            break
        threshold *= 0.6

    order = np.argsort(-priorities, kind="stable")[:n_atoms]
    for objective in (misfit - np.cumsum(gains[order])).tolist():
        if misfit <= max_misfit or monitor.interrupted:
            break
        misfit = max(objective, 0.0)
        monitor.record(misfit, len(monitor.steps) + 1)
    taken = per_entry(picks, np.arange(len(targets)))[order[: len(monitor.steps)]]
    counts = np.bincount(taken, minlength=len(targets))
    code, _, _ = pursue(np.where(counts, floors, np.inf), counts)
    code = with_values(code, code.data / lengths[code.indices])
    converged = misfit <= max_misfit or (max_misfit == 0 and not monitor.interrupted)
    return monitor.result(code, misfit, None, converged or code.nnz == n_atoms)


def _pursue(
    columns: ColumnSolver,
    targets: NDArray,
    peaks: NDArray,
    floors: NDArray,
    limits: NDArray,
    descent_tol: float,
) -> tuple[Code, NDArray, NDArray]:
    """Return each column's picks in order, with their priorities and gains.

    A column whose largest correlation, in `peaks`, is below its floor is skipped.
    """

    def pursue_block(block: slice) -> tuple[NDArray, ...]:
        rows = np.flatnonzero(peaks[block] >= floors[block])
        counts = np.zeros(block.stop - block.start, np.int32)
        counts[rows], *entries = _pursue_rows(
            targets[block][rows] @ columns.gamma,
            columns.gram,
            floors[block][rows],
            limits[block][rows].astype(np.int64),
            targets.shape[1],
            descent_tol,
        )
        return counts, *entries

    parts = map_blocks(pursue_block, len(targets), BLOCK // 4)
    priorities, gains = (np.concatenate([part[i] for part in parts]) for i in (3, 4))
    picks = stack_rows([part[:3] for part in parts], len(columns.gram))
    return picks, priorities, gains


@kernel
def _pursue_rows(
    correlations: NDArray,
    gram: NDArray,
    floors: NDArray,
    limits: NDArray,
    n_samples: int,
    descent_tol: float,
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Run the pursuit on each row."""
    capacity = min(n_samples, len(gram))
    counts = np.empty(len(correlations), np.int32)
    room = len(correlations) * capacity
    indices = np.empty(room, np.int32)
    values, priorities, gains = np.empty(room), np.empty(room), np.empty(room)
    factor = np.empty((capacity, capacity))
    target, gradient = np.empty(capacity), np.empty(len(gram))
    stored = np.int64(0)
    for row in range(len(correlations)):
        support, x = indices[stored:], values[stored:]
        size, priority = np.int64(0), np.inf
        while size < min(capacity, limits[row]):
            subtract_atoms(correlations[row], gram, support, x, size, gradient)
            for slot in range(size):
                gradient[support[slot]] = 0.0
            atom = largest_entry(gradient)
            outside = stage_atom(factor, gram, support, size, atom)
            if abs(gradient[atom]) <= floors[row] or outside <= DEPENDENT:
                break
            # A step cannot come before the weaker ones that led to it.
            priority = min(priority, abs(gradient[atom]))
            priorities[stored + size] = priority
            gains[stored + size] = 0.5 * gradient[atom] ** 2 / outside
            support[size], target[size], x[size] = atom, correlations[row, atom], 0.0
            size += 1
            if descent_tol > 0:
                _fit_by_descent(gram, support, target, x, size, descent_tol)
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


@inlined
def _fit_by_descent(
    gram: NDArray, support: NDArray, target: NDArray, x: NDArray, size: int, tol: float
) -> None:
    """The inner loop of Algorithm 2, from the previous `x`."""
    small_gram = np.empty((size, size))
    for row in range(size):
        for column in range(size):
            small_gram[row, column] = gram[support[row], support[column]]
    descend(small_gram, target, x, size, tol, MAX_DESCENT_STEPS)
