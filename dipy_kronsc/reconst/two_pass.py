"""The default fit: its stages in order. docs/method.md gives their formulas.

The noise has been measured already, and is part of the coder. No stage changes what it
is given.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import find_shells, weighted_bvals
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.coder import Coder, Solution
from dipy_kronsc.reconst.filtering import filter_signal
from dipy_kronsc.reconst.interpolation import Target, interpolate
from dipy_kronsc.reconst.one_pass import solve_once

# The search for lam. The count of atoms falls about as lam to the power of -2/3, and
# each step aims at least this far below the last count, so that the search ends.
_GROWTH_POWER, _LEAST_STEP = 1.5, 1.03


def recode(coder: Coder, target: Target, guide: Coder | None = None) -> Solution:
    """Solve the lasso of `target` at a small lam or at the budget, and refit it.

    One transform tells the atoms that a lam leaves only in an orthonormal basis. So lam
    is chosen on that of `guide`, and is scaled to the atoms of `coder`.
    """
    guide = replace(guide or coder, atoms=target.atoms)
    coder = replace(coder, atoms=target.atoms)
    if (budget := coder.settings.atoms_per_voxel) is not None:
        start = TUNING.pilot_threshold * coder.noise.on_atoms
        solution = coder.reach(target.signal, start, budget)
        return coder.refit(solution, replace(target.refit, shrinkage=solution.lam))
    lam = _final_lam(guide, target.signal.images)
    lam *= coder.noise.on_atoms / guide.noise.on_atoms
    refit = replace(target.refit, shrinkage=lam)
    return coder.code(target.signal, lam, refit, is_rough=True)


def _final_lam(coder: Coder, images: NDArray) -> float:
    """Return a small lam, raised where the code of `images` would not stay sparse."""
    spatial, *shifted = coder.spatial
    threshold = TUNING.threshold_with_shifts if shifted else TUNING.threshold
    lam = threshold * coder.noise.on_atoms
    n_voxels, n_spatial = spatial.shape
    rows = np.random.default_rng(0).permutation(n_spatial)[: TUNING.sampled_atoms]
    targets, ratios = spatial.analysis(images)[rows], coder.noise.ratios[0][rows]
    n_shells = len(find_shells(weighted_bvals(coder.gtab)))
    allowed = TUNING.most_atoms_per_voxel * n_shells * n_voxels
    budget = max(allowed, TUNING.always_allowed) * len(rows) / n_spatial
    code = None
    while True:
        code = coder.atoms.columns.lasso(targets, lam * ratios, code).code
        if code.nnz <= budget:
            return lam
        lam *= max(code.nnz / budget, _LEAST_STEP) ** _GROWTH_POWER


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
