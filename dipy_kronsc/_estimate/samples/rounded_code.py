"""The code of a compressed fit: whole multiples of a step that follows the noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._sparse.columns.codes import per_entry
from dipy_kronsc._sparse.problem import synthesise
from dipy_kronsc.spatial import Haar

# Of the coefficients of the noise's logarithm. The map is then right to about 2%.
NOISE_STEP = 0.25
_LEAST_S0 = 1e-3  # of the noise, since predictions and ODFs are divided by it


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
        As in `CoarseResidual`, which is not kept.
    has_noise_map : bool
        Whether the fit had one; see `CodedVolume`.
    """

    noise_counts: NDArray
    counts: sparse.csr_array
    b0_atom: NDArray
    step: float
    loss: float
    distance: float
    excess: float
    has_noise_map: bool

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


def noise_of(counts: NDArray, haar: Haar) -> NDArray:
    """Return the noise level in each voxel, (V,)."""
    return np.exp(haar.synthesis(NOISE_STEP * counts[:, None])[:, 0])
