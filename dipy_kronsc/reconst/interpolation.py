"""The interpolation stage: each shell on even directions, as sharp as the scan allows.

Each shell is a Gaussian process over the directions, whose spectrum is estimated from
all voxels together. The atoms may interpolate better, as for sharp fibres at high b.
So both predict hidden directions of the scan, and the process is used unless it loses.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc.core.gradients import (
    TENSOR_AXES,
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.rows import (
    BLOCK,
    energy,
    row_energies,
    row_means,
    some_rows,
    take_columns,
)
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.gaussian_process import (
    N_DEGREE_TWO,
    GaussianProcess,
    Spectrum,
    estimate_spectrum,
)
from dipy_kronsc.reconst.coder import Coder
from dipy_kronsc.reconst.filtering import Filtered
from dipy_kronsc.solvers.lasso.codes import per_entry
from dipy_kronsc.solvers.lasso.columns import ColumnSolver

_LEAST_DECAY = 1e-3  # keeps the logarithm finite for a shell that is only noise
# Directions go to the folds in the order of their height along this axis, so that the
# order of the volumes does not matter. It is oblique, so that heights do not tie.
_OBLIQUE_AXIS = (0.3, 0.5, 0.81)
_TIE = 0.99  # errors this close go to the process, which is safe between directions


@dataclass(frozen=True)
class Shell:
    """One shell of the filtered signal, as a Gaussian process sees it.

    Attributes
    ----------
    columns : ndarray of int, shape (n,)
        Its places among the diffusion-weighted volumes.
    directions : ndarray, shape (n, 3)
    bval : float
    spectrum : Spectrum
        The power in each degree, in a typical voxel.
    noise_variance : ndarray, shape (V,)
        The noise that is left after the filter. A voxel with k times the typical
        contrast has k times the spectrum, which is the same as 1 / k times the noise.
    """

    columns: NDArray
    directions: NDArray
    bval: float
    spectrum: Spectrum
    noise_variance: NDArray


def shells_to_interpolate(coder: Coder, filtered: Filtered, S0: NDArray) -> list[Shell]:
    """Return all shells, or none if the signal is to stay on the measured directions.

    It stays if the shells are too many or too small, or if the atoms predict better.
    """
    members = shell_members(weighted_bvals(coder.gtab))
    smallest = members.sum(axis=1).min()
    if len(members) > TUNING.most_shells or smallest < TUNING.fewest_in_shell:
        return []
    shells = [describe_shell(coder, filtered, S0, np.flatnonzero(m)) for m in members]
    return [] if _atoms_predict_better(coder, filtered.measured, shells) else shells


def describe_shell(
    coder: Coder, filtered: Filtered, S0: NDArray, columns: NDArray
) -> Shell:
    """Estimate the spectrum of one shell, and the noise that the filter left in it.

    With the local mean ``<.>``, and the filtered signal's energies g in degree 2 and h
    in the higher degrees, the noise variance of a voxel is::

        (noise_left sigma^2 + artefact_weight a <h> / mean(h)) / max(<g> / g0, 1)

    Here a is the spectrum's white variance beyond the noise, and g0 is what the process
    expects of g.

    Parameters
    ----------
    coder : Coder
    filtered : Filtered
    S0 : ndarray, shape (V,)
    columns : ndarray of int, shape (n,)
        The shell's places among the diffusion-weighted volumes.

    Returns
    -------
    Shell
    """
    directions = weighted_directions(coder.gtab)[columns]
    samples = some_rows(filtered.measured)[:, columns]
    decay = max(np.median(samples.mean(axis=1) / some_rows(S0)), _LEAST_DECAY)
    spectrum = estimate_spectrum(samples, directions, attenuation=-np.log(decay))
    process = GaussianProcess(spectrum, directions, directions)
    degree_two, higher = _angular_energies(filtered.denoised, columns, process)

    # What is white beyond the noise comes of motion and eddy currents. Only directions
    # beyond a tensor's six can tell it from anisotropy.
    variance = np.square(coder.noise.sigma, dtype=float)
    artefacts = max(spectrum.white - variance.mean(), 0)
    artefacts *= np.clip(len(columns) / TENSOR_AXES - 1, 0, 1) ** 2
    artefacts *= TUNING.artefact_weight
    if artefacts > 0 and higher.any():  # they lie where the signal is still rough
        artefacts *= coder.grid.local_mean(higher) / higher.mean()
    noise = TUNING.noise_left * variance + artefacts

    # Without this, a thin bundle would be smoothed as much as the tissue around it.
    expected = process.scale * process.variances[:N_DEGREE_TWO].sum(dtype=float)
    contrast = np.maximum(coder.grid.local_mean(degree_two) / (expected or 1), 1)
    bval = float(np.median(weighted_bvals(coder.gtab)[columns]))
    return Shell(columns, directions, bval, spectrum, noise / contrast)


def _angular_energies(
    images: NDArray, columns: NDArray, process: GaussianProcess
) -> tuple[NDArray, NDArray]:
    """Return a shell's energy in degree 2, and in the higher degrees: (V,) each."""
    degree_two = np.empty(len(images))
    higher = np.empty(len(images))

    def measure(block: slice) -> None:
        values = take_columns(images[block], columns)
        centred = values - row_means(values)
        degree_two[block] = row_energies(centred @ process.basis[:, :N_DEGREE_TWO])
        higher[block] = np.maximum(row_energies(centred) - degree_two[block], 0)

    map_blocks(measure, len(images), BLOCK)
    return degree_two, higher


