"""The lasso and its refit on every shift, with the noise and the atoms of one scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.angular import AngularDictionary, FiberAtoms
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.noise import Noise, measure_noise
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.reconst.preparation import PreparedScan
from dipy_kronsc.reconst.settings import Settings
from dipy_kronsc.solvers.api import unconverged_message
from dipy_kronsc.solvers.fast_fista import refit as refit_support
from dipy_kronsc.solvers.lasso.codes import Code, per_entry
from dipy_kronsc.solvers.lasso.columns import ColumnSolver
from dipy_kronsc.solvers.problem import Problem, synthesise
from dipy_kronsc.solvers.record import ConvergenceWarning, Monitor, Step
from dipy_kronsc.spatial import SpatialDictionary

_BAR_LAYOUT = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
# Times in units of a last solve on a Haar basis, as real scans take them.
_PILOT_TIME = 0.5
_STAGE_TIME = 0.4  # of each of the three stages that solve nothing
_FRAME_TIME = 100.0
_SOLVE_SHARE = 0.85  # of the time, where the refit iterates too
_REFIT_UNCONVERGED = "The refit did not converge. Use refit=False, or a larger lam."


class FitProgress(ProgressBar):
    """Follows the stages of a fit, and the steps of a solve that iterates."""

    def __init__(self, settings: Settings, is_frame: bool = False) -> None:
        last = _FRAME_TIME if is_frame else 1.0
        self._solves = [last] * settings.shifts  # the times of those to come
        stages = 0.0
        if settings.two_passes:
            self._solves += [_PILOT_TIME] * settings.shifts
            stages = 3 * _STAGE_TIME
        super().__init__(
            "Fitting",
            sum(self._solves) + stages,
            settings.verbose,
            bar_format=_BAR_LAYOUT,
            smoothing=0,
            miniters=0,
        )
        self._last = last
        self._done = 0.0

    def solver_monitor(self, start: float, stop: float) -> Monitor:
        """Return a monitor that moves the bar between two shares of one solve."""

        def show(step: Step) -> None:
            if monitor.expected_steps > step.iteration:
                share = step.iteration / monitor.expected_steps
                self._show(start + (stop - start) * share, f"step {step.iteration}")

        monitor = Monitor(show)
        return monitor

    def count_solve(self) -> None:
        """Note that the present solve has ended."""
        self._show(1, "")
        self._done += self._solves.pop()

    def count_stage(self) -> None:
        """Note that a stage without a solve has ended."""
        self._done += _STAGE_TIME
        self.update(min(self._done, self.total) - self.n)

    def _show(self, share: float, note: str) -> None:
        if not self._solves:  # a search for a sparsity takes more than were announced
            self._solves.append(self._last)
            self.total: float = self.total + self._last
        self.set_postfix_str(note, refresh=False)
        reached = min(self._done + share * self._solves[-1], self.total)
        self.n: float = max(reached, self.n)
        self.update(0)


@dataclass(frozen=True)
class Atoms:
    """The angular atoms that one fit uses, on the directions of the signal it codes.

    Attributes
    ----------
    angular : AngularDictionary
        The dictionary that they are taken from.
    used : ndarray of int, shape (K,)
        Their columns in that dictionary.
    columns : ColumnSolver
        Gamma, (n_directions, K).
    lengths : ndarray, shape (K,)
        What each was divided by, to have unit norm on these directions.
    """

    angular: AngularDictionary
    used: NDArray
    columns: ColumnSolver
    lengths: NDArray

    def on_table(self, gtab: GradientTable, row_weights: NDArray) -> Self:
        """Return these atoms on another table, with rows times the weights' roots."""
        matrix = (self.angular.signal_atoms(gtab) / self.angular.norms)[:, self.used]
        matrix *= np.sqrt(row_weights)[:, None]
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        return replace(self, columns=ColumnSolver(matrix / lengths), lengths=lengths)

    def in_dictionary(self, code: Code) -> Code:
        """Return `code` as coefficients of ``angular.matrix``, rounded to float32."""
        # Rounded now, so that a saved fit predicts exactly what this one does.
        values = (code.data / self.lengths.take(code.indices)).astype(np.float32)
        indices = self.used.astype(code.indices.dtype).take(code.indices)
        shape = code.shape[0], len(self.angular.norms)
        return sparse.csr_array((values.astype(float), indices, code.indptr), shape)


