"""The interpolation stage: the signal that gets coded, as sharp as the scan allows.

At unit norm a sharp atom costs no more than a smooth one, so with few directions a
lasso explains what is left of the noise by spikes, which ring between the samples.
The signal is therefore interpolated to even directions by a Gaussian process, unless
the atoms themselves predict hidden directions of this scan better.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dipy.core.gradients import gradient_table
from numpy.typing import NDArray
from scipy.linalg import null_space

from dipy_kronsc._utils.parallel import blocks, map_blocks, map_items
from dipy_kronsc.core.gradients import (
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
from dipy_kronsc.core.sphere import spread_directions
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.debias import (
    debias_in_place,
    debiased,
    log_tensor_design,
    shell_groups,
)
from dipy_kronsc.denoise.gaussian_process import (
    N_DEGREE_TWO,
    GaussianProcess,
    Spectrum,
    estimate_spectrum,
)
from dipy_kronsc.denoise.signal import Signal
from dipy_kronsc.reconst.atoms import Atoms
from dipy_kronsc.reconst.coded import Interpolation
from dipy_kronsc.reconst.coder import Coder, Refit
from dipy_kronsc.reconst.filtering import Filtered
from dipy_kronsc.solvers.lasso.codes import combine, per_entry
from dipy_kronsc.solvers.lasso.columns import ColumnSolver

_LEAST_DECAY = 1e-3  # keeps the logarithm finite for a shell that is only noise


@dataclass(frozen=True)
class Shell:
    """One shell of the filtered signal.

    Attributes
    ----------
    columns, directions : ndarray, shapes (n,) and (n, 3)
        Its places among the weighted volumes, and their directions.
    bval : float
    spectrum : Spectrum
        That of a typical voxel.
    noise_variance : ndarray, shape (V,)
        What is left after the filter. A voxel with k times the typical contrast has
        k times the spectrum, which comes to the same as dividing this by k.
    """

    columns: NDArray
    directions: NDArray
    bval: float
    spectrum: Spectrum
    noise_variance: NDArray


def describe_shell(
    coder: Coder, filtered: Filtered, S0: NDArray, columns: NDArray
) -> Shell:
    """Estimate the spectrum and the noise of the shell in `columns`; `S0` is (V,)."""
    grid, directions = coder.grid, weighted_directions(coder.gtab)[columns]
    some = some_rows(filtered.measured)[:, columns]
    decay = max(np.median(some.mean(axis=1) / some_rows(S0)), _LEAST_DECAY)
    spectrum = estimate_spectrum(some, directions, attenuation=-np.log(decay))
    process = GaussianProcess(spectrum, directions, directions)
    smooth, rough = _energies(filtered.denoised, columns, process)

    variance = np.square(coder.noise.sigma, dtype=float)
    # What is white beyond the noise comes of motion and eddy currents. It lies where
    # the filtered signal is still rough.
    artefacts = max(spectrum.white - variance.mean(), 0)
    # Only the directions beyond a tensor's six can tell it from anisotropy.
    artefacts *= np.clip(len(columns) / (1 + N_DEGREE_TWO) - 1, 0, 1) ** 2
    where = grid.local_mean(rough) / rough.mean() if artefacts and rough.any() else 1.0
    noise = TUNING.noise_left * variance + TUNING.artefact_weight * artefacts * where

    # Without this, a thin bundle would be smoothed as much as the tissue around it.
    typical = process.scale * process.variances[:N_DEGREE_TWO].sum(dtype=float)
    contrast = np.maximum(grid.local_mean(smooth) / (typical or 1), 1)
    bval = float(np.median(weighted_bvals(coder.gtab)[columns]))
    return Shell(columns, directions, bval, spectrum, noise / contrast)


def _energies(
    images: NDArray, columns: NDArray, process: GaussianProcess
) -> tuple[NDArray, NDArray]:
    """Return each voxel's energy in degree 2, and in the higher ones: (V,) each."""
    smooth, rough = np.empty((2, len(images)))

    def measure(block: slice) -> None:
        values = take_columns(images[block], columns)
        centred = values - row_means(values)
        smooth[block] = row_energies(centred @ process.basis[:, :N_DEGREE_TWO])
        rough[block] = np.maximum(row_energies(centred) - smooth[block], 0)

    map_blocks(measure, len(images), BLOCK)
    return smooth, rough


# Directions go to the folds in the order of their height along this axis, so that the
# order of the volumes does not matter. It is oblique, so that heights do not tie.
_OBLIQUE_AXIS = (0.3, 0.5, 0.81)
_TIE = 0.99  # goes to the process, which is safe between the directions


def atoms_predict_better(coder: Coder, filtered: Filtered, shells: list[Shell]) -> bool:
    """Cross-validate over directions, on coarse voxels: those are nearly clean."""
    coarse = partial(coder.grid.mean, most=TUNING.trial_voxels)
    means, sigma = coarse(filtered.measured), coarse(coder.noise.sigma)
    noise_variances = [coarse(shell.noise_variance) for shell in shells]
    folds = np.empty(means.shape[1], int)
    for shell in shells:
        order = np.argsort(abs(shell.directions @ _OBLIQUE_AXIS))
        folds[shell.columns[order]] = np.arange(len(order)) % TUNING.folds

    def error(predicted: NDArray, columns: NDArray) -> float:
        """In units of the noise, or the brightest part of the head would decide."""
        return energy((predicted - means[:, columns]) / sigma[:, None])

    def errors(fold: int) -> tuple[float, float]:
        by_process = 0.0
        for shell, noise_variance in zip(shells, noise_variances, strict=True):
            hidden = folds[shell.columns] == fold
            seen, wanted = shell.directions[~hidden], shell.directions[hidden]
            process = GaussianProcess(shell.spectrum, seen, wanted)
            values = means[:, shell.columns[~hidden]]
            precisions = process.precisions(noise_variance)
            predicted = process.interpolate(values, precisions, sigma)
            by_process += error(predicted, shell.columns[hidden])
        hidden = folds == fold
        predicted = _predict_by_atoms(coder.atoms.columns.gamma, means, sigma, hidden)
        return error(predicted, hidden), by_process

    by_atoms, by_process = np.sum(map_items(errors, range(TUNING.folds)), axis=0)
    return bool(by_atoms < _TIE * by_process)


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


