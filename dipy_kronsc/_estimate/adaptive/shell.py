"""What the Gaussian process must know of a shell: its spectrum, and its noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.adaptive.filtering import Filtered
from dipy_kronsc._estimate.adaptive.process import N_DEGREE_TWO, GaussianProcess
from dipy_kronsc._estimate.adaptive.spectrum import Spectrum, estimate_spectrum
from dipy_kronsc._estimate.coding.coder import Coder
from dipy_kronsc._estimate.samples.rows import BLOCK, row_means, some_rows, take_columns
from dipy_kronsc._sparse.columns.codes import row_energies
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.angular._shells import weighted_bvals, weighted_directions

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
