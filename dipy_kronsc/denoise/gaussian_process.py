"""A Gaussian process over the directions of one shell.

Each voxel has a free mean. About it, two directions u and v covary as::

    k(u, v) = sum over n = 2, 4, 6, 8 of p q^(n/2 - 1) P_n(u . v),  plus w if u = v

with the Legendre polynomials P_n. The power p, the ratio q and the white variance w are
fitted to all voxels together, and say how sharp the scan's signal is. The model follows
Andersson and Sotiropoulos, NeuroImage 122, 2015.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray
from scipy.linalg import null_space

from dipy_kronsc.core.rows import row_means
from dipy_kronsc.core.sphere import zonal_covariance
from dipy_kronsc.core.tuning import TUNING

DEGREES = np.array([2, 4, 6, 8])
# The grids that are searched: p_(n+2) over p_n, and `white` over p_2.
_RATIOS = np.exp(np.arange(-6, 0, 0.2))
_WHITE_SHARES = np.geomspace(1e-6, 1e3, 400)
# Six even directions cannot tell white from smooth, and rounding would then decide.
_TIE_BREAK = 1e-6 * np.log(_WHITE_SHARES / 0.1) ** 2

N_DEGREE_TWO = 5  # the strongest eigenvectors, since the power falls with the degree
_RANK = int(np.sum(2 * DEGREES + 1))
_RIDGE = 1e-5  # of the largest variance, which is what float32 resolves
_LEAST_ARGUMENT = 0.25  # keeps the logarithm real for a negative sample
_LARGEST_LOGARITHM = 4  # keeps the exponential finite for a wild one


class Spectrum(NamedTuple):
    """The power in each of the `DEGREES`, and that which no smooth signal has."""

    powers: NDArray
    white: float

    def covariance(self, first: NDArray, second: NDArray) -> NDArray:
        """Return the smooth signal's covariance between two sets of directions."""
        return zonal_covariance(self.powers, first, second)


def estimate_spectrum(
    signal: NDArray, directions: NDArray, attenuation: float
) -> Spectrum:
    """Fit the spectrum to `signal`, (V, G), by maximum likelihood.

    `attenuation` is b times the typical diffusivity. The three numbers are the
    ratio between degrees and the white share, both on grids, and an overall scale.
    """
    centring = zero_mean_basis(len(directions))
    centred = signal.astype(float) @ centring
    scatter = centred.T @ centred / len(signal)
    # An isotropic scan without noise would leave nothing to take the logarithm of.
    scatter += 1e-12 * np.mean(np.square(signal, dtype=float)) * np.eye(len(scatter))
    sharpest = _fibre_ratio(TUNING.sharpest_fibre * attenuation)
    n_ratios = np.searchsorted(_RATIOS, sharpest) + 1
    ratios = _RATIOS[:n_ratios]
    candidates = []
    for ratio in ratios:
        shape = Spectrum(ratio ** np.arange(len(DEGREES)), 0.0)
        covariance = centring.T @ shape.covariance(directions, directions) @ centring
        variances, vectors = np.linalg.eigh(covariance)
        observed = np.einsum("ij,ij->j", vectors, scatter @ vectors)
        expected = variances.clip(0) + _WHITE_SHARES[:, None]
        scales = (observed / expected).mean(axis=1)
        # Twice the negative log-likelihood of one voxel, at the best scale.
        costs = np.log(scales[:, None] * expected).sum(axis=1)
        from_centre = np.log(ratio / (TUNING.ratio_prior_centre * ratios[-1]))
        costs += TUNING.ratio_prior_weight * from_centre**2 + _TIE_BREAK
        best = costs.argmin()
        white = float(scales[best] * _WHITE_SHARES[best])
        candidates.append((costs[best], Spectrum(scales[best] * shape.powers, white)))
    _, spectrum = min(candidates, key=lambda candidate: candidate[0])
    return spectrum


def zero_mean_basis(count: int) -> NDArray:
    """Return an orthonormal basis of the vectors with zero mean, (count, count - 1)."""
    return null_space(np.ones((1, count)))


def _fibre_ratio(sharpness: float) -> float:
    """Return the power of ``exp(-sharpness cos^2)`` in degree 4 over that in 2."""
    cosines, weights = leggauss(64)
    # At least 1, so that a shell that hardly decays still has some ratios to try.
    signal = np.exp(-max(sharpness, 1.0) * cosines**2)
    profile = weights * signal @ legvander(cosines, 4)
    return float(9 * profile[4] ** 2 / (5 * profile[2] ** 2))


class GaussianProcess:
    """Interpolates samples from the directions `seen`, (G, 3), to `wanted`, (K, 3).

    The mean of a voxel's samples is free, and the rest has the given `spectrum`.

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
        centring = zero_mean_basis(len(seen))
        among_seen = spectrum.covariance(seen, seen)
        variances, vectors = np.linalg.eigh(centring.T @ among_seen @ centring)
        variances = variances[::-1][:_RANK]
        basis = centring @ vectors[:, ::-1][:, :_RANK]
        self.scale = float(variances[0]) + 1e-9 * spectrum.powers[0]  # never zero
        across = spectrum.covariance(seen, wanted) - among_seen.mean(axis=1)[:, None]
        self.basis = basis.astype(np.float32)
        self.variances = (variances.clip(0) / self.scale).astype(np.float32)
        self._across = (basis.T @ across / self.scale).astype(np.float32)

    def precisions(self, noise_variance: NDArray) -> NDArray:
        """Return 1 / (variance + noise) for each voxel and eigenvector, (V, R)."""
        relative = (noise_variance / self.scale + _RIDGE).astype(np.float32)
        sums = self.variances + relative[:, None]
        return np.reciprocal(sums, out=sums)

    def interpolate(
        self, values: NDArray, precisions: NDArray, sigma: NDArray
    ) -> NDArray:
        """Return the posterior mean on `wanted`, (V, K), of `values`, (V, G).

        A fibre's logarithm is of degree 2, far smoother than its signal, so the process
        runs on ``log(1 + values / knee)``, which is linear near zero. `sigma` is (V,).
        """
        knee = TUNING.knee * (abs(row_means(values)) + sigma[:, None])
        knee = knee.astype(np.float32)
        logs = values / knee
        logs += 1
        np.log(np.maximum(logs, _LEAST_ARGUMENT, out=logs), out=logs)
        components = logs @ self.basis
        components *= precisions
        result = components @ self._across
        result += row_means(logs)
        np.exp(np.minimum(result, _LARGEST_LOGARITHM, out=result), out=result)
        result -= 1
        result *= knee
        return result
