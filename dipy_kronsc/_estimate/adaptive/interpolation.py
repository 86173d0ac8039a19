"""The interpolation stage: the signal that gets coded, as sharp as the scan allows.

At unit norm a sharp atom costs no more than a smooth one, so with few directions a
lasso explains what is left of the noise by spikes, which ring between the samples.
The signal is therefore interpolated to even directions by a Gaussian process, unless
the atoms themselves predict hidden directions of this scan better.
"""

from dataclasses import dataclass, replace

import numpy as np
from dipy.core.gradients import gradient_table
from numpy.typing import NDArray
from scipy.linalg import null_space

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.adaptive.cross_validation import atoms_predict_better
from dipy_kronsc._estimate.adaptive.debias import (
    debias_in_place,
    debiased,
    log_tensor_design,
    shell_groups,
)
from dipy_kronsc._estimate.adaptive.filtering import Filtered
from dipy_kronsc._estimate.adaptive.process import GaussianProcess
from dipy_kronsc._estimate.adaptive.shell import Shell, describe_shell
from dipy_kronsc._estimate.coded import Interpolation
from dipy_kronsc._estimate.coding.atoms import Atoms
from dipy_kronsc._estimate.coding.coder import Coder, Refit
from dipy_kronsc._estimate.samples.rows import BLOCK, some_rows, take_columns
from dipy_kronsc._estimate.samples.signal import Signal
from dipy_kronsc._sparse.columns.codes import combine
from dipy_kronsc._sparse.columns.solver import ColumnSolver
from dipy_kronsc._utils.parallel import blocks, map_blocks, map_items
from dipy_kronsc.angular._shells import (
    shell_members,
    weighted_bvals,
)
from dipy_kronsc.angular._sphere import spread_directions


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
