"""White matter, as the place to start streamlines in.

Its share of the signal does not find it alone: with one shell, whatever decays slowly
has a high share, such as the cerebellum's cortex, an infarct or fat. Those are nearly
isotropic, so white matter must also stand out from the scan's own cortex in contrast.
"""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.odf.msmt.tissue_signal import TissueSignal, contrast

_MAJORITY = 0.5
_DIMMEST = 0.5  # of the usual signal; a share or a contrast of less is noise
# Of the local noise level, which passes for anisotropy where it is high, as in the
# cerebellum. More takes the peduncles too.
_NOISE_CONTRAST = 1.5
# Of the anisotropy in tissue: the cortex, white matter, and dense bundles.
_QUANTILES = (0.25, 0.75, 0.9)
# From the cortex to white matter. On a real head this agrees best with the T1.
_BORDER = 0.55
# Of dense bundles. A crossing has more, and so stays white in a mask without cortex.
_HIGHEST_BORDER = 0.65


def find_seeds(signal: TissueSignal, fractions: NDArray) -> NDArray[np.bool_]:
    """Return which voxels are white matter, however bright they are, (V,).

    `fractions`, (V, 3), are those of fluid, grey matter and white matter.
    """
    sums = fractions.sum(axis=1)
    is_white = fractions[:, 2] > _MAJORITY * _not_too_dim(sums)
    is_tissue = sums - fractions[:, 0] > _MAJORITY * _not_too_dim(sums)
    if not is_white.any():
        return is_white

    b0 = signal.values[:, signal.gtab.b0s_mask.argmax()]
    excess = contrast(signal.values, signal.gtab) - _NOISE_CONTRAST * signal.sigma
    anisotropy = np.sqrt(excess.clip(0) / _not_too_dim(b0))
    cortex, white, dense = np.quantile(anisotropy[is_tissue], _QUANTILES)
    border = min(cortex + _BORDER * (white - cortex), _HIGHEST_BORDER * dense)
    return is_white & (anisotropy > border)


def _not_too_dim(values: NDArray) -> NDArray:
    """Return `values`, (V,), raised to `_DIMMEST` of the usual one."""
    # Weighted by itself, the mean ignores the air of a loose mask.
    usual = values @ values / max(values.sum(), 1e-30)
    return np.maximum(values, _DIMMEST * usual)
