"""Codes of one signal on every shift: the solve, its refit, and a sparsity search."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from tqdm import tqdm

from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.denoise.floor import Floor, FloorJudge
from dipy_kronsc.denoise.noise import Noise
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.atoms import Atoms
from dipy_kronsc.reconst.coded import Interpolation
from dipy_kronsc.reconst.settings import Settings
from dipy_kronsc.solvers.api import unconverged_message
from dipy_kronsc.solvers.kron_fista import refit as refit_support
from dipy_kronsc.solvers.lasso.codes import Code, per_entry
from dipy_kronsc.solvers.problem import Problem, synthesise
from dipy_kronsc.solvers.record import Monitor, Step
from dipy_kronsc.spatial import SpatialDictionary

_LAYOUT = "{l_bar}{bar}| {n:.3g}/{total} solves [{elapsed}<{remaining}{postfix}]"


class Progress:
    """Counts solves, and the parts of a solve that iterates; silent without a `bar`."""

    def __init__(self, bar: tqdm | None = None) -> None:
        self._bar, self._solved = bar, 0

    def monitor(self, start: float = 0.0, stop: float = 1.0) -> Monitor:
        """Return a monitor for the present solve, from one share of it to another."""

        def show(step: Step) -> None:
            if monitor.expected_steps > step.iteration:
                share = step.iteration / monitor.expected_steps
                self._show(start + (stop - start) * share, f"step {step.iteration}")

        monitor = Monitor(None if self._bar is None else show)
        return monitor

    def count_solve(self) -> None:
        """Note that the present solve has ended."""
        self._show(1, "")
        self._solved += 1

    def _show(self, share: float, note: str) -> None:
        if self._bar is not None:
            # A search for a sparsity takes more solves than were announced.
            self._bar.total = max(self._bar.total, self._solved + 1)
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.n = max(self._solved + share, self._bar.n)
            self._bar.update(0)


@contextmanager
def show_progress(n_solves: int, verbose: bool) -> Iterator[Progress]:
    """Log the progress while the body runs, and show a bar if `verbose`."""
    options = {"bar_format": _LAYOUT, "smoothing": 0, "miniters": 0}
    with ProgressBar("Fitting", n_solves, verbose, **options) as bar:
        yield Progress(bar)


_SPARSITY_TOLERANCE, _MAX_SEARCH_STEPS = 0.02, 30
# On real slabs these take a fifth of the steps, and change the error by 0.1%.
_ROUGH_TOL, _ROUGH_WARM_UP = 0.03, 40
_SOLVE_SHARE = 0.85  # of the time, where the refit iterates too
_REFIT_UNCONVERGED = "The refit did not converge. Use refit=False, or a larger lam."


@dataclass(frozen=True)
class Refit:
    """A ridge fit on a support, with each coefficient's size as its prior deviation.

    Attributes
    ----------
    signal : Signal
        What it fits.
    shrinkage : float
        What is added to each size.
    noise_share : float
        The noise in `signal` over that of the scan.
    """

    signal: Signal
    shrinkage: float = 0.0
    noise_share: float = 1.0


@dataclass(frozen=True)
class Solution:
    """A code per shift, and how they were reached.

    Attributes
    ----------
    codes : list
        C^T of each shift.
    atoms : Atoms
        The angular atoms that they are made of.
    lam : float
        The l1 weight at the median noise level.
    history : numpy.recarray
        The solver's iterations on the first shift.
    unconverged : tuple of str
        A message for each solve or search that did not meet its rule.
    first_lam : float or None
        After two passes, the `lam` of the first; `history` is the first's too.
    interpolation : str or None
        After two passes, what decided the signal between the measured directions.
    measured : ndarray, shape (V, G), or None
        After two passes, the data less any floor, with its gaps filled.
    floor : Floor or None
        The Rician floor, if it was looked for.
    """

    codes: list[Code]
    atoms: Atoms
    lam: float
    history: np.recarray
    unconverged: tuple[str, ...] = ()
    first_lam: float | None = None
    interpolation: Interpolation | None = None
    measured: NDArray | None = None
    floor: Floor | None = None

    @property
    def n_atoms(self) -> int:
        """The stored coefficients of all shifts."""
        return sum(code.nnz for code in self.codes)

    def with_unconverged(self, message: str) -> "Solution":
        """Return this solution with one more such message."""
        return replace(self, unconverged=(*self.unconverged, message))


@dataclass(frozen=True)
class Coder:
    """Codes signals on the dictionaries and the noise of one scan.

    Attributes
    ----------
    settings : Settings
        For the solver and its options.
    atoms, spatial
        Gamma, and Psi of each shift.
    noise : Noise
    grid : CoarseGrid
        Where the voxels lie.
    floor : FloorJudge
    progress : Progress
    """

    settings: Settings
    atoms: Atoms
    spatial: Sequence[SpatialDictionary]
    noise: Noise
    grid: CoarseGrid
    floor: FloorJudge
    progress: Progress = field(default_factory=Progress)

    @property
    def gtab(self) -> GradientTable:
        """The scan's gradient table."""
        return self.atoms.angular.gtab

    def fitted(self, solution: Solution) -> NDArray:
        """Return the signal that the codes of `solution` stand for, (V, G)."""
        return synthesise(solution.codes, self.spatial, self.atoms.columns.atoms)

    def code(
        self,
        signal: Signal,
        lam: float,
        refit: Refit | None = None,
        *,
        is_rough: bool = False,
        **extra: Any,
    ) -> Solution:
        """Run the solver on each shift, and then any `refit`.

        `is_rough` says that `signal` is denoised already. Any code that holds it then
        serves, and Kron-FISTA need not find the sparsest one on a frame.
        """
        options = self.settings.solver_options() | extra
        options.pop("lam", None)
        if self.settings.algorithm.voxel_wise:
            options["mask"] = self.grid.mask
        is_rough &= self.settings.solver == "fista" and self.settings.tol is None
        if is_rough and not self.spatial[0].orthonormal:
            options |= {"tol": _ROUGH_TOL, "longest_warm_up": _ROUGH_WARM_UP}
        codes, histories = [], []
        unconverged: dict[str, str] = {}
        for shift in range(len(self.spatial)):
            problem = self._problem(signal, shift, lam)
            if signal.sampling is not None and problem.spatial.orthonormal:
                targets = problem.spatial.analysis(signal.images)
                start = problem.columns.lasso(targets, problem.lams).code
                problem = replace(problem, start=start)
            monitor = self.progress.monitor(0, 1 if refit is None else _SOLVE_SHARE)
            result = self.settings.algorithm.run(problem, monitor, **options)
            if not result.converged:
                message = unconverged_message(self.settings.solver, result)
                unconverged.setdefault("solve", message)
            code = result.coef.T
            if refit is not None:
                if refit.signal is not signal:  # or the solve's transform serves again
                    problem = self._problem(refit.signal, shift, lam)
                monitor = self.progress.monitor(_SOLVE_SHARE)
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
        level = refit.noise_share * refit.signal.noise_gain * self.noise.typical
        if self.settings.alpha:
            # Refitting to the data would undo the total variation too. By the
            # optimality conditions the code is the lasso of a smoothed signal.
            smoothed = problem.columns.lasso_target(code, problem.lams)
            problem = replace(problem, signal=smoothed)
        sizes = abs(code.data) / per_entry(code, self.noise.ratios[shift])
        weights = (level / (sizes + refit.shrinkage)) ** 2
        return refit_support(problem, code, weights, monitor)

    def reach(self, signal: Signal, lam: float, atoms_per_voxel: float) -> Solution:
        """Search from `lam` for the code with that many atoms over all shifts."""
        n_atoms = atoms_per_voxel * len(signal.images)
        if self.settings.algorithm.greedy:
            each = max(1, round(n_atoms / len(self.spatial)))
            solution = replace(self.code(signal, 0.0, n_atoms=each), lam=lam)
        else:
            solution = self._search(signal, lam, n_atoms)
        if abs(solution.n_atoms - n_atoms) <= _SPARSITY_TOLERANCE * n_atoms:
            return solution
        return solution.with_unconverged(
            f"atoms_per_voxel={atoms_per_voxel:.4g} could not be reached within 2%; "
            f"the fit has {solution.n_atoms / len(signal.images):.4g}. Choose another "
            "value, or give lam."
        )

    def _search(self, signal: Signal, lam: float, n_atoms: float) -> Solution:
        # The count is close to a power of lam, so take secant steps in logarithms.
        x, low, high = math.log(lam), -math.inf, math.inf
        slope, previous, best = -1.5, None, None
        for _ in range(_MAX_SEARCH_STEPS):
            solution = self.code(signal, math.exp(x))
            error = math.log(max(solution.n_atoms, 0.5) / n_atoms)
            if best is None or abs(error) < best[0]:
                best = abs(error), solution
            low, high = (x, high) if error > 0 else (low, x)
            exhausted = high - low < 1e-4 or x < math.log(1e-6 * lam)
            if abs(error) < 0.9 * _SPARSITY_TOLERANCE or exhausted:
                break
            if previous is not None:
                slope = min((error - previous[1]) / (x - previous[0]), -0.05)
            previous = x, error
            x -= float(np.clip(error / slope, -2, 2))
            if not low < x < high:
                x = (low + high) / 2
        assert best is not None
        return best[1]

    def _problem(self, signal: Signal, shift: int, lam: float) -> Problem:
        return Problem(
            signal.images if signal.measured is None else signal.measured,
            self.atoms.columns,
            self.spatial[shift],
            lam * self.noise.ratios[shift],
            sampling=signal.sampling,
        )
