"""The slow drift of the scanner's signal, from b0s (Vos et al., MRM 77, 2017)."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.damage.b0s import SAME_BVAL
from dipy_kronsc.core.rows import some_rows
from dipy_kronsc.core.scan import Scan

_LEAST_SPAN = 0.7  # of a run, from its first b0 to its last; the rest is extrapolated
_APART = 3  # volumes; b0s that are nearer to each other show one moment
_FEWEST_FOR_CURVE = 4  # moments, as in the paper
_LEAST_DRIFT = 0.01  # the b0s of a steady scanner differ by up to 0.8%
_MOST_DRIFT = 0.2  # the paper saw 17%; more is another gain, or a b0 of noise
# Times the b0s' scatter about the curve. A jump of the gain reaches 5.
_DEVIATIONS = 6.0


def without_drift(scan: Scan, name: str) -> Scan:
    """Return a `checked` scan at the level of its start, if its b0s show a drift."""
    gains = _drift(scan)
    if gains is None:
        return scan
    change = 100 * (gains[-1] - 1)
    logger.info("The signal of %s drifted by %+.1f%%, which is undone.", name, change)
    data = scan.data / gains.astype(np.float32)
    return replace(scan, data=data, steps=(*scan.steps, "drift"))


def _drift(scan: Scan) -> NDArray | None:
    """Return each volume's gain over the first's, (N,); None if none shows."""
    bvals = scan.gtab.bvals
    volumes = np.flatnonzero(bvals <= bvals.min() + SAME_BVAL)
    if len(volumes) < 2 or np.ptp(volumes) < _LEAST_SPAN * (len(bvals) - 1):
        return None
    voxels = tuple(some_rows(np.argwhere(scan.mask)).T)
    b0s = abs(scan.data[voxels][:, volumes])
    is_known = np.isfinite(b0s) & (b0s > 0)
    if scan.weights is not None:
        is_known &= scan.weights[voxels][:, volumes] > 0
    b0s = b0s[is_known.all(axis=1)]
    if not len(b0s):
        return None
    # A median hardly follows the head's motion, a lost slice, or the fluid's pulse.
    levels = np.median(b0s / np.median(b0s, axis=1, keepdims=True), axis=0)

    n_moments = 1 + np.sum(np.diff(volumes) >= _APART)
    degree = 2 if n_moments >= _FEWEST_FOR_CURVE else 1
    curve = Polynomial.fit(volumes, levels, degree)
    misfits = levels - curve(volumes)
    scatter = np.sqrt(misfits @ misfits / max(len(volumes) - degree - 1, 1))
    gains = curve(np.arange(len(bvals)))
    is_shown = max(_LEAST_DRIFT, _DEVIATIONS * scatter) < np.ptp(gains) < _MOST_DRIFT
    return gains / gains[0] if is_shown else None
