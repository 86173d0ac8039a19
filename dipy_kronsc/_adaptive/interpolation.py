"""What the second pass codes: the filtered signal, as sharp as the scan allows.

At unit norm a sharp atom costs no more than a smooth one, so with few directions a
lasso explains what is left of the noise by spikes, which ring between the samples.
The signal is therefore carried to even directions by a Gaussian process, unless
the atoms themselves predict hidden directions of this scan clearly better.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from numpy.typing import NDArray

from dipy_kronsc._adaptive.spectrum import (
    Process,
    Spectrum,
    estimate_spectrum,
    row_means,
)
from dipy_kronsc._columns.codes import energy, row_energies
from dipy_kronsc._qspace.shells import (
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc._qspace.sphere import spread_directions
from dipy_kronsc._samples.coarse_grid import Cells
from dipy_kronsc._samples.samples import some_rows
from dipy_kronsc._utils.parallel import map_blocks, map_items

_EVEN_DIRECTIONS = 48
_MOST_SHELLS, _FEWEST_IN_SHELL, _DEGREE_TWO = 3, 6, 5
# What the filter leaves of the noise's variance; and the weight of artefacts, which
# it leaves whole and which harm more than white noise would.
_NOISE_LEFT, _ARTEFACT_WEIGHT = 0.1, 2.4
_FOLDS, _TRIAL_CELLS, _CLEAR_WIN = 5, 600, 0.97
_BLOCK = 4096

# From samples (n, G), their noise (n,) and the hidden columns to those columns.
Predictor = Callable[[NDArray, NDArray, NDArray], NDArray]


class Target(NamedTuple):
    """A signal, (V, K), on the weighted rows of `gtab`, and what each row counts."""

    signal: NDArray
    gtab: GradientTable
    row_weights: NDArray


class _Shell(NamedTuple):
    """One shell's columns and spectrum, and each voxel's noise over its prior, (V,)."""

    columns: NDArray
    spectrum: Spectrum
    doubt: NDArray


def choose_target(
    signal: NDArray,
    clean: NDArray,
    S0: NDArray,
    sigma: NDArray,
    cells: Cells,
    gtab: GradientTable,
    by_atoms: Predictor,
) -> Target:
    """Make the target of the filtered signal `clean`, (V, G); it may change that."""
    bvals, directions = weighted_bvals(gtab), weighted_directions(gtab)
    groups = list(map(np.flatnonzero, shell_members(bvals)))
    if len(groups) <= _MOST_SHELLS and min(map(len, groups)) >= _FEWEST_IN_SHELL:
        shells = [
            _study(signal, clean, S0, sigma, cells, directions, g) for g in groups
        ]
        if not _atoms_win(signal, sigma, cells, directions, shells, by_atoms):
            return _on_even_directions(signal, clean, sigma, cells, gtab, shells)
    for columns in groups:
        _restore_contrast(signal, clean, cells, columns)
    return Target(clean, gtab, np.ones(len(bvals)))


def _columns(rows: NDArray, columns: NDArray) -> NDArray:
    """Return some `columns`, in increasing order; no copy if they are all."""
    return rows if len(columns) == rows.shape[1] else rows.take(columns, axis=1)


def _restore_contrast(
    signal: NDArray, clean: NDArray, cells: Cells, columns: NDArray
) -> None:
    """Give one shell of `clean` its `_gain`, in place."""
    kept, lost = np.empty((2, len(signal)))

    def measure(block: slice) -> None:
        values = _columns(clean[block], columns)
        contrast, missing = (
            values - row_means(values),
            _columns(signal[block], columns) - values,
        )
        kept[block] = row_energies(contrast)
        lost[block] = np.einsum("ij,ij->i", contrast, missing, dtype=float)

    def restore(block: slice) -> None:
        values = _columns(clean[block], columns)
        clean[block, columns] = values + gain[block, None] * (
            values - row_means(values)
        )

    map_blocks(measure, len(signal), _BLOCK)
    gain = _gain(cells, kept, lost)
    map_blocks(restore, len(signal), _BLOCK)


def _study(
    signal: NDArray,
    clean: NDArray,
    S0: NDArray,
    sigma: NDArray,
    cells: Cells,
    directions: NDArray,
    columns: NDArray,
) -> _Shell:
    """Estimate a shell's spectrum, and how far each voxel's samples can be trusted."""
    some, seen = some_rows(signal)[:, columns], directions[columns]
    decay = np.median(some.mean(axis=1) / some_rows(S0))
    spectrum = estimate_spectrum(some, seen, -np.log(max(decay, 1e-3)))
    process = Process(spectrum, seen, seen)
    smooth, rough = np.empty((2, len(clean)))

    def measure(block: slice) -> None:
        values = _columns(clean[block], columns)
        centred = values - row_means(values)
        smooth[block] = row_energies(centred @ process.basis[:, :_DEGREE_TWO])
        rough[block] = np.maximum(row_energies(centred) - smooth[block], 0)

    map_blocks(measure, len(clean), _BLOCK)
    variance = np.square(sigma, dtype=float)
    # What is white beyond the noise comes of motion and eddy currents. It lies where
    # the filtered signal is still rough.
    artefacts = max(spectrum.white - variance.mean(), 0)
    where = cells.nearby(rough) / rough.mean() if artefacts and rough.any() else 1.0
    noise = _NOISE_LEFT * variance + _ARTEFACT_WEIGHT * artefacts * where
    typical = process.scale * process.variances[:_DEGREE_TWO].sum(dtype=float)
    prior = np.maximum((smooth + cells.nearby(smooth)) / (2 * typical or 1), 1)
    return _Shell(columns, spectrum, noise / prior)


def _atoms_win(
    signal: NDArray,
    sigma: NDArray,
    cells: Cells,
    directions: NDArray,
    shells: list[_Shell],
    by_atoms: Predictor,
) -> bool:
    """Cross-validate over directions, on cell means: those are nearly clean."""
    means, levels = (cells.mean(part, _TRIAL_CELLS) for part in (signal, sigma))
    doubts = [cells.mean(shell.doubt, _TRIAL_CELLS) for shell in shells]
    folds = np.empty(len(directions), int)
    for shell in shells:  # by height, so that the order of the volumes does not matter
        heights = abs(directions[shell.columns] @ [0.3, 0.5, 0.81])
        folds[shell.columns[np.argsort(heights)]] = np.arange(len(heights)) % _FOLDS

    def errors(fold: int) -> tuple[float, float]:
        hidden, process_error = folds == fold, 0.0
        for (columns, spectrum, _), doubt in zip(shells, doubts, strict=True):
            seen, wanted = columns[~hidden[columns]], columns[hidden[columns]]
            process = Process(spectrum, directions[seen], directions[wanted])
            carried = process.carry(means[:, seen], process.precisions(doubt), levels)
            process_error += energy(carried - means[:, wanted])
        return energy(by_atoms(means, levels, hidden) - means[:, hidden]), process_error

    atoms_error, process_error = np.sum(map_items(errors, range(_FOLDS)), axis=0)
    return atoms_error < _CLEAR_WIN * process_error


def _on_even_directions(
    signal: NDArray,
    clean: NDArray,
    sigma: NDArray,
    cells: Cells,
    gtab: GradientTable,
    shells: list[_Shell],
) -> Target:
    even = spread_directions(_EVEN_DIRECTIONS)
    bvals, directions = weighted_bvals(gtab), weighted_directions(gtab)
    carried = np.empty((len(signal), len(shells), len(even)), np.float32)
    for index, shell in enumerate(shells):
        process = Process(shell.spectrum, directions[shell.columns], even)
        _carry_shell(signal, clean, sigma, cells, shell, process, carried[:, index])
    table = gradient_table(
        np.repeat([np.median(bvals[shell.columns]) for shell in shells], len(even)),
        bvecs=np.tile(even, (len(shells), 1)),
        b0_threshold=0,
    )
    shares = [len(shell.columns) / len(even) for shell in shells]
    return Target(carried.reshape(len(signal), -1), table, np.repeat(shares, len(even)))


def _carry_shell(
    signal: NDArray,
    clean: NDArray,
    sigma: NDArray,
    cells: Cells,
    shell: _Shell,
    process: Process,
    out: NDArray,
) -> None:
    basis, kept, lost = process.basis[:, :_DEGREE_TWO], *np.empty((2, len(signal)))

    def carry(block: slice) -> None:
        values = _columns(clean[block], shell.columns)
        precisions = process.precisions(shell.doubt[block])
        out[block] = process.carry(values, precisions, sigma[block])
        shares = process.variances[:_DEGREE_TWO] * precisions[:, :_DEGREE_TWO]
        contrast = shares * (values @ basis)
        kept[block] = row_energies(contrast)
        missing = _columns(signal[block], shell.columns) @ basis - contrast
        lost[block] = np.einsum("ij,ij->i", contrast, missing, dtype=float)

    def restore(block: slice) -> None:
        contrast = out[block] - row_means(out[block])
        contrast *= gain[block, None]
        out[block] += contrast

    map_blocks(carry, len(signal), _BLOCK)
    gain = _gain(cells, kept, lost)
    map_blocks(restore, len(signal), _BLOCK)


def _gain(cells: Cells, kept: NDArray, lost: NDArray) -> NDArray:
    """Return the share of its contrast that each voxel gets back, (V,).

    Filtering shrinks, which would lower FA. The local regression of the residual on
    the contrast says by how much, and is too smooth to bring the noise back.
    """
    kept, lost = map_items(cells.nearby, (kept, lost))
    share = np.divide(lost, kept, out=np.zeros_like(kept), where=kept > 0)
    return share.clip(0, 1).astype(np.float32)
