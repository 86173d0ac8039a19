"""How sharp the signal of one shell is, and the Gaussian process that follows.

The covariance between two volumes, pooled over voxels, is modelled as
``sum_n p_n P_n(u . v) + white I``, with n = 2, 4, 6, 8 and p_n geometric.
"""

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.polynomial.legendre import leggauss, legval, legvander
from numpy.typing import NDArray
from scipy.linalg import null_space

from dipy_kronsc._qspace.shells import weighted_bvals, weighted_directions

_DEGREES = np.array([2, 4, 6, 8])
_RANK = int(np.sum(2 * _DEGREES + 1))
# A fibre's anisotropy is at most three times its mean diffusivity. With few
# directions, or motion, the likelihood alone can ask for more.
_SHARPEST_FIBRE = 3.0
_TYPICAL_POWER, _TYPICAL_RATIO = 0.05, 0.07
_RATIOS = np.exp(np.arange(-6, 0, 0.2))
_WHITE_SHARES = np.geomspace(1e-6, 1e3, 400)


class Spectrum(NamedTuple):
    """The power in each of the degrees 2 to 8, and that which no smooth signal has."""

    powers: NDArray
    white: float

    def covariance(self, first: NDArray, second: NDArray) -> NDArray:
        """Return the smooth signal's covariance between two sets of directions."""
        weights = np.zeros(_DEGREES[-1] + 1)
        weights[_DEGREES] = self.powers
        return legval(first @ second.T, weights)


class Process:
    """Carries samples less their mean from the directions `seen` to `wanted`.

    Attributes
    ----------
    basis : ndarray, shape (G, R)
        The covariance's eigenvectors on `seen`, strongest first; R is at most 44.
    variances : ndarray, shape (R,)
        Its eigenvalues, over the largest.
    scale : float
        That largest.
    """

    def __init__(self, spectrum: Spectrum, seen: NDArray, wanted: NDArray) -> None:
        centring, among_seen = _centring(len(seen)), spectrum.covariance(seen, seen)
        variances, vectors = np.linalg.eigh(centring.T @ among_seen @ centring)
        variances, basis = (
            variances[::-1][:_RANK],
            centring @ vectors[:, ::-1][:, :_RANK],
        )
        self.scale = float(variances[0]) + 1e-9 * spectrum.powers[0]
        across = spectrum.covariance(seen, wanted) - among_seen.mean(axis=1)[:, None]
        self.basis = basis.astype(np.float32)
        self.variances = (variances.clip(0) / self.scale).astype(np.float32)
        self._across = (basis.T @ across / self.scale).astype(np.float32)

    def precisions(self, doubt: NDArray) -> NDArray:
        """Return 1 / (variance + `doubt`) for each voxel and channel, (V, R)."""
        relative = (doubt / self.scale + 1e-5).astype(np.float32)
        sums = self.variances + relative[:, None]
        return np.reciprocal(sums, out=sums)

    def carry(self, values: NDArray, precisions: NDArray, sigma: NDArray) -> NDArray:
        """Return the posterior mean on `wanted`, (V, K), of `values`, (V, G).

        A fibre's logarithm is of degree 2, far smoother than its signal, so the
        process runs on a logarithm, softened where the signal is near zero.
        """
        knee = (0.5 * (abs(row_means(values)) + sigma[:, None])).astype(np.float32)
        logs = values / knee
        logs += 1
        np.log(np.maximum(logs, 0.25, out=logs), out=logs)
        channels = logs @ self.basis
        channels *= precisions
        carried = channels @ self._across
        carried += row_means(logs)
        np.exp(np.minimum(carried, 4, out=carried), out=carried)
        carried -= 1
        carried *= knee
        return carried


def row_means(values: NDArray) -> NDArray:
    """Return the mean of each row, (V, 1); on short rows a product beats `mean`."""
    return values @ np.full((values.shape[1], 1), 1 / values.shape[1], np.float32)


def estimate_spectrum(
    signal: NDArray, directions: NDArray, attenuation: float
) -> Spectrum:
    """Fit the spectrum to `signal`, (V, G), by maximum likelihood.

    `attenuation` is b times the typical diffusivity. The three numbers are the
    ratio between degrees and the white share, both on grids, and an overall scale.
    """
    centring = _centring(len(directions))
    centred = signal.astype(float) @ centring
    scatter = centred.T @ centred / len(signal)
    scatter += 1e-12 * np.mean(np.square(signal, dtype=float)) * np.eye(len(scatter))
    n_ratios = np.searchsorted(_RATIOS, _fibre_ratio(_SHARPEST_FIBRE * attenuation))
    ratios = _RATIOS[: n_ratios + 1]
    candidates = []
    for ratio in ratios:
        shape = Spectrum(ratio ** np.arange(len(_DEGREES)), 0.0)
        covariance = centring.T @ shape.covariance(directions, directions) @ centring
        variances, vectors = np.linalg.eigh(covariance)
        observed = np.einsum("ij,ij->j", vectors, scatter @ vectors)
        expected = variances.clip(0) + _WHITE_SHARES[:, None]
        scales = (observed / expected).mean(axis=1)
        costs = np.log(scales[:, None] * expected).sum(axis=1)
        # Where the samples cannot tell, lean to half the sharpest, and to some noise.
        costs += (
            0.05 * np.log(2 * ratio / ratios[-1]) ** 2
            + 1e-6 * np.log(_WHITE_SHARES / 0.1) ** 2
        )
        best = costs.argmin()
        white = float(scales[best] * _WHITE_SHARES[best])
        candidates.append((costs[best], Spectrum(scales[best] * shape.powers, white)))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def typical_covariance(gtab: GradientTable) -> NDArray:
    """Return how tissue's samples covary, each over its shell's mean, (G, G).

    It serves where the scan itself cannot be trusted to say.
    """
    directions, logs = weighted_directions(gtab), np.log(weighted_bvals(gtab))
    shape = Spectrum(_TYPICAL_POWER * _TYPICAL_RATIO ** np.arange(len(_DEGREES)), 0.0)
    similarity = np.exp(-0.25 * (logs[:, None] - logs) ** 2)
    return (10 + shape.covariance(directions, directions)) * similarity


def _fibre_ratio(sharpness: float) -> float:
    """Return the power of ``exp(-sharpness cos^2)`` in degree 4 over that in 2."""
    cosines, weights = leggauss(64)
    profile = (
        weights * np.exp(-max(sharpness, 1.0) * cosines**2) @ legvander(cosines, 4)
    )
    return float(9 * profile[4] ** 2 / (5 * profile[2] ** 2))


def _centring(count: int) -> NDArray:
    """Return an orthonormal basis of the vectors with zero mean, (count, count - 1)."""
    return null_space(np.ones((1, count)))
