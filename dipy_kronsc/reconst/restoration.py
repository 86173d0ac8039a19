"""The last stage: what the code has left in the residual, beyond the noise, is signal.

The atoms cannot hold every signal, and a sparse code holds none exactly. Where that
error is larger than the noise, the fit would be worse than the scan.
"""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.gradients import shell_members, weighted_bvals
from dipy_kronsc.core.rows import BLOCK, some_rows
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.debias import Measurements, debiased
from dipy_kronsc.denoise.floor import Floor

_CHANCE = 0.4  # by which the local mean of one squared deviate scatters, times two


def signal_in_residual(
    measured: NDArray,
    fitted: NDArray,
    S0: NDArray,
    sigma: NDArray,
    gtab: GradientTable,
    grid: CoarseGrid,
) -> NDArray | None:
    """Return the signal in ``measured - fitted``, (V, G), or None if it is all noise.

    Neither has a floor that is to go. `S0` and `sigma` are (V,).
    """
    shells = shell_members(weighted_bvals(gtab))
    missed = _missed_amplitudes(measured, fitted, S0, sigma, gtab, grid)
    is_clean = missed is not None
    lost = np.zeros(fitted.shape, np.float32) if missed is None else missed
    means = (shells / shells.sum(axis=1, keepdims=True)).T.astype(np.float32)
    by_shell = np.empty((len(fitted), len(shells)), np.float32)

    def measure(block: slice) -> NDArray:
        residual = measured[block] - fitted[block]
        if is_clean:
            residual -= lost[block]
        residual /= sigma[block, None]
        residual *= residual
        by_shell[block] = residual @ means
        return residual.sum(axis=0)

    by_volume = np.sum(map_blocks(measure, len(fitted), BLOCK), axis=0) / len(fitted)
    allowed = TUNING.allowed_when_clean if is_clean else TUNING.allowed_residual

    def share(energies: NDArray, count: int) -> NDArray:
        local = np.maximum(grid.local_mean(energies), 1e-9)
        return (1 - allowed * (1 + _CHANCE / count**0.5) / local).clip(0).astype("f4")

    def of_volume(volume: int) -> NDArray:
        residual = measured[:, volume] - fitted[:, volume] - lost[:, volume]
        return share(np.square(residual / sigma), 1)

    shares = np.array([*map(share, by_shell.T, shells.sum(axis=1))]).T
    # A volume that stands out would hide in the mean of its shell.
    outlying = np.flatnonzero(by_volume > TUNING.allowed_residual)
    own_shares = np.reshape(map_items(of_volume, outlying), (-1, len(fitted))).T
    rows = np.flatnonzero(shares.any(axis=1) | own_shares.any(axis=1))

    def restore(block: slice) -> None:
        here = rows[block]
        parts = shares[here] @ shells.astype(np.float32)
        parts[:, outlying] = np.maximum(parts[:, outlying], own_shares[here])
        lost[here] += parts * (measured[here] - fitted[here] - lost[here])

    map_blocks(restore, len(rows), BLOCK)
    return lost if is_clean or len(rows) else None


def _missed_amplitudes(
    measured: NDArray,
    fitted: NDArray,
    S0: NDArray,
    sigma: NDArray,
    gtab: GradientTable,
    grid: CoarseGrid,
) -> NDArray | None:
    """Return what debiasing would add to the code's signal, (V, G), if that matters.

    A code holds a tissue's signal to about 1%. That error is alike in all voxels, so in
    a scan with little noise it biases the means again.
    """
    # Artefacts count as noise here: beside them, the code's own error is nothing.
    misfit = np.sqrt(np.mean(np.square(some_rows(measured) - some_rows(fitted))))
    if np.median(S0 / np.maximum(sigma, misfit)) < TUNING.clean_snr:
        return None
    no_floor = Floor("absent", np.zeros_like(sigma, np.float32))
    columns = np.arange(measured.shape[1])
    missed = debiased(
        fitted, Measurements(measured, gtab, sigma, no_floor, columns), grid
    )
    missed -= fitted
    miss = np.mean(np.linalg.norm(some_rows(missed), axis=1) / some_rows(sigma))
    return missed if miss > TUNING.least_miss else None
