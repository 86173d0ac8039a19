"""The paper's fit: one lasso of the signal, at a lam that follows the noise."""

from dataclasses import replace

from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.rician import rician_bias
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.coder import Coder, Refit, Solution

# In units of the noise. Greedy picks are not shrunk, so they need more than a lasso's.
_GREEDY_THRESHOLD = 3.5


def one_pass(coder: Coder, signal: Signal) -> Solution:
    """Code the signal, less its Rician floor if the settings ask."""
    if not coder.settings.remove_rician_floor:
        return solve_once(coder, signal)
    pilot = coder.fitted(coder.code(signal, _automatic_lam(coder), Refit(signal)))
    floor = coder.floor.decide(signal, pilot, coder.noise.sigma)
    signal = signal.minus(rician_bias(pilot, floor.sigma))
    return replace(solve_once(coder, signal), floor=floor)


def solve_once(coder: Coder, signal: Signal) -> Solution:
    """Code `signal` as it is, at the lam or the sparsity of the settings."""
    settings = coder.settings
    lam = settings.lam or _automatic_lam(coder)
    refit = Refit(signal) if settings.refit else None
    if settings.atoms_per_voxel is None:
        return coder.code(signal, lam, refit)
    solution = coder.reach(signal, lam, settings.atoms_per_voxel)
    return solution if refit is None else coder.refit(solution, refit)


def _automatic_lam(coder: Coder) -> float:
    is_greedy = coder.settings.algorithm.greedy
    threshold = _GREEDY_THRESHOLD if is_greedy else TUNING.pilot_threshold
    return threshold * coder.noise.on_atoms
