"""The constant-solid-angle ODF of the fitted signal."""

import numpy as np
from dipy.reconst.shm import CsaOdfModel
from numpy.typing import NDArray

from dipy_kronsc.core.sphere import legacy_basis_accepted
from dipy_kronsc.odf.dense_shell import DenseShell
from dipy_kronsc.reconst.coded import CodedVolume

# A fitted signal needs less regularisation than the noisy ones DIPY's default suits.
_SMOOTHING = 0.002
# A voxel goes from tissue to fluid as its diffusivity passes these multiples of the
# scan's median.
_TISSUE, _FLUID = 1.3, 2.0
# Contrast is halved at this share of the noise, plus in fluid this share of S0.
_NOISE_SHARE, _S0_SHARE = 0.4, 0.03


class SolidAngleOdf:
    """Called with voxel rows, it returns their ODFs, (len(rows), n_coeff).

    The ODF is made from ``log(-log(S / S0))``, which turns the slightest ripple on a
    signal near zero into spikes. After a second pass, that ripple is damped first.
    """

    def __init__(self, coded: CodedVolume, sh_order_max: int) -> None:
        self.shell, self.noise = DenseShell(coded, sh_order_max), coded.noise_map
        with legacy_basis_accepted():
            self.model = CsaOdfModel(self.shell.gtab, sh_order_max, smooth=_SMOOTHING)
        some = self.shell.data(np.arange(0, len(coded.S0), 1 + len(coded.S0) // 8000))
        self.typical_attenuation = max(float(np.median(_attenuation(some))), 0.1)

    def __call__(self, rows: NDArray) -> NDArray:
        data = self.shell.data(rows)
        if self.noise is not None:
            self._suppress_noise(data, self.noise[rows, None] / self.shell.typical_S0)
        return self.model.fit(data).shm_coeff

    def _suppress_noise(self, data: NDArray, sigma: NDArray) -> None:
        """Fade contrast that noise or motion could explain, and keep fluid off zero."""
        relative = _attenuation(data)[:, None] / self.typical_attenuation
        fluid = np.interp(relative, [_TISSUE, _FLUID], [0, 1])
        S0, signal = data[:, :1], data[:, 1:]
        mean, contrast = signal.mean(axis=1)[:, None], signal.var(axis=1)[:, None]
        noise_variance = (_NOISE_SHARE * sigma + _S0_SHARE * fluid * S0) ** 2
        signal -= mean
        signal *= contrast / (contrast + noise_variance)
        signal += np.maximum(mean, fluid * sigma)


def _attenuation(data: NDArray) -> NDArray:
    """Return b times the mean diffusivity of each row of a b0 and a shell."""
    return -np.log(np.maximum(data[:, 1:].mean(axis=1) / data[:, 0], 1e-3))