def choose_atoms(
    angular: AngularDictionary, images: NDArray, sigma: NDArray, grid: CoarseGrid
) -> Atoms:
    """Return all atoms, or the one scale of fibre atoms with the cheapest lasso.

    The trial codes some coarse voxels of `images`, (V, G), at the noise `sigma`, (V,).
    """
    matrix = angular.matrix
    if not isinstance(angular, FiberAtoms) or np.ptp(angular.scales) == 0:
        used = np.arange(matrix.shape[1])
        return Atoms(angular, used, ColumnSolver(matrix), np.ones(len(used)))
    signal = grid.mean(images, TUNING.scale_trial_voxels)
    lams = grid.mean(sigma.astype(float), TUNING.scale_trial_voxels)

    def of_scale(scale: float) -> Atoms:
        used = np.flatnonzero(angular.scales == scale)
        return Atoms(angular, used, ColumnSolver(matrix[:, used]), np.ones(len(used)))

    def objective(atoms: Atoms) -> float:
        code, misfit, _ = atoms.columns.lasso(signal, lams)
        return misfit + per_entry(code, lams) @ abs(code.data)

    return min(map(of_scale, dict.fromkeys(angular.scales)), key=objective)


@dataclass(frozen=True)
class Refit:
    """A ridge fit on the lasso's support, which undoes the lasso's shrinkage.

    With the lasso's value c of each coefficient, and the noise ``sigma_j`` under its
    spatial atom, it minimises::

        ||Gamma C Psi^T - S||^2 + sum (k sigma_j / (|c| + d))^2 C^2

    Attributes
    ----------
    signal : Signal
        S.
    shrinkage : float
        d at the median noise level: what the lasso has taken from each coefficient.
    noise_share : float
        k: the noise in `signal` over that of the scan.
    """

    signal: Signal
    shrinkage: float = 0.0
    noise_share: float = 1.0


@dataclass(frozen=True)
class Solution:
    """A code for each shift, and how they were reached.

    Attributes
    ----------
    codes : list of sparse arrays, shape (N_spatial, K)
        C^T of each shift.
    atoms : Atoms
        The K angular atoms that they are made of.
    lam : float
        The l1 weight at the median noise level.
    history : numpy.recarray
        The solver's iterations on the first shift.
    unconverged : tuple of str
        A message for each solve or search that did not meet its rule.
    """

    codes: list[Code]
    atoms: Atoms
    lam: float
    history: np.recarray
    unconverged: tuple[str, ...]

    @property
    def n_atoms(self) -> int:
        """The number of stored coefficients, over all shifts."""
        return sum(code.nnz for code in self.codes)

    def with_unconverged(self, message: str) -> Self:
        """Return this solution with `message` added to `unconverged`."""
        return replace(self, unconverged=(*self.unconverged, message))


