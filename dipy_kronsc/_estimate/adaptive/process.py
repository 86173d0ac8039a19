"""A Gaussian process over the directions of one shell."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.adaptive.spectrum import DEGREES, Spectrum, zero_mean_basis
from dipy_kronsc._estimate.samples.rows import row_means

N_DEGREE_TWO = 5  # the strongest eigenvectors, since the power falls with the degree
_RANK = int(np.sum(2 * DEGREES + 1))
# Guards, not choices: a ridge at what float32 resolves, and bounds that keep the
# logarithm real for a negative sample and the exponential finite for a wild one.
_RIDGE, _LEAST_ARGUMENT, _LARGEST_LOGARITHM = 1e-5, 0.25, 4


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
