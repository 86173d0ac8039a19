"""What every solver reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, get_type_hints

import numpy as np
from scipy import sparse

_GAP_INTERVAL = 10  # iterations from one duality gap to the next, as each costs a step


class ConvergenceWarning(UserWarning):
    """A solver or a search stopped before it met its stopping rule."""


class Step(NamedTuple):
    """The state after one iteration; `seconds` counts from the solver's start."""

    iteration: int
    objective: float
    n_atoms: int
    seconds: float


Callback = Callable[[Step], bool | None]
_HISTORY_DTYPE = list(get_type_hints(Step).items())


@dataclass(frozen=True)
class SparseCodeResult:
    """A sparse code and how it was reached.

    Attributes
    ----------
    coef : scipy.sparse.csc_array, shape (N_angular, N_spatial)
        C.
    objective : float
        The objective at C; for the greedy solvers, half the squared residual.
    duality_gap : float or None
        An upper bound on ``objective - optimum``; None for the greedy solvers.
    converged : bool
        Whether the stopping rule was met.
    history : numpy.recarray, shape (iterations,)
        The fields `iteration`, `objective`, `n_atoms` and `seconds`.
    """

    coef: sparse.csc_array
    objective: float
    duality_gap: float | None
    converged: bool
    history: np.recarray

    @property
    def iterations(self) -> int:
        """The number of iterations."""
        return len(self.history)


class Monitor:
    """Keeps a solver's history, and calls the user's callback.

    Attributes
    ----------
    expected_steps : float
        The solver's latest guess at its number of iterations.
    """

    def __init__(self, callback: Callback | None = None) -> None:
        self.callback = callback
        self.steps: list[Step] = []
        self.interrupted = False
        self.expected_steps = 0.0
        self._start = time.perf_counter()

    def expect(self, error: float, allowed: float, fewest: int, most: int) -> None:
        """Guess when `error`, falling with the cube of the steps, will be `allowed`."""
        excess = error / allowed if allowed > 0 else 1.0
        guess = (len(self.steps) + 1) * max(excess, 1.0) ** (1 / 3)
        self.expected_steps = min(max(guess, fewest), most)

    def record(self, objective: float, n_atoms: int | np.integer) -> bool:
        """Note an iteration; return whether the callback asks to stop."""
        seconds = time.perf_counter() - self._start
        step = Step(len(self.steps) + 1, float(objective), int(n_atoms), seconds)
        self.steps.append(step)
        if self.callback is not None:
            answer = self.callback(step)
            self.interrupted = isinstance(answer, bool | np.bool_) and bool(answer)
        return self.interrupted

    def result(
        self,
        code: sparse.csr_array,
        objective: float,
        gap: float | None,
        converged: bool,
    ) -> SparseCodeResult:
        """Pack the final `code`, which is C^T, with the history."""
        code.sort_indices()
        return SparseCodeResult(
            coef=code.T,
            objective=float(objective),
            duality_gap=None if gap is None else max(float(gap), 0.0),
            converged=bool(converged),
            history=np.array(self.steps, dtype=_HISTORY_DTYPE).view(np.recarray),
        )


@dataclass
class GapRule:
    """Stops a solver once its duality gap is below `tol` of the objective.

    The gap is the objective less `bound`, the best lower bound so far.
    """

    monitor: Monitor
    tol: float
    max_iter: int
    bound: float = 0.0

    def stops(
        self,
        objective: float,
        n_atoms: int | np.integer,
        lower_bound: Callable[[], float],
    ) -> bool:
        """Record an iteration; return whether it is the last.

        `lower_bound` is costly, so it is called only now and then, and at the end.
        """
        gap = objective - self.bound
        self.monitor.expect(gap, self.tol * objective, _GAP_INTERVAL, self.max_iter)
        interrupted = self.monitor.record(objective, n_atoms)
        iteration = len(self.monitor.steps)
        must_stop = interrupted or iteration == self.max_iter
        if must_stop or iteration % _GAP_INTERVAL == 0:
            self.bound = max(self.bound, lower_bound())
        return must_stop or self._is_met(objective)

    def result(self, code: sparse.csr_array) -> SparseCodeResult:
        """Pack `code`, which is C^T at the last iteration."""
        objective = self.monitor.steps[-1].objective
        gap = objective - self.bound
        return self.monitor.result(code, objective, gap, self._is_met(objective))

    def _is_met(self, objective: float) -> bool:
        return objective - self.bound <= self.tol * objective