@dataclass(frozen=True)
class Target:
    """What the second pass codes.

    Attributes
    ----------
    interpolation : {"gaussian_process", "atoms"}
        What decides the signal between the measured directions.
    atoms : Atoms
        The angular atoms on the K directions of the two signals.
    signal : Signal, of shape (V, K)
        For the lasso.
    refit : Refit
        For the refit on its support.
    """

    interpolation: Interpolation
    atoms: Atoms
    signal: Signal
    refit: Refit


def interpolate(coder: Coder, filtered: Filtered, S0: NDArray) -> Target:
    """Make the target of the `filtered` signal; `S0` is (V,)."""
    bvals = weighted_bvals(coder.gtab)
    groups = list(map(np.flatnonzero, shell_members(bvals)))
    smallest = min(map(len, groups))
    if len(groups) <= TUNING.most_shells and smallest >= TUNING.fewest_in_shell:
        shells = [describe_shell(coder, filtered, S0, columns) for columns in groups]
        if not atoms_predict_better(coder, filtered, shells):
            return _on_even_directions(coder, filtered, shells)
    return _on_measured_directions(coder, filtered)


def _on_measured_directions(coder: Coder, filtered: Filtered) -> Target:
    images = debiased(filtered.denoised, filtered.samples, coder.grid)
    # On its own directions the data can have a say in the refit.
    share = TUNING.data_share
    blend = combine(1 - share, images, share, filtered.measured)
    bvals = weighted_bvals(coder.gtab)
    atoms = _stress_decay_in_place(coder.atoms, bvals, images, blend)
    refit = Refit(Signal(blend), noise_share=TUNING.blend_noise)
    return Target("atoms", atoms, Signal(images), refit)


def _stress_decay_in_place(atoms: Atoms, bvals: NDArray, *signals: NDArray) -> Atoms:
    """Weight up the differences between the shells' means, in atoms and `signals`.

    All atoms decay much alike, so those differences take large coefficients, and a
    lasso would drop them first. Yet they are all that sets the kurtosis.
    """
    groups = shell_groups(bvals)
    if len(groups) == 1:
        return atoms
    means = np.zeros((len(bvals), len(groups)))
    for mean, columns in zip(means.T, groups, strict=True):
        mean[columns] = len(columns) ** -0.5
    typical = some_rows(signals[0]).mean(axis=0, dtype=float) @ means
    differences = (means @ null_space(typical[None])).astype(np.float32)
    extra = (TUNING.decay_weight - 1) * differences.T

    def stress(rows: NDArray) -> None:
        rows += rows @ differences @ extra

    for signal in signals:
        map_items(stress, [signal[block] for block in blocks(len(signal), BLOCK)])
    gamma = atoms.columns.gamma.copy()
    stress(gamma.T)
    return replace(atoms, columns=ColumnSolver(gamma))


def _on_even_directions(
    coder: Coder, filtered: Filtered, shells: list[Shell]
) -> Target:
    even = spread_directions(TUNING.even_directions)
    images = np.empty((len(filtered.denoised), len(shells) * len(even)), np.float32)
    for shell, part in zip(shells, np.hsplit(images, len(shells)), strict=True):
        _interpolate_shell(coder, filtered, shell, even, out=part)
    # A shell counts for as many samples as were measured on it.
    weights = np.repeat([len(shell.columns) / len(even) for shell in shells], len(even))
    images *= np.sqrt(weights, dtype=np.float32)
    table = gradient_table(
        np.repeat([shell.bval for shell in shells], len(even)),
        bvecs=np.tile(even, (len(shells), 1)),
        b0_threshold=0,
    )
    atoms = coder.atoms.on(table, weights)
    atoms = _stress_decay_in_place(atoms, weighted_bvals(table), images)
    signal = Signal(images)
    refit = Refit(signal, noise_share=TUNING.filtered_noise)
    return Target("gaussian_process", atoms, signal, refit)


def _interpolate_shell(
    coder: Coder, filtered: Filtered, shell: Shell, wanted: NDArray, out: NDArray
) -> None:
    """Write the signal of `shell` on the directions `wanted` to `out`, (V, K)."""
    directions = np.vstack([wanted, shell.directions])
    process = GaussianProcess(shell.spectrum, shell.directions, directions)
    where_measured = np.empty((len(out), len(shell.columns)), np.float32)

    def interpolate_block(block: slice) -> None:
        denoised = take_columns(filtered.denoised[block], shell.columns)
        precisions = process.precisions(shell.noise_variance[block])
        values = process.interpolate(denoised, precisions, coder.noise.sigma[block])
        out[block] = values[:, : len(wanted)]
        where_measured[block] = values[:, len(wanted) :]

    map_blocks(interpolate_block, len(out), BLOCK)
    measured = filtered.samples.of_columns(shell.columns)
    design = log_tensor_design(wanted)
    debias_in_place(out, design, where_measured, measured, coder.grid)