@dataclass(frozen=True)
class Coder:
    """Codes signals on the dictionaries and the noise of one scan.

    Attributes
    ----------
    settings : Settings
        For the solver and its options.
    atoms : Atoms
        Gamma.
    spatial : sequence of SpatialDictionary
        Psi of each shift.
    noise : Noise
    grid : CoarseGrid
        Where the voxels lie.
    progress : FitProgress
    """

    settings: Settings
    atoms: Atoms
    spatial: Sequence[SpatialDictionary]
    noise: Noise
    grid: CoarseGrid
    progress: FitProgress

    @property
    def gtab(self) -> GradientTable:
        """The scan's gradient table."""
        return self.atoms.angular.gtab

    def fitted(self, solution: Solution) -> NDArray:
        """Return ``Gamma C Psi^T`` of `solution`, averaged over the shifts: (V, G)."""
        return synthesise(solution.codes, self.spatial, self.atoms.columns.atoms)

    def code(
        self, signal: Signal, lam: float, refit: Refit | None = None, **overrides: float
    ) -> Solution:
        """Run the solver on each shift, and then any refit.

        Parameters
        ----------
        signal : Signal
        lam : float
            The l1 weight at the median noise level. That of each spatial atom follows
            the noise under it.
        refit : Refit, optional
            To the same `signal`, so that the solve's transform serves again.
        **overrides
            Options for the solver, in place of those in the settings.

        Returns
        -------
        Solution
        """
        options = self.settings.solver_options() | overrides
        options.pop("lam", None)
        if self.settings.algorithm.voxel_wise:
            options["mask"] = self.grid.mask
        solve_share = 1 if refit is None else _SOLVE_SHARE
        codes = []
        histories = []
        unconverged: dict[str, str] = {}  # one message of each kind serves all shifts
        for shift in range(len(self.spatial)):
            problem = self._problem(signal, shift, lam)
            if signal.sampling is not None and problem.spatial.orthonormal:
                # Start from the lasso of the filled-in images, which takes one step.
                targets = problem.spatial.analysis(signal.images)
                start = problem.columns.lasso(targets, problem.lams).code
                problem = replace(problem, start=start)
            monitor = self.progress.solver_monitor(0, solve_share)
            result = self.settings.algorithm.run(problem, monitor, **options)
            if not result.converged:
                message = unconverged_message(self.settings.solver, result)
                unconverged.setdefault("solve", message)
            code = result.coef.T
            if refit is not None:
                monitor = self.progress.solver_monitor(solve_share, 1)
                code, converged = self._refit(problem, shift, code, refit, monitor)
                if not converged:
                    unconverged["refit"] = _REFIT_UNCONVERGED
            codes.append(code)
            histories.append(result.history)
            self.progress.count_solve()
        messages = tuple(unconverged.values())
        return Solution(codes, self.atoms, lam, histories[0], messages)

    def refit(self, solution: Solution, refit: Refit) -> Solution:
        """Refit each support of a `solution` that is already there."""
        codes = []
        for shift, code in enumerate(solution.codes):
            problem = self._problem(refit.signal, shift, solution.lam)
            code, converged = self._refit(problem, shift, code, refit, Monitor())
            codes.append(code)
            if not converged:
                solution = solution.with_unconverged(_REFIT_UNCONVERGED)
        return replace(solution, codes=codes)

    def _refit(
        self, problem: Problem, shift: int, code: Code, refit: Refit, monitor: Monitor
    ) -> tuple[Code, bool]:
        """Return the refitted `code` of one shift, and whether the refit converged."""
        if self.settings.alpha:
            # Refitting to the data would undo the total variation too. By the
            # optimality conditions the code is the lasso of a smoothed signal.
            smoothed = problem.columns.lasso_target(code, problem.lams)
            problem = replace(problem, signal=smoothed)
        sigma = refit.noise_share * refit.signal.noise_gain * self.noise.typical
        sizes = abs(code.data) / per_entry(code, self.noise.ratios[shift])
        ridges = (sigma / (sizes + refit.shrinkage)) ** 2
        return refit_support(problem, code, ridges, monitor)

    def _problem(self, signal: Signal, shift: int, lam: float) -> Problem:
        return Problem(
            signal.images if signal.measured is None else signal.measured,
            self.atoms.columns,
            self.spatial[shift],
            lam * self.noise.ratios[shift],
            sampling=signal.sampling,
        )


def make_coder(scan: PreparedScan, progress: FitProgress) -> Coder:
    """Measure the noise of `scan`, and choose the angular atoms that suit it."""
    grid = CoarseGrid(scan.mask)
    noise = measure_noise(
        scan.signal,
        None if scan.given_sigma is None else scan.given_sigma / scan.noise_scale,
        grid,
        scan.spatial,
        scan.angular.matrix,
        as_map=scan.settings.two_passes,
        around=scan.surrounding_sigma,
        noise_gain=scan.floor_hints.noise_gain,
    )
    atoms = choose_atoms(scan.angular, scan.signal.images, noise.sigma, grid)
    return Coder(scan.settings, atoms, scan.spatial, noise, grid, progress)


def pack_solution(
    scan: PreparedScan, noise: Noise, solution: Solution
) -> tuple[CodedVolume, NDArray]:
    """Turn the last solution into what a fit stores; warn of what did not converge.

    Returns
    -------
    coded : CodedVolume
        As after one pass that kept any floor.
    fitted : ndarray, shape (V, G)
        The signal of its codes.
    """
    unconverged = scan.unconverged + solution.unconverged
    for message in dict.fromkeys(unconverged):
        warn(message, ConvergenceWarning)
    codes = map_items(solution.atoms.in_dictionary, solution.codes)
    fitted = synthesise(codes, scan.spatial, scan.angular.matrix.T)

    sigma = scan.given_sigma
    if sigma is None:
        sigma = noise.typical * scan.noise_scale
    outliers = scan.outliers
    is_repaired = scan.settings.repairs_outliers and bool(outliers.any())
    if scan.earlier_outliers is not None and scan.earlier_outliers.any():
        outliers = outliers | scan.earlier_outliers
        is_repaired = True
    lam = None if scan.settings.algorithm.greedy else float(solution.lam)
    coded = CodedVolume(
        codes=codes,
        spatial=scan.spatial,
        angular=scan.stored_angular,
        mask=scan.mask,
        order=scan.order,
        S0=scan.S0,
        sigma=sigma,
        outliers=outliers,
        outliers_repaired=is_repaired,
        slice_axis=scan.slice_axis,
        lam=lam,
        final_lam=lam,
        rician_floor="absent" if scan.floor_hints.is_absent else "kept",
        converged=not unconverged,
        relative_residual=scan.signal.relative_residual(fitted),
        history=solution.history,
        num_threads=scan.settings.num_threads,
    )
    return coded, fitted
