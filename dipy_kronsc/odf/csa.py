"""The constant-solid-angle ODF of the fitted signal.

With the Funk-Radon transform FRT and the Laplace-Beltrami operator L, it is::

    ODF = 1 / (4 pi) + FRT(L log(-log(S / S0))) / (16 pi^2)

(Aganj et al., MRM 64, 2010). DIPY's `CsaOdfModel` computes it, from the fit's
prediction on a dense shell.
"""

import numpy as np
from dipy.reconst.shm import CsaOdfModel
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import blocks, map_items
from dipy_kronsc.core.sphere import (
    legacy_basis_accepted,
    sh_degrees,
    shell_table,
    spiral,
)
from dipy_kronsc.reconst.coded import CodedVolume

_MIN_DIRECTIONS = 150  # of the dense shell
# A fitted signal needs less regularisation than the noisy ones DIPY's default suits.
_SMOOTHING = 0.002
_VOXELS_AT_ONCE = 512  # whose dense shells stay in the cache
_MEDIAN_VOXELS = 8000  # enough for the scan's median diffusivity
# A voxel goes from tissue to fluid as its diffusivity passes these multiples of that.
_TISSUE_TO_FLUID = (1.3, 2.0)
_NOISE_SHARE = 0.4  # contrast is halved where it is this share of the noise,
_FLUID_S0_SHARE = 0.03  # plus, in fluid, this share of S0


class DenseShell:
    """A fit's signal at the ODFs' b-value, in enough directions for `sh_order_max`.

    Attributes
    ----------
    gtab : GradientTable
        One b0, and then the shell.
    S0 : ndarray, shape (V,)
    typical_S0 : float
        The median of `S0`.
    """

    def __init__(self, coded: CodedVolume, sh_order_max: int) -> None:
        n_directions = max(_MIN_DIRECTIONS, 2 * len(sh_degrees(sh_order_max)))
        self.gtab = shell_table(spiral(n_directions), coded.angular.bval)
        self.S0 = coded.S0
        self.typical_S0 = np.float64(np.median(coded.S0))
        self._signal = coded.weighted_signal(self.gtab)

    def data(self, rows: NDArray | slice) -> NDArray:
        """Return the voxels `rows` on `gtab`, (n, 1 + G), over `typical_S0`.

        They are scaled because DIPY's floors are absolute.
        """
        return np.c_[self.S0[rows], self._signal[rows]] / self.typical_S0


class SolidAngleOdf:
    """Called with n voxel rows, it returns their ODFs' coefficients, (n, n_coeff).

    The double logarithm turns the slightest ripple on a signal near zero into spikes.
    After a second pass, which gives a noise map, that ripple is damped first.
    """

    def __init__(self, coded: CodedVolume, sh_order_max: int) -> None:
        self.shell = DenseShell(coded, sh_order_max)
        self.noise_map = coded.noise_map
        with legacy_basis_accepted():
            self.model = CsaOdfModel(self.shell.gtab, sh_order_max, smooth=_SMOOTHING)
        sample = self.shell.data(np.s_[:: 1 + len(coded.S0) // _MEDIAN_VOXELS])
        self.typical_attenuation = max(np.median(_attenuation(sample)), 0.1)

    def __call__(self, rows: NDArray) -> NDArray:
        parts = [rows[block] for block in blocks(len(rows), _VOXELS_AT_ONCE)]
        return np.concatenate(map_items(self._fit, parts))

    def _fit(self, rows: NDArray) -> NDArray:
        data = self.shell.data(rows)
        if self.noise_map is not None:
            sigma = self.noise_map[rows, None] / self.shell.typical_S0
            self._damp_noise_in_place(data, sigma)
        return self.model.fit(data).shm_coeff

    def _damp_noise_in_place(self, data: NDArray, sigma: NDArray) -> None:
        """Fade contrast that noise or motion could explain, and keep fluid off zero.

        About the shell's mean, `data`, (n, 1 + G), is multiplied by the Wiener gain
        ``variance / (variance + noise variance)``. `sigma` is (n, 1).
        """
        relative = _attenuation(data)[:, None] / self.typical_attenuation
        fluid_share = np.interp(relative, _TISSUE_TO_FLUID, [0, 1])
        S0 = data[:, :1]
        signal = data[:, 1:]
        mean = signal.mean(axis=1, keepdims=True)
        variance = signal.var(axis=1, keepdims=True)
        noise = _NOISE_SHARE * sigma + _FLUID_S0_SHARE * fluid_share * S0
        signal -= mean
        signal *= variance / (variance + noise**2)
        signal += np.maximum(mean, fluid_share * sigma)


def _attenuation(data: NDArray) -> NDArray:
    """Return ``-log(mean S / S0)``, (n,), for rows of a b0 and a shell."""
    return -np.log(np.maximum(data[:, 1:].mean(axis=1) / data[:, 0], 1e-3))
