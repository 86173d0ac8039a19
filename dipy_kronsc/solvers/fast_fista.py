"""The default solver, ``solver="fista"``, and the refit that takes the same steps.

It has the minimum of the paper's Kron-FISTA, which is in `kron_fista`. That algorithm
bounds the curvature of both dictionaries, and coherent angular atoms make its steps
tiny. This one bounds that of Psi alone, and solves for the angular side exactly. So
lines 1 to 3 of Algorithm 6 become, with ``L = ||Psi||^2``::

    P = Gamma Z - (Gamma Z Psi^T - S) Psi / L
    C = argmin 1/2 ||Gamma C - P||^2 + lam / L ||C||_1

The second line is one small lasso for each column of C, which `lasso/` solves.

With an orthonormal Psi, such as the default Haar basis, ``P = S Psi`` whatever Z is.
One step is then exact and nothing iterates, as the paper notes under "Psi Orthonormal".

For weighted or undersampled data, ``A Psi`` takes the place of Psi, and it iterates.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.rows import energy
from dipy_kronsc.solvers.lasso.codes import (
    Code,
    accumulate,
    combine,
    empty_code,
    l1_penalty,
    narrowed,
    widened,
)
from dipy_kronsc.solvers.problem import Problem, squared_norm_bound
from dipy_kronsc.solvers.record import Monitor, SparseCodeResult

_MIN_STEPS = 10  # after the warm-up; fewer would not show whether the objective falls
_EXACT_GAP = 1e-7  # the relative duality gap that rounding may leave in an exact solve

# The span is the factor on lam that leaves the code empty.
_LEAST_SPAN = 100.0  # a smaller one is not looked for, which spares most atoms
_FIRST_SHARE = 0.3  # of the span, where the warm-up starts with a few atoms
_WARM_UP_PACE = 1.2  # its steps, over the root of span times redundancy
_LONGEST_WARM_UP = 200  # steps
_STEPS_PER_WARM_UP_STEP = 1.75  # in a typical whole solve; only for the progress bar

_REFIT_TOL = 1e-2  # the refit starts near its minimum, and need not reach it closely
_REFIT_STEPS = 100


def fista(
    problem: Problem,
    monitor: Monitor,
    *,
    tol: float,
    max_iter: int,
    longest_warm_up: int = _LONGEST_WARM_UP,
) -> SparseCodeResult:
    """Minimise ``1/2 ||Gamma C Psi^T - S||^2 + lam ||C||_1``, the paper's (P1mat).

    Parameters
    ----------
    problem : Problem
    monitor : Monitor
    tol : float
        It stops when the last third of its steps gained less than this share.
    max_iter : int
    longest_warm_up : int, optional
        The most steps in which a cold start lowers the weight to lam.

    Returns
    -------
    SparseCodeResult
    """
    columns = problem.columns
    if problem.splits:
        code, misfit, gap = columns.lasso(problem.targets, problem.lams)
        objective = misfit + l1_penalty(code, problem.lams)
        monitor.record(objective, code.nnz)
        converged = gap <= max(tol, _EXACT_GAP) * objective
        return monitor.result(code, objective, gap, converged)

    if problem.start is None:
        start = empty_code(*problem.code_shape)
        warm_up = _warm_up_factors(problem, min(longest_warm_up, max_iter // 3))
    else:
        start = problem.start
        warm_up = np.empty(0)
    factors = itertools.chain(warm_up, itertools.repeat(1.0))

    def solve_columns(targets: NDArray, last: Code, lams: NDArray, _: float) -> Code:
        return columns.lasso(targets, lams, last).code

    code, residual, converged = _accelerate(
        problem,
        start,
        (factor * problem.lams for factor in factors),
        solve_columns,
        problem.objective,
        monitor,
        tol,
        max_iter,
        n_warm_up=len(warm_up),
    )
    objective = monitor.steps[-1].objective
    gap = objective - problem.lower_bound(residual)
    return monitor.result(code, objective, gap, converged)


def refit(
    problem: Problem, code: Code, weights: NDArray, monitor: Monitor
) -> tuple[Code, bool]:
    """Minimise ``||Gamma C Psi^T - S||^2 + sum(weights c^2)`` on the support of `code`.

    This undoes the lasso's shrinkage, and is not in the paper.

    Parameters
    ----------
    problem : Problem
    code : scipy.sparse.csr_array, shape (N_spatial, N_angular)
    weights : ndarray, shape (code.nnz,)
    monitor : Monitor

    Returns
    -------
    code : scipy.sparse.csr_array, shape (N_spatial, N_angular)
    converged : bool
    """
    if problem.splits:
        return problem.columns.ridge(problem.targets, code, weights), True

    def solve_columns(targets: NDArray, support: Code, _: NDArray, step: float) -> Code:
        return problem.columns.ridge(targets, support, step * weights)

    def objective(code: Code, residual: NDArray) -> float:
        return 0.5 * (energy(residual) + float(weights @ code.data**2))

    no_new_atoms = itertools.repeat(np.full(code.shape[0], np.inf))
    code, _, converged = _accelerate(
        problem,
        code,
        no_new_atoms,
        solve_columns,
        objective,
        monitor,
        _REFIT_TOL,
        _REFIT_STEPS,
    )
    return code, converged


def _warm_up_factors(problem: Problem, most_steps: int) -> NDArray:
    """Return the falling factors on lam with which a cold start begins.

    Between atoms that overlap, a step moves a coefficient by at most lam, and k steps
    with momentum by about k² times that. So the number of steps goes with the root of
    the largest coefficient over lam, and of the redundancy.
    """
    rows, targets = problem.analyse_some(problem.signal, _LEAST_SPAN * problem.lams)
    peaks = problem.columns.peaks(targets)
    lams = problem.lams[rows]
    span = np.max(peaks[lams > 0] / lams[lams > 0], initial=_LEAST_SPAN)
    n_voxels, n_spatial = problem.spatial.shape
    wanted = _WARM_UP_PACE * math.sqrt(span * n_spatial / n_voxels)
    n_steps = int(min(wanted, most_steps))
    return np.geomspace(_FIRST_SHARE * span, 1, n_steps, endpoint=False)


def _accelerate(
    problem: Problem,
    code: Code,
    thresholds: Iterator[NDArray],
    solve_columns: Callable[[NDArray, Code, NDArray, float], Code],
    objective: Callable[[Code, NDArray], float],
    monitor: Monitor,
    tol: float,
    max_iter: int,
    n_warm_up: int = 0,
) -> tuple[Code, NDArray, bool]:
    """Take the module's steps with Nesterov's momentum, starting from `code`.

    Parameters
    ----------
    thresholds : iterator of ndarray, shape (N_spatial,)
        For each step, the correlation that an unused spatial atom must exceed.
    solve_columns : callable
        Returns the next code from P, the last code, the thresholds over L, and 1 / L.
    objective : callable
        Returns the objective of a code, given its residual.
    tol : float
        After `n_warm_up` steps, it stops when the last third of the steps changed the
        objective by less than this share.

    Returns
    -------
    code : scipy.sparse.csr_array, shape (N_spatial, N_angular)
    residual : ndarray, like the signal
    converged : bool
    """
    atoms = problem.columns.atoms
    step = 1 / squared_norm_bound(problem.spatial)
    residual = problem.residual(code) if code.nnz else problem.signal
    previous_code = code
    previous_residual = residual
    objectives = [objective(code, residual)]
    fewest_steps = n_warm_up + _MIN_STEPS
    momentum = 1.0
    inertia = 0.0
    for iteration in range(1, max_iter + 1):
        # P, on the spatial atoms that can matter. It is linear in Z, so Z, which is
        # (1 + inertia) C - inertia previous C, is never formed.
        lams = step * next(thresholds)
        rows, targets = problem.analyse_some(
            combine(step * (1 + inertia), residual, -step * inertia, previous_residual),
            lams,
            (code, previous_code),
        )
        accumulate(targets, narrowed(code, rows), atoms, 1 + inertia)
        if inertia > 0:
            accumulate(targets, narrowed(previous_code, rows), atoms, -inertia)

        previous_code = code
        previous_residual = residual
        code = solve_columns(targets, narrowed(code, rows), lams[rows], step)
        code = widened(code, rows, len(lams))
        del targets  # the largest array, before the synthesis needs its own
        residual = problem.residual(code)
        objectives.append(objective(code, residual))

        last_third = 2 * iteration // 3
        change = np.ptp(objectives[last_third:])
        allowed = tol * objectives[-1]
        converged = bool(change <= allowed and iteration >= fewest_steps)
        # The changes of the warm-up say nothing of the end, so guess from its length.
        if last_third < n_warm_up:
            guess = _STEPS_PER_WARM_UP_STEP * n_warm_up + _MIN_STEPS
            monitor.expected_steps = min(guess, max_iter)
        else:
            monitor.expect(change, allowed, fewest_steps, max_iter)
        if monitor.record(objectives[-1], code.nnz) or converged:
            break

        # Lines 4 and 5 of Algorithm 6, with a restart whenever the objective rises.
        if iteration > n_warm_up and objectives[-1] > objectives[-2]:
            momentum = 1.0
        next_momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        inertia = (momentum - 1) / next_momentum
        momentum = next_momentum
    return code, residual, converged
