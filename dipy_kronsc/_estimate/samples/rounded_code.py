"""The code of a compressed fit: whole multiples of a step that follows the noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._estimate.samples.coarse_grid import CoarseGrid
from dipy_kronsc._sparse.columns.codes import per_entry, with_values
from dipy_kronsc._sparse.problem import synthesise
from dipy_kronsc.spatial import Haar, SpatialDictionary

# Of the coefficients of the noise's logarithm. The map is then right to about 2%.
NOISE_STEP = 0.25
_LEAST_S0 = 1e-3  # of the noise, since predictions and ODFs are divided by it


@dataclass(frozen=True)
class DensityCode:
    """What the fibre density reads of a compressed fit, in place of its signal.

    Attributes
    ----------
    atoms : ndarray of float16, shape (G, K)
        They stand in for the learned atoms, and leave out the signal that was restored
        beside the fit's code: that holds the scan's artefacts.
    counts : sparse array of int, shape (n_coarse, L)
        The residual on the Haar basis of the coarse voxels, in units of `step` times
        the mean noise in coarse voxel j.
    residual_atoms : ndarray of float16, shape (G, L)
    """

    atoms: NDArray
    counts: sparse.csr_array
    residual_atoms: NDArray
    step: float

    def residual(self, grid: CoarseGrid, noise: NDArray) -> NDArray:
        """Return it, (n_coarse, G), for a fit with that `noise`, (V,)."""
        steps = self.step * grid.mean(noise)
        haar = Haar(grid.coarse_mask)
        return images_of(self.counts, steps, haar, self.residual_atoms)


@dataclass(frozen=True)
class RoundedCode:
    """Coefficients on the Haar basis of the mask, whose atom j covers voxel j.

    Attributes
    ----------
    noise_counts : ndarray of int, shape (V,)
        Those of the logarithm of the noise, in units of `NOISE_STEP`.
    counts : sparse array of int, shape (V, K)
        Those of the learned atoms, in units of `step` times the noise in voxel j.
    b0_atom : ndarray, shape (K,)
        Each atom's value at b=0.
    loss, distance : float
        In units of the noise: what was allowed, and what was lost.
    excess : float
        As in the fit's `CoarseResidual`.
    has_noise_map : bool
        Whether the fit had one; see `CodedVolume`.
    density : DensityCode or None
        A file before format version 5 has none.
    """

    noise_counts: NDArray
    counts: sparse.csr_array
    b0_atom: NDArray
    step: float
    loss: float
    distance: float
    excess: float
    has_noise_map: bool
    density: DensityCode | None = None

    def expanded(self, haar: Haar, norms: NDArray, sigma: Any) -> dict[str, Any]:
        """Return the fields of a `CodedVolume`; `sigma` is kept if it is a number."""
        noise = noise_of(self.noise_counts, haar)
        code = self.counts.astype(float)
        steps = per_entry(code, self.step * noise)
        code.data *= steps * norms[code.indices]
        S0 = synthesise([code], [haar], (self.b0_atom / norms)[:, None])[:, 0]
        return {
            "codes": [code],
            "spatial": [haar],
            "S0": np.maximum(S0, _LEAST_S0 * noise, dtype=np.float32),
            "sigma": sigma if isinstance(sigma, float) else noise,
            "noise_map": noise if self.has_noise_map else None,
            "coarse_residual": None,
            "uncoded": None,
            "rounded": self,
        }


def noise_of(counts: NDArray, haar: SpatialDictionary) -> NDArray:
    """Return the noise level in each voxel, (V,)."""
    return np.exp(haar.synthesis(NOISE_STEP * counts[:, None])[:, 0])


def images_of(
    counts: sparse.csr_array, steps: NDArray, haar: Haar, atoms: NDArray
) -> NDArray[np.float32]:
    """Return the images, (V, n), of `counts`, (V, K), on `atoms`, (n, K).

    Row j of the counts is in units of ``steps[j]``.
    """
    code = with_values(counts, counts.data * per_entry(counts, steps))
    return synthesise([code], [haar], atoms.T.astype(float))
