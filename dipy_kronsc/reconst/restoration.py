"""The last stage: what the code has left in the residual, beyond the noise, is signal.

The atoms cannot hold every signal, and a sparse code holds none exactly. Where that
error is larger than the noise, the fit would be worse than the scan.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc._utils.warn import listed, warn
from dipy_kronsc.core.gradients import shell_members, weighted_bvals
from dipy_kronsc.core.rows import BLOCK, some_rows
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.debias import Measurements, debias_shells_in_place
from dipy_kronsc.denoise.floor import Floor
from dipy_kronsc.reconst.coded import CoarseResidual, CodedVolume, UncodedSignal
from dipy_kronsc.reconst.coder import Coder
from dipy_kronsc.reconst.preparation import PreparedScan

_CHANCE = 0.4  # twice the scatter of the local mean of one squared normal deviate

# A volume is named if its residual reaches both of the next two. Of the raw real scans,
# only the one whose head moved by 3 voxels does.
_MISFIT_OVER_NOISE = 1.5
_MISFIT_OVER_SIGNAL = 0.08
_FEWEST_COARSE_VOXELS = 20  # the misfit of fewer is mostly chance
_FEWEST_MISFITS = 5  # fewer volumes do little to an ODF


def restore(
    coded: CodedVolume,
    scan: PreparedScan,
    coder: Coder,
    measured: NDArray,
    fitted: NDArray,
) -> CodedVolume:
    """Return `coded` with its coarse residual, and the signal that its code lacks.

    Parameters
    ----------
    coded : CodedVolume
    scan : PreparedScan
    coder : Coder
    measured : ndarray, shape (V, G)
        The samples, less any floor that is removed.
    fitted : ndarray, shape (V, G)
        The signal of the code. The restored signal is added to it in place.

    Returns
    -------
    CodedVolume
    """
    noise = coder.noise
    coarse_data, coarse_fit, coarse_sigma = map_items(
        coder.grid.mean, (measured, fitted, noise.sigma)
    )
    # Lost slices have their own warning, and disturb the other volumes too.
    if not scan.outliers.any():
        _warn_of_misfit(coder, coarse_data, coarse_fit, coarse_sigma)
    coarse_residual = CoarseResidual.of(coarse_data - coarse_fit, noise.typical)
    coded = replace(coded, coarse_residual=coarse_residual)

    found = _signal_in_residual(coder, measured, fitted, scan.S0)
    uncoded = None if found is None else UncodedSignal.of(*found, noise.typical)
    if uncoded is None:
        return coded
    uncoded.add_in_place(fitted, coder.gtab, coder.gtab)
    relative_residual = scan.signal.relative_residual(fitted)
    return replace(coded, uncoded=uncoded, relative_residual=relative_residual)


def _signal_in_residual(
    coder: Coder, measured: NDArray, fitted: NDArray, S0: NDArray
) -> tuple[NDArray, NDArray] | None:
    """Return the n voxels with signal in ``r = measured - fitted``, and that, (n, G).

    In each shell of n volumes, the signal is this fraction of r, where it is positive::

        1 - allowed_residual (1 + 0.4 / sqrt(n)) / <r^2 / sigma^2>

    The mean ``<.>`` is over the shell and the neighbouring voxels. The result is None
    if r is all noise.
    """
    sigma = coder.noise.sigma
    missed = _missed_amplitudes(coder, measured, fitted, S0)
    allowed = TUNING.allowed_residual if missed is None else TUNING.allowed_when_clean

    def residual_at(index: tuple | slice | NDArray) -> NDArray:
        residual = measured[index] - fitted[index]
        return residual if missed is None else residual - missed[index]

    # The residual's energy over the noise's, by voxel and shell, and by volume.
    shells = shell_members(weighted_bvals(coder.gtab))
    sizes = shells.sum(axis=1)
    averaging = (shells.T / sizes).astype(np.float32)
    shell_energies = np.empty((len(fitted), len(shells)), np.float32)

    def measure(block: slice) -> NDArray:
        residual = residual_at(block)
        residual /= sigma[block, None]
        residual *= residual
        shell_energies[block] = residual @ averaging
        return residual.sum(axis=0)

    volume_energies = sum(map_blocks(measure, len(fitted), BLOCK)) / len(fitted)

    def signal_fraction(energies: NDArray, n_volumes: int) -> NDArray:
        noise_energy = allowed * (1 + _CHANCE / n_volumes**0.5)
        local_energy = np.maximum(coder.grid.local_mean(energies), 1e-9)
        return (1 - noise_energy / local_energy).clip(0).astype(np.float32)

    def fraction_of_volume(volume: int) -> NDArray:
        return signal_fraction(np.square(residual_at(np.s_[:, volume]) / sigma), 1)

    by_shell = np.transpose(list(map(signal_fraction, shell_energies.T, sizes)))
    # A volume that stands out would hide in its shell's mean, so it is tested alone.
    outlying = np.flatnonzero(volume_energies > TUNING.allowed_residual)
    by_volume = np.reshape(map_items(fraction_of_volume, outlying), (-1, len(fitted))).T
    voxels = np.flatnonzero(by_shell.any(axis=1) | by_volume.any(axis=1))
    if missed is not None:
        voxels = np.arange(len(fitted))
        restored = missed
    elif len(voxels):
        restored = np.zeros((len(voxels), fitted.shape[1]), np.float32)
    else:
        return None

    def restore_block(block: slice) -> None:
        rows = voxels[block]
        fractions = by_shell[rows] @ shells.astype(np.float32)
        fractions[:, outlying] = np.maximum(fractions[:, outlying], by_volume[rows])
        restored[block] += fractions * residual_at(rows)

    map_blocks(restore_block, len(voxels), BLOCK)
    return voxels, restored


def _missed_amplitudes(
    coder: Coder, measured: NDArray, fitted: NDArray, S0: NDArray
) -> NDArray | None:
    """Return what debiasing would add to `fitted`, (V, G); None unless that matters.

    A code holds a tissue's signal to about 1%. That error is alike in all voxels, so in
    a scan with little noise it biases the means again.
    """
    sigma = coder.noise.sigma
    # Artefacts count as noise here: beside them, the code's own error is nothing.
    misfit = np.sqrt(np.mean(np.square(some_rows(measured) - some_rows(fitted))))
    if np.median(S0 / np.maximum(sigma, misfit)) < TUNING.clean_snr:
        return None
    no_floor = Floor("absent", np.zeros_like(sigma, np.float32))
    columns = np.arange(measured.shape[1])
    samples = Measurements(measured, coder.gtab, sigma, no_floor, columns)
    missed = fitted.copy()
    debias_shells_in_place(missed, samples, coder.grid)
    missed -= fitted
    over_noise = np.mean(np.linalg.norm(some_rows(missed), axis=1) / some_rows(sigma))
    return missed if over_noise > TUNING.least_miss else None


def _warn_of_misfit(
    coder: Coder, measured: NDArray, fitted: NDArray, sigma: NDArray
) -> None:
    """Name the volumes of `measured` that lie far from `fitted`.

    Both are (n_coarse, G), and `sigma` is (n_coarse,): means in coarse voxels, in which
    an error of single voxels is gone.
    """
    measured, fitted, sigma = map(some_rows, (measured, fitted, sigma[:, None]))
    misfit = np.sqrt(np.mean(np.square((measured - fitted) / sigma), axis=0))
    signal = np.sqrt(np.mean(np.square(measured / sigma), axis=0))
    is_far = (misfit > _MISFIT_OVER_NOISE) & (misfit > _MISFIT_OVER_SIGNAL * signal)
    if len(fitted) < _FEWEST_COARSE_VOXELS or is_far.sum() < _FEWEST_MISFITS:
        return
    volumes = np.flatnonzero(~coder.gtab.b0s_mask)[is_far]
    warn(
        f"Some volumes ({listed(volumes)}; counting from 0) differ from the fit by up "
        f"to {misfit[is_far].max():.1f} times the noise. The denoised volumes keep "
        "that difference, but the ODFs are a blend. If the head moved, correct that "
        "first. If the series mixes encodings or echo times, fit each part alone."
    )
