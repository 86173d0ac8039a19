"""The interpolation stage: the signal that gets coded, as sharp as the scan allows.

At unit norm a sharp atom costs no more than a smooth one, so with few directions a
lasso explains what is left of the noise by spikes, which ring between the samples.
The signal is therefore interpolated to even directions by a Gaussian process, unless
the atoms themselves predict hidden directions of this scan better.
"""

from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import gradient_table
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.adaptive.contrast import restore_contrast_in_place
from dipy_kronsc._estimate.adaptive.cross_validation import atoms_predict_better
from dipy_kronsc._estimate.adaptive.filtering import Filtered
from dipy_kronsc._estimate.adaptive.process import N_DEGREE_TWO, GaussianProcess
from dipy_kronsc._estimate.adaptive.shell import Shell, describe_shell
from dipy_kronsc._estimate.coded import Interpolation
from dipy_kronsc._estimate.coding.atoms import Atoms
from dipy_kronsc._estimate.coding.coder import Coder, Refit
from dipy_kronsc._estimate.samples.rows import row_means, take_columns
from dipy_kronsc._estimate.samples.signal import Signal
from dipy_kronsc._sparse.columns.codes import combine
from dipy_kronsc.angular._shells import shell_members, weighted_bvals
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
    return _on_measured_directions(coder, filtered, groups)


def _on_measured_directions(
    coder: Coder, filtered: Filtered, groups: list[NDArray]
) -> Target:
    images = filtered.denoised.copy()
    for columns in groups:

        def contrasts(block: slice, columns: NDArray = columns) -> tuple[NDArray, ...]:
            denoised = take_columns(filtered.denoised[block], columns)
            residual = take_columns(filtered.measured[block], columns) - denoised
            return denoised - row_means(denoised), residual

        restore_contrast_in_place(images, columns, contrasts, coder.grid)
    # On its own directions the data can have a say in the refit.
    share = TUNING.data_share
    blend = combine(1 - share, images, share, filtered.measured)
    refit = Refit(Signal(blend), noise_share=TUNING.blend_noise)
    return Target("atoms", coder.atoms, Signal(images), refit)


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
    signal, atoms = Signal(images), coder.atoms.on(table, weights)
    refit = Refit(signal, noise_share=TUNING.filtered_noise)
    return Target("gaussian_process", atoms, signal, refit)


def _interpolate_shell(
    coder: Coder, filtered: Filtered, shell: Shell, wanted: NDArray, out: NDArray
) -> None:
    """Write the signal of `shell` on the directions `wanted` to `out`, (V, K)."""
    process = GaussianProcess(shell.spectrum, shell.directions, wanted)
    basis, variances = process.basis[:, :N_DEGREE_TWO], process.variances[:N_DEGREE_TWO]

    def interpolate_block(block: slice) -> tuple[NDArray, NDArray]:
        denoised = take_columns(filtered.denoised[block], shell.columns)
        precisions = process.precisions(shell.noise_variance[block])
        out[block] = process.interpolate(denoised, precisions, coder.noise.sigma[block])
        # The process shrinks too. Degree 2 holds most of the contrast, and all of FA.
        kept = variances * precisions[:, :N_DEGREE_TWO] * (denoised @ basis)
        measured = take_columns(filtered.measured[block], shell.columns)
        return kept, measured @ basis - kept

    restore_contrast_in_place(out, slice(None), interpolate_block, coder.grid)