def _atoms_predict_better(coder: Coder, measured: NDArray, shells: list[Shell]) -> bool:
    """Cross-validate the atoms against the process, on directions of `measured`.

    It runs on coarse voxels, which are nearly free of noise.
    """
    coarse = partial(coder.grid.mean, most=TUNING.trial_voxels)
    means = coarse(measured)
    sigma = coarse(coder.noise.sigma)
    noise_variances = [coarse(shell.noise_variance) for shell in shells]
    folds = np.empty(means.shape[1], int)
    for shell in shells:
        order = np.argsort(abs(shell.directions @ _OBLIQUE_AXIS))
        folds[shell.columns[order]] = np.arange(len(order)) % TUNING.folds

    def error(predicted: NDArray, columns: NDArray) -> float:
        # In units of the noise, or the brightest part of the head would decide.
        return energy((predicted - means[:, columns]) / sigma[:, None])

    def errors_of_fold(fold: int) -> tuple[float, float]:
        by_process = 0.0
        for shell, noise_variance in zip(shells, noise_variances, strict=True):
            hidden = folds[shell.columns] == fold
            process = GaussianProcess(
                shell.spectrum, shell.directions[~hidden], shell.directions[hidden]
            )
            seen = means[:, shell.columns[~hidden]]
            precisions = process.precisions(noise_variance)
            predicted = process.interpolate(seen, precisions, sigma)
            by_process += error(predicted, shell.columns[hidden])
        hidden = folds == fold
        predicted = _predict_by_atoms(coder.atoms.columns.gamma, means, sigma, hidden)
        return error(predicted, hidden), by_process

    errors = map_items(errors_of_fold, range(TUNING.folds))
    by_atoms, by_process = np.sum(errors, axis=0)
    return by_atoms < _TIE * by_process


def _predict_by_atoms(
    gamma: NDArray, signal: NDArray, sigma: NDArray, hidden: NDArray[np.bool_]
) -> NDArray:
    """Predict the `hidden` columns of `signal`, (n, G), by a lasso and its refit."""
    columns = ColumnSolver(gamma[~hidden])
    seen = np.ascontiguousarray(signal[:, ~hidden])
    code = columns.lasso(seen, TUNING.threshold * sigma.astype(float)).code
    sizes = abs(code.data) / per_entry(code, sigma) + TUNING.threshold
    refitted = columns.ridge(seen, code, (TUNING.filtered_noise / sizes) ** 2)
    return refitted @ gamma[hidden].T


def interpolate_shell(
    shell: Shell, denoised: NDArray, sigma: NDArray, directions: NDArray, out: NDArray
) -> NDArray:
    """Take the posterior mean of one shell's process, on new directions and its own.

    Parameters
    ----------
    shell : Shell
        Of n directions.
    denoised : ndarray, shape (V, G)
        The filtered signal of all shells.
    sigma : ndarray, shape (V,)
        The scan's noise level.
    directions : ndarray, shape (K, 3)
    out : ndarray, shape (V, K)
        It receives the mean on `directions`.

    Returns
    -------
    ndarray of float32, shape (V, n)
        The mean on the measured directions.
    """
    wanted = np.vstack([directions, shell.directions])
    process = GaussianProcess(shell.spectrum, shell.directions, wanted)
    where_measured = np.empty((len(out), len(shell.columns)), np.float32)

    def interpolate_block(block: slice) -> None:
        seen = take_columns(denoised[block], shell.columns)
        precisions = process.precisions(shell.noise_variance[block])
        values = process.interpolate(seen, precisions, sigma[block])
        out[block], where_measured[block] = np.hsplit(values, [len(directions)])

    map_blocks(interpolate_block, len(out), BLOCK)
    return where_measured
