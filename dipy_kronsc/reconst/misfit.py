"""What to tell the user where a fit may mislead."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import listed, warn
from dipy_kronsc.angular.bands import anisotropy_bases
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.rows import row_energies, some_rows
from dipy_kronsc.reconst.settings import Settings

# A residual must be this many times the noise, and this share of the volume's signal.
# Of the raw real scans only the one whose head moved by 3 voxels reaches both.
_OVER_NOISE, _OF_SIGNAL = 1.5, 0.08
_FEWEST_VOXELS = 20
_FEWEST_VOLUMES = 5  # fewer do little to an ODF
# White matter is this share of the voxels, with the most contrast. It may lose so much.
_WHITE_SHARE, _MOST_FLATTENING = 0.4, 0.04


def warn_of_flattening(
    measured: NDArray,
    fitted: NDArray,
    sigma: NDArray,
    gtab: GradientTable,
    grid: CoarseGrid,
    settings: Settings,
) -> None:
    """Warn if the budget of `fitted`, (V, G), has cost white matter its anisotropy."""
    if not (bases := anisotropy_bases(gtab)):
        return
    basis = max(bases, key=np.count_nonzero).astype(np.float32)
    shell, size = basis.any(axis=1), basis.shape[1]
    contrast = grid.local_mean(row_energies(measured @ basis / sigma[:, None]))
    is_white = contrast >= np.quantile(contrast, 1 - _WHITE_SHARE)
    rows = some_rows(np.flatnonzero(is_white))
    data, fit = (part[rows] * shell / sigma[rows, None] for part in (measured, fitted))
    # Artefacts add to the contrast as noise does, and show in the higher degrees.
    errors = (data - fit)[:, shell]
    rough = errors.shape[1] * errors.var(axis=1) - row_energies(errors @ basis[shell])
    noise = (size - 1) * max(np.median(rough) / max(shell.sum() - size - 1, 1), 1)
    true = np.sqrt((row_energies(data @ basis) - noise).clip(0)).mean()
    kept = np.sqrt(row_energies(fit @ basis)).mean()
    if true**2 > noise and kept < (1 - _MOST_FLATTENING) * true:
        warn(
            f"atoms_per_voxel={settings.atoms_per_voxel:.4g} takes about "
            f"{1 - kept / true:.0%} of white matter's anisotropy, so FA comes out low. "
            f"Allow more atoms{'' if settings.two_passes else ', or a second pass'}. "
            "For a small file, fit without a budget and use fit.compress()."
        )


def warn_of_misfit(
    measured: NDArray,
    fitted: NDArray,
    sigma: NDArray,
    gtab: GradientTable,
    outliers: NDArray[np.bool_],
) -> None:
    """Name the volumes of `measured`, (n, G), that lie far from `fitted`.

    Both are means in coarse voxels, in which an error of single voxels is gone.
    """
    measured, fitted, sigma = map(some_rows, (measured, fitted, sigma[:, None]))
    misfit = np.sqrt(np.mean(np.square((measured - fitted) / sigma), axis=0))
    signal = np.sqrt(np.mean(np.square(measured / sigma), axis=0))
    is_far = (misfit > _OVER_NOISE) & (misfit > _OF_SIGNAL * signal)
    # Lost slices have their own warning, and disturb the other volumes too.
    if len(fitted) < _FEWEST_VOXELS or outliers.any() or is_far.sum() < _FEWEST_VOLUMES:
        return
    volumes = np.flatnonzero(~gtab.b0s_mask)[is_far]
    warn(
        f"Some volumes ({listed(volumes)}; counting from 0) differ from the fit by up "
        f"to {misfit[is_far].max():.1f} times the noise. The denoised volumes keep "
        "that difference, but the ODFs are a blend. If the head moved, correct that "
        "first. If the series mixes encodings or echo times, fit each part alone."
    )
