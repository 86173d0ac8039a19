"""In a scan with little noise: the amplitude that each angular band was measured with.

A sparse code holds a tissue's signal to about 1%. That error is alike in all voxels, so
it biases a measure such as kurtosis long before it shows in the residual's size.
"""

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc.angular._bands import angular_bands
from dipy_kronsc.angular._shells import weighted_directions

_FEWEST_VOXELS = 50  # with a strong pattern, to show a band's bias


class Bands(NamedTuple):
    """Each shell's mean, degree 2, degree 4 and rest.

    Attributes
    ----------
    basis : ndarray, shape (G, G)
        Orthonormal.
    labels : ndarray, shape (G, n_bands)
        1 where a column of `basis` is in that band.
    """

    basis: NDArray
    labels: NDArray

    def regress(self, residual: NDArray, fitted: NDArray) -> tuple[NDArray, ...]:
        """Return `fitted` in the basis, its energies, and the residual's slopes on it.

        Both are (n, G), over the noise. The last two results are (n, n_bands).
        """
        patterns = fitted @ self.basis
        energies = np.square(patterns) @ self.labels + np.float32(1e-9)
        products = (residual @ self.basis * patterns) @ self.labels
        return patterns, energies, products / energies

    def along_patterns(self, residual: NDArray, fitted: NDArray) -> NDArray:
        """Return the part of `residual` that rescales each band of `fitted`, (n, G).

        A pattern far above the noise is known well, so its amplitude can be taken from
        the data, at the cost of one sample's noise.
        """
        patterns, energies, slopes = self.regress(residual, fitted)
        slopes *= (1 - TUNING.strong_pattern**2 / energies).clip(0)
        return (patterns * (slopes @ self.labels.T)) @ self.basis.T


def biased_bands(
    measured: NDArray,
    fitted: NDArray,
    S0: NDArray,
    sigma: NDArray,
    gtab: GradientTable,
    shells: NDArray[np.bool_],
) -> Bands | None:
    """Return the bands of a scan that has little noise, if `fitted` misses any of them.

    `measured` and `fitted` are (n, G), `S0` and `sigma` (n,), and `shells` (S, G).
    """
    residual = measured - fitted
    # Artefacts count as noise here: beside them, the code's own error is nothing.
    snr = np.median(S0 / np.maximum(sigma, np.sqrt(np.mean(np.square(residual)))))
    if snr < (TUNING.clean_snr if len(shells) == 1 else TUNING.clean_snr_of_shells):
        return None
    bands = _split(gtab, shells)
    if shells.sum(axis=1).min() <= TUNING.fewest_in_shell:  # too few to show a bias
        return bands
    scale = sigma[:, None]
    _, energies, slopes = bands.regress(residual / scale, fitted / scale)
    is_strong = energies > TUNING.strong_pattern**2
    counts = is_strong.sum(axis=0)
    misses = slopes * np.sqrt(energies) * is_strong
    biases = abs(misses.sum(axis=0)) / np.maximum(counts, 1)
    sizes = np.sqrt(np.square(misses).sum(axis=0) / np.maximum(counts, 1))
    is_off = (biases > TUNING.least_bias) | (sizes > 1 + TUNING.least_bias)
    return bands if np.any(is_off & (counts >= _FEWEST_VOXELS)) else None


def _split(gtab: GradientTable, shells: NDArray[np.bool_]) -> Bands:
    directions, parts = weighted_directions(gtab), []
    for members in shells:
        count = members.sum()
        mean = np.full((count, 1), count**-0.5)
        for band in (mean, *angular_bands(directions[members], count)):
            parts.append(np.eye(len(members))[:, members] @ band)
    labels = np.repeat(np.eye(len(parts)), [part.shape[1] for part in parts], axis=0)
    return Bands(np.hstack(parts).astype(np.float32), labels.astype(np.float32))
