"""b-vectors that are not of unit length, and what the signal's decay says of them.

From Siemens, GE and MRtrix, the length scales one nominal b-value. From Bruker it is
the gradient's amplitude, beside b-values that are right already.
"""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.core.gradients import shell_members

_DECAY_POWER = 0.8  # the logarithm of a tissue's mean signal falls as b to about this
_CLEARLY = 0.5  # the misfit of one reading over that of the other
_SAME_LENGTH = 0.05  # within a shell, whose b-values differ by up to twice that
_FASTEST_TISSUE = 1.6e-3  # mm^2/s, as a mean over a head; a newborn's is 1.4e-3


def tissue_levels(data: NDArray) -> NDArray:
    """Return each volume's mean, (N,), without the air, whose noise does not decay."""
    some = finite(abs(data[::2, ::2])).reshape(-1, data.shape[-1])
    brightness = some.mean(axis=1)
    return some[brightness >= brightness.mean()].mean(axis=0, dtype=float)


def true_bvals(
    bvals: NDArray, lengths: NDArray, is_b0: NDArray[np.bool_], levels: NDArray
) -> NDArray | None:
    """Return `bvals` itself, or those times the squared `lengths`, all (N,).

    It is None if the volumes' `levels` do not tell.
    """
    if len(levels) != len(bvals) or not is_b0.any() or not (levels > 0).all():
        return None
    decays = np.log(levels[is_b0].mean() / levels[~is_b0])
    written, sizes = bvals[~is_b0], lengths[~is_b0]
    if decays.mean() <= 0:
        return None
    # One vector that is off is a slip of the pen, and its direction is in doubt too.
    is_amplitude = all(
        np.ptp(sizes[shell]) < _SAME_LENGTH * sizes[shell].max()
        for shell in shell_members(written)
    )
    if np.ptp(sizes) < _SAME_LENGTH * sizes.max():  # only the diffusivity can tell
        usual, scaled = (np.mean(decays / b) for b in (written, written * sizes**2))
        return bvals if usual < _FASTEST_TISSUE < scaled else None

    def misfit(values: NDArray) -> float:
        curve = values**_DECAY_POWER
        fitted = curve * (curve @ decays) / (curve @ curve)
        return float(np.linalg.norm(decays - fitted))

    as_written, as_scaled = misfit(written), misfit(written * sizes**2)
    if as_scaled < _CLEARLY * as_written:
        return np.where(is_b0, bvals, bvals * lengths**2)
    return bvals if is_amplitude and as_written < _CLEARLY * as_scaled else None
