"""The paper's fit: one lasso of the raw signal.

With the G diffusion-weighted samples of V voxels in S, the code is the solution of::

    min over C of  1/2 ||Gamma C Psi^T - S||_F^2 + lam ||C||_1

S is in image units, so that its noise is the same in every voxel and one lam serves
them all: by default, three times that noise. The solvers are in `dipy_kronsc.solvers`.

The `Refit`, the shifts and the removal of the Rician floor are additions to the paper.
``refit=False`` gives its fit.
"""

from dataclasses import replace

from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.rician import rician_bias
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.reconst.coder import (
    Coder,
    FitProgress,
    Refit,
    make_coder,
    pack_solution,
)
from dipy_kronsc.reconst.preparation import PreparedScan
from dipy_kronsc.reconst.sparsity import code_at_sparsity, warn_of_flattening

# In units of the noise. Greedy picks are not shrunk, so they need more than a lasso's.
_GREEDY_THRESHOLD = 3.5


def fit_one_pass(scan: PreparedScan, progress: FitProgress) -> CodedVolume:
    """Code the signal of `scan` at the lam or the sparsity of its settings."""
    settings = scan.settings
    coder = make_coder(scan, progress)
    signal = scan.signal
    if settings.remove_rician_floor:
        signal = _without_floor(scan, coder)

    lam = settings.lam or default_lam(coder)
    refit = Refit(signal) if settings.refit else None
    if settings.atoms_per_voxel is None:
        solution = coder.code(signal, lam, refit)
    else:
        solution = code_at_sparsity(coder, signal, lam, settings.atoms_per_voxel)
        if refit is not None:
            solution = coder.refit(solution, refit)

    coded, fitted = pack_solution(scan, coder.noise, solution)
    if settings.atoms_per_voxel is not None:
        warn_of_flattening(coder, scan.signal.images, fitted)
    if settings.remove_rician_floor:
        return replace(coded, rician_floor="removed")
    return coded


def default_lam(coder: Coder) -> float:
    """Return the l1 weight that lets hardly any noise into the code."""
    is_greedy = coder.settings.algorithm.greedy
    threshold = _GREEDY_THRESHOLD if is_greedy else TUNING.pilot_threshold
    return threshold * coder.noise.on_atoms


def _without_floor(scan: PreparedScan, coder: Coder) -> Signal:
    """Return the signal less the Rician bias of each sample, as a first fit has it."""
    pilot = coder.fitted(
        coder.code(scan.signal, default_lam(coder), Refit(scan.signal))
    )
    floor = scan.floor_judge.decide(scan.signal, pilot, coder.noise.sigma)
    return scan.signal.minus(rician_bias(pilot, floor.sigma))
