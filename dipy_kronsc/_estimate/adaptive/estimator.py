"""The default fit: its stages in order. docs/method.md gives their formulas.

The noise has been measured already, and is part of the coder. No stage changes what it
is given.
"""

from dataclasses import replace

from numpy.typing import NDArray

from dipy_kronsc._estimate.adaptive.filtering import filter_signal
from dipy_kronsc._estimate.adaptive.interpolation import interpolate
from dipy_kronsc._estimate.adaptive.recoding import recode
from dipy_kronsc._estimate.coding.coder import Coder, Solution
from dipy_kronsc._estimate.coding.one_pass import solve_once
from dipy_kronsc._estimate.samples.signal import Signal


def two_passes(guide: Coder, coder: Coder, signal: Signal, S0: NDArray) -> Solution:
    """Wiener-filter `signal` with a first fit by `guide`, and code the result."""
    # With little missing, one step of Kron-FISTA from the filled-in images is as good
    # as many, and that step is the plain lasso of those images.
    is_easy = signal.is_nearly_complete
    guide = replace(guide, settings=replace(guide.settings, atoms_per_voxel=None))
    first = solve_once(guide, Signal(signal.images) if is_easy else signal)
    pilot, first = guide.fitted(first), replace(first, codes=[])
    filtered = filter_signal(coder, signal, pilot)
    del pilot  # each of these is as large as the scan, and so were the first codes
    target = interpolate(coder, filtered, S0)
    measured = filtered.measured
    floor = filtered.samples.floor
    del filtered
    second = recode(coder, target, guide)
    return replace(
        second,
        first_lam=first.lam,
        history=first.history,
        interpolation=target.interpolation,
        measured=measured,
        floor=floor,
        unconverged=first.unconverged + second.unconverged,
    )
