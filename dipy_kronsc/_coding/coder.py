"""Codes of one signal on every shift: the solve, its refit, and a sparsity search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._coding.atoms import Atoms
from dipy_kronsc._coding.progress import Progress
from dipy_kronsc._coding.settings import Settings
from dipy_kronsc._columns.codes import Code, map_entries
from dipy_kronsc._noise.noise import Noise
from dipy_kronsc._samples.coarse_grid import Cells
from dipy_kronsc._samples.signal import Signal
from dipy_kronsc._solvers.api import unconverged_message
from dipy_kronsc._solvers.fista import refit as refit_support
from dipy_kronsc._solvers.problem import Problem, synthesise
from dipy_kronsc._solvers.record import Monitor
from dipy_kronsc.spatial import SpatialDictionary

_SPARSITY_TOLERANCE, _MAX_SEARCH_STEPS = 0.02, 30
_SOLVE_SHARE = 0.85  # of the time, where the refit iterates too
_REFIT_MISS = "The refit did not converge. Use refit=False, or a larger lam."


class Refit(NamedTuple):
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
class Outcome:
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
    misses : tuple of str
        A message for each rule that was not met.
    """

    codes: list[Code]
    atoms: Atoms
    lam: float
    history: np.recarray
    misses: tuple[str, ...] = ()

    @property
    def n_atoms(self) -> int:
        """The stored coefficients of all shifts."""
        return sum(code.nnz for code in self.codes)

    def missing(self, message: str) -> "Outcome":
        """Return this outcome with one more miss."""
        return replace(self, misses=(*self.misses, message))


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
    cells : Cells
        Where the voxels lie.
    progress : Progress
    """

    settings: Settings
    atoms: Atoms
    spatial: Sequence[SpatialDictionary]
    noise: Noise
    cells: Cells
    progress: Progress = field(default_factory=Progress)

    def fitted(self, outcome: Outcome) -> NDArray:
        """Return the signal that the codes of `outcome` stand for, (V, G)."""
        return synthesise(outcome.codes, self.spatial, self.atoms.columns.atoms)

    def code(
        self, signal: Signal, lam: float, refit: Refit | None = None, **extra: Any
    ) -> Outcome:
        """Run the solver on each shift, and then any `refit`."""
        options = self.settings.solver_options() | extra
        options.pop("lam", None)
        if self.settings.algorithm.voxel_wise:
            options["mask"] = self.cells.mask
        codes, histories = [], []
        misses: dict[str, str] = {}
        for shift in range(len(self.spatial)):
            problem = self._problem(signal, shift, lam)
            if signal.sampling is not None and problem.spatial.orthonormal:
                targets = problem.spatial.analysis(signal.images)
                start = problem.columns.lasso(targets, problem.lams).code
                problem = replace(problem, start=start)
            monitor = self.progress.monitor(0, 1 if refit is None else _SOLVE_SHARE)
            result = self.settings.algorithm.run(problem, monitor, **options)
            if not result.converged:
                misses.setdefault(
                    "solve", unconverged_message(self.settings.solver, result)
                )
            code = result.coef.T
            if refit is not None:
                if refit.signal is not signal:  # or the solve's transform serves again
                    problem = self._problem(refit.signal, shift, lam)
                code, converged = self._refit(
                    problem, shift, code, refit, self.progress.monitor(_SOLVE_SHARE)
                )
                if not converged:
                    misses["refit"] = _REFIT_MISS
            codes.append(code)
            histories.append(result.history)
            self.progress.count_solve()
        return Outcome(codes, self.atoms, lam, histories[0], tuple(misses.values()))

    def refit(self, outcome: Outcome, refit: Refit) -> Outcome:
        """Refit each support of an `outcome` that is already there."""
        results = [
            self._refit(
                self._problem(refit.signal, shift, outcome.lam),
                shift,
                code,
                refit,
                Monitor(),
            )
            for shift, code in enumerate(outcome.codes)
        ]
        codes, converged = zip(*results, strict=True)
        outcome = replace(outcome, codes=list(codes))
        return outcome if all(converged) else outcome.missing(_REFIT_MISS)

    def _refit(
        self, problem: Problem, shift: int, code: Code, refit: Refit, monitor: Monitor
    ) -> tuple[Code, bool]:
        level = refit.noise_share * refit.signal.noise_gain * self.noise.typical
        if self.settings.alpha:
            # Refitting to the data would undo the total variation too. By the
            # optimality conditions the code is the lasso of a smoothed signal.
            smoothed = problem.columns.lasso_target(code, problem.lams)
            problem = replace(problem, signal=smoothed)
        weights = np.empty(code.nnz)

        def weigh(entries: slice, ratios: NDArray) -> None:
            sizes = abs(code.data[entries]) / ratios + refit.shrinkage
            weights[entries] = (level / sizes) ** 2

        map_entries(weigh, code, self.noise.ratios[shift])
        return refit_support(problem, code, weights, monitor)

    def reach(self, signal: Signal, lam: float, atoms_per_voxel: float) -> Outcome:
        """Search from `lam` for the code with that many atoms over all shifts."""
        n_atoms = atoms_per_voxel * len(signal.images)
        if self.settings.algorithm.greedy:
            each = max(1, round(n_atoms / len(self.spatial)))
            outcome = replace(self.code(signal, 0.0, n_atoms=each), lam=lam)
        else:
            outcome = self._search(signal, lam, n_atoms)
        if abs(outcome.n_atoms - n_atoms) <= _SPARSITY_TOLERANCE * n_atoms:
            return outcome
        return outcome.missing(
            f"atoms_per_voxel={atoms_per_voxel:.4g} could not be reached within 2%; "
            f"the fit has {outcome.n_atoms / len(signal.images):.4g}. Choose another "
            "value, or give lam."
        )

    def _search(self, signal: Signal, lam: float, n_atoms: float) -> Outcome:
        # The count is close to a power of lam, so take secant steps in logarithms.
        x, low, high = math.log(lam), -math.inf, math.inf
        slope, previous, best = -1.5, None, None
        for _ in range(_MAX_SEARCH_STEPS):
            outcome = self.code(signal, math.exp(x))
            error = math.log(max(outcome.n_atoms, 0.5) / n_atoms)
            if best is None or abs(error) < best[0]:
                best = abs(error), outcome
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
