"""Kron-FISTA: the tuned solver, the refit, and the paper's plain loop."""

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
from dipy_kronsc.solvers.record import GapRule, Monitor, SparseCodeResult

_MIN_STEPS = 10
# The span is the factor on lam that leaves the code empty; the warm-up starts at a
# share of it.
_FIRST_SHARE, _LEAST_SPAN = 0.3, 100.0
_WARM_UP_PACE, _LONGEST_WARM_UP = 1.2, 200
_REFIT_TOL, _REFIT_STEPS = 1e-2, 100


def fista(
    problem: Problem,
    monitor: Monitor,
    *,
    tol: float,
    max_iter: int,
    longest_warm_up: int = _LONGEST_WARM_UP,
) -> SparseCodeResult:
    """Majorise the spatial side only, and solve the angular side exactly.

    It minimises ``1/2 ||Gamma C Psi^T - S||^2 + lam ||C||_1``. This is the paper's
    Algorithm 6 (see `plain_fista`) with its lines 2 and 3 replaced by::

        P = Gamma Z - (Gamma Z Psi^T - S) Psi / L,  with L = ||Psi||^2
        C = argmin 1/2 ||Gamma C - P||^2 + lam / L ||C||_1,  column by column

    With an orthonormal Psi the majorisation is exact, and one step is enough.
    A sampling A changes nothing but that ``A Psi`` takes the place of Psi.
    """
    columns, lams = problem.columns, problem.lams
    if problem.splits:
        code, misfit, gap = columns.lasso(problem.targets, lams)
        objective = misfit + l1_penalty(code, lams)
        monitor.record(objective, code.nnz)
        return monitor.result(code, objective, gap, gap <= max(tol, 1e-7) * objective)

    most = min(longest_warm_up, max_iter // 3)
    warm_up = _warm_up(problem, most) if problem.start is None else np.empty(0)
    boosts = itertools.chain(warm_up, itertools.repeat(1.0))
    code, residual, converged = _accelerate(
        problem,
        empty_code(*problem.code_shape) if problem.start is None else problem.start,
        (boost * lams for boost in boosts),
        lambda targets, previous, lams, _: columns.lasso(targets, lams, previous).code,
        problem.objective,
        monitor,
        tol,
        max_iter,
        warm_up=len(warm_up),
    )
    objective = monitor.steps[-1].objective
    gap = objective - problem.lower_bound(residual)
    return monitor.result(code, objective, gap, converged)


def _warm_up(problem: Problem, most: int) -> NDArray:
    """Return the falling factors on lam with which a cold start begins.

    Between atoms that overlap, a step moves a coefficient by at most lam, and k steps
    with momentum by about k² times that. So the number of steps goes with the root of
    the largest coefficient over lam, and of the redundancy.
    """
    rows, targets = problem.analyse_some(problem.signal, _LEAST_SPAN * problem.lams)
    peaks, lams = problem.columns.peaks(targets), problem.lams[rows]
    span = np.max(peaks[lams > 0] / lams[lams > 0], initial=_LEAST_SPAN)
    n_voxels, n_spatial = problem.spatial.shape
    wanted = _WARM_UP_PACE * math.sqrt(span * n_spatial / n_voxels)
    n_steps = int(min(wanted, most))
    return np.geomspace(_FIRST_SHARE * span, 1, n_steps, endpoint=False)


def refit(
    problem: Problem, code: Code, weights: NDArray, monitor: Monitor
) -> tuple[Code, bool]:
    """Minimise ``||Gamma C Psi^T - S||^2 + sum(weights c^2)`` on the support of `code`.

    Also returns whether that converged.
    """
    columns = problem.columns
    if problem.splits:
        return columns.ridge(problem.targets, code, weights), True
    code, _, converged = _accelerate(
        problem,
        code,
        itertools.repeat(np.full(code.shape[0], np.inf)),
        lambda targets, support, _, step: columns.ridge(
            targets, support, step * weights
        ),
        lambda code, residual: 0.5 * (energy(residual) + float(weights @ code.data**2)),
        monitor,
        _REFIT_TOL,
        _REFIT_STEPS,
    )
    return code, converged


def _accelerate(
    problem: Problem,
    code: Code,
    thresholds: Iterator[NDArray],
    solve_columns: Callable[[NDArray, Code, NDArray, float], Code],
    evaluate: Callable[[Code, NDArray], float],
    monitor: Monitor,
    tol: float,
    max_iter: int,
    warm_up: int = 0,
) -> tuple[Code, NDArray, bool]:
    """Run FISTA on ``P = Gamma C``; return the code, its residual and convergence.

    Each step takes the next `thresholds`, the correlations that an unused spatial atom
    must exceed to matter. Those times the step size, and the step size, go to
    `solve_columns` with the targets and the last code.

    After `warm_up` steps, it stops when the last third of the steps changed the
    objective by less than `tol` of it.
    """
    atoms, step = problem.columns.atoms, 1 / squared_norm_bound(problem.spatial)
    residual = problem.residual(code) if code.nnz else problem.signal
    previous_code, previous_residual = code, residual
    objectives, momentum, inertia = [evaluate(code, residual)], 1.0, 0.0
    for iteration in range(1, max_iter + 1):
        # The extrapolated point is only ever formed inside `targets`.
        lams = step * next(thresholds)
        rows, targets = problem.analyse_some(
            combine(step * (1 + inertia), residual, -step * inertia, previous_residual),
            lams,
            (code, previous_code),
        )
        accumulate(targets, narrowed(code, rows), atoms, 1 + inertia)
        if inertia:
            accumulate(targets, narrowed(previous_code, rows), atoms, -inertia)
        previous_code, previous_residual = code, residual
        code = solve_columns(targets, narrowed(code, rows), lams[rows], step)
        code = widened(code, rows, len(lams))
        del targets
        residual = problem.residual(code)
        objectives.append(evaluate(code, residual))

        recent = objectives[2 * iteration // 3 :]
        change, allowed = max(recent) - min(recent), tol * objectives[-1]
        converged = change <= allowed and iteration >= warm_up + _MIN_STEPS
        # The changes of the warm-up say nothing of the end, so guess from its length.
        if 2 * iteration // 3 < warm_up:
            monitor.expected_steps = min(1.75 * warm_up + _MIN_STEPS, max_iter)
        else:
            monitor.expect(change, allowed, warm_up + _MIN_STEPS, max_iter)
        if monitor.record(objectives[-1], code.nnz) or converged:
            break
        if iteration > warm_up and objectives[-1] > objectives[-2]:
            momentum = 1.0
        momentum, inertia = next_momentum(momentum)
    return code, residual, converged


def plain_fista(
    problem: Problem, monitor: Monitor, *, tol: float, max_iter: int
) -> SparseCodeResult:
    """Run Kron-FISTA as the paper's Algorithm 6 has it.

    It minimises ``1/2 ||Gamma C Psi^T - S||^2 + lam ||C||_1`` by::

        C = shrink(Z - Gamma^T (Gamma Z Psi^T - S) Psi / L, lam / L)
        n' = (1 + sqrt(1 + 4 n^2)) / 2
        Z = C + (n - 1) / n' (C - previous C)

    The line search for L may also lower it.
    """
    problem.require_dense_memory("fista_plain")
    signal, lams = problem.signal.astype(np.float64), problem.lams[:, None]
    gamma_norm = np.linalg.norm(problem.columns.gamma, 2) or 1.0
    lipschitz = largest = float(gamma_norm**2) * squared_norm_bound(problem.spatial)
    code = point = np.zeros(problem.code_shape)
    fitted = fitted_point = np.zeros_like(signal)
    momentum, rule = 1.0, GapRule(monitor, tol, max_iter)

    def lower_bound() -> float:
        return problem.lower_bound(signal - fitted)

    while True:
        gradient = problem.adjoint(fitted_point - signal)
        previous, previous_fitted = code, fitted
        lipschitz = max(0.9 * lipschitz, 1e-6 * largest)
        while True:
            code = shrink(point - gradient / lipschitz, lams / lipschitz)
            fitted = problem.forward(code)
            curvature, moved = energy(fitted - fitted_point), energy(code - point)
            if curvature <= lipschitz * moved or lipschitz >= largest:
                break
            lipschitz = min(2 * lipschitz, largest)
        momentum, inertia = next_momentum(momentum)
        point = code + inertia * (code - previous)
        fitted_point = fitted + inertia * (fitted - previous_fitted)

        objective = problem.objective(code, signal - fitted)
        if rule.stops(objective, np.count_nonzero(code), lower_bound):
            return rule.result(Code(code))


def shrink(values: NDArray, threshold: NDArray | float) -> NDArray:
    """Return the soft threshold of `values`."""
    return values - np.clip(values, -threshold, threshold)


def next_momentum(momentum: float) -> tuple[float, float]:
    """Return Nesterov's next term, and the weight of the extrapolation."""
    following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
    return following, (momentum - 1) / following
