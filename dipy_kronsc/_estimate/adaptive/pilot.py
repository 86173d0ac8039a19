"""The pilot stage: a sparse first fit, whose only use is to guide the filter."""

from dataclasses import dataclass, replace

from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.coding.coder import Coder, Solution
from dipy_kronsc._estimate.coding.one_pass import solve_once
from dipy_kronsc._estimate.samples.signal import Signal


@dataclass(frozen=True)
class Pilot:
    """The first fit.

    Attributes
    ----------
    images : ndarray of float32, shape (V, G)
        The fitted signal.
    solution : Solution
        How it was reached. Its codes are dropped, to save memory.
    """

    images: NDArray
    solution: Solution


def fit_pilot(coder: Coder, signal: Signal) -> Pilot:
    """Solve the paper's lasso for `signal`, and refit it."""
    if is_nearly_complete(signal):
        # One step of Kron-FISTA from the filled-in images is then as good as many, and
        # that step is the plain lasso of those images.
        signal = Signal(signal.images)
    solution = solve_once(coder, signal)
    return Pilot(coder.fitted(solution), replace(solution, codes=[]))


def is_nearly_complete(signal: Signal) -> bool:
    """Return whether so little is missing that one estimate of it is enough."""
    return signal.share >= 1 - TUNING.little_missing
