"""The option `atoms_per_voxel`: the search for its lam, and what the budget costs."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.angular.harmonics import anisotropy_bases
from dipy_kronsc.core.rows import row_energies, some_rows
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.coder import Coder, Solution

_TOLERANCE = 0.02  # of the number of atoms
# The search, in the logarithms of lam and of the number of atoms.
_MOST_SOLVES = 30
_FIRST_SLOPE = -1.5  # a guess, until two solves give a secant
_FLATTEST_SLOPE = -0.05  # the count may stay level, or even rise a little, with lam
_LONGEST_STEP = 2  # the secant holds only nearby
_NARROWEST_BRACKET = 1e-4  # within it the count jumps over its target
_LOWEST_LAM = 1e-6  # of the first; below it float32 resolves no further atoms

_WHITE_SHARE = 0.4  # so many voxels, with the most contrast, count as white matter
_MOST_FLATTENING = 0.04  # of its anisotropy may go without a warning


def code_at_sparsity(
    coder: Coder, signal: Signal, lam: float, atoms_per_voxel: float
) -> Solution:
    """Return the code with `atoms_per_voxel` over all shifts, searching from `lam`."""
    n_voxels = len(signal.images)
    n_atoms = atoms_per_voxel * n_voxels
    if coder.settings.algorithm.greedy:
        per_shift = max(1, round(n_atoms / len(coder.spatial)))
        solution = replace(coder.code(signal, 0.0, n_atoms=per_shift), lam=lam)
    else:
        solution = _search_lam(coder, signal, lam, n_atoms)
    if abs(solution.n_atoms - n_atoms) <= _TOLERANCE * n_atoms:
        return solution
    return solution.with_unconverged(
        f"atoms_per_voxel={atoms_per_voxel:.4g} could not be reached within 2%; the "
        f"fit has {solution.n_atoms / n_voxels:.4g}. Choose another value, or give lam."
    )


def _search_lam(coder: Coder, signal: Signal, lam: float, n_atoms: float) -> Solution:
    """Return the lasso's solution that comes nearest to `n_atoms`.

    The count is close to a power of lam. So this takes secant steps in the logarithms
    of both, and bisects where a step would leave the bracket.
    """
    log_lam = math.log(lam)
    low = -math.inf
    high = math.inf
    slope = _FIRST_SLOPE
    previous = None
    least_error = math.inf
    for _ in range(_MOST_SOLVES):
        solution = coder.code(signal, math.exp(log_lam))
        error = math.log(max(solution.n_atoms, 0.5) / n_atoms)
        if abs(error) < least_error:
            least_error = abs(error)
            best = solution
        if error > 0:
            low = log_lam
        else:
            high = log_lam
        if (
            abs(error) < 0.9 * _TOLERANCE
            or high - low < _NARROWEST_BRACKET
            or log_lam < math.log(_LOWEST_LAM * lam)
        ):
            break
        if previous is not None:
            last_log_lam, last_error = previous
            secant = (error - last_error) / (log_lam - last_log_lam)
            slope = min(secant, _FLATTEST_SLOPE)
        previous = log_lam, error
        log_lam -= np.clip(error / slope, -_LONGEST_STEP, _LONGEST_STEP)
        if not low < log_lam < high:
            log_lam = (low + high) / 2
    return best


def warn_of_flattening(coder: Coder, measured: NDArray, fitted: NDArray) -> None:
    """Warn if the budget has cost white matter its anisotropy.

    The anisotropy is the norm of the largest shell's degree 2, in units of the noise.
    For the data, the energy that noise adds to that norm is taken out first.

    Parameters
    ----------
    coder : Coder
    measured, fitted : ndarray, shape (V, G)
    """
    bases = anisotropy_bases(coder.gtab)
    if not bases:
        return
    basis = max(bases, key=np.count_nonzero).astype(np.float32)
    shell = basis.any(axis=1)
    n_harmonics = basis.shape[1]
    sigma = coder.noise.sigma[:, None]
    contrast = coder.grid.local_mean(row_energies(measured @ basis / sigma))
    is_white = contrast >= np.quantile(contrast, 1 - _WHITE_SHARE)
    rows = some_rows(np.flatnonzero(is_white))
    data = (measured[rows] / sigma[rows])[:, shell]
    fit = (fitted[rows] / sigma[rows])[:, shell]
    basis = basis[shell]

    # Artefacts add to the contrast as noise does, and show in the higher degrees.
    errors = data - fit
    higher_energy = len(basis) * errors.var(axis=1) - row_energies(errors @ basis)
    variance = np.median(higher_energy) / max(len(basis) - n_harmonics - 1, 1)
    noise_energy = (n_harmonics - 1) * max(variance, 1)
    true = np.sqrt((row_energies(data @ basis) - noise_energy).clip(0)).mean()
    lost = true - np.sqrt(row_energies(fit @ basis)).mean()
    if true**2 > noise_energy and lost > _MOST_FLATTENING * true:
        settings = coder.settings
        warn(
            f"atoms_per_voxel={settings.atoms_per_voxel:.4g} takes about "
            f"{lost / true:.0%} of white matter's anisotropy, so FA comes out low. "
            f"Allow more atoms{'' if settings.two_passes else ', or a second pass'}. "
            "For a small file, fit without a budget and use fit.compress()."
        )
