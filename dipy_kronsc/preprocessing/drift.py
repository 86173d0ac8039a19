"""The slow drift of the scanner's signal, from b0s (Vos et al., MRM 77, 2017)."""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.damage.b0s import SAME_BVAL
from dipy_kronsc.core.gradients import (
    shell_members,
    weighted_bvals,
    weighted_directions,
)
from dipy_kronsc.core.scan import Scan, data_to_change
from dipy_kronsc.core.sphere import sh_basis

_LEAST_SPAN = 0.7  # of a run, from its first b0 to its last; the rest is extrapolated
_APART = 3  # volumes; b0s that are nearer to each other show one moment
_FEWEST_FOR_CURVE = 4  # moments, as in the paper
_LEAST_DRIFT = 0.01  # the b0s of a steady scanner differ by up to 0.8%
_MOST_DRIFT = 0.2  # the paper saw 17%; more is another gain, or a b0 of noise
# Times the b0s' scatter about the curve. A jump of the gain reaches 5.
_DEVIATIONS = 6.0
_ROOM = 3  # voxels around the mask, into which the head may move
_DENIAL = 3.0  # standard errors, by which the weighted volumes must lack a drift


def without_drift(scan: Scan, name: str) -> Scan:
    """Return a `checked` scan at the level of its start, if its b0s show a drift."""
    gains = _drift(scan)
    if gains is None:
        return scan
    change = 100 * (gains[-1] - 1)
    logger.info("The signal of %s drifted by %+.1f%%, which is undone.", name, change)
    data = data_to_change(scan)
    data /= gains.astype(np.float32)
    return replace(scan, data=data, steps=(*scan.steps, "drift"))


def _drift(scan: Scan) -> NDArray | None:
    """Return each volume's gain over the first's, (N,); None if none shows."""
    bvals = scan.gtab.bvals
    volumes = np.flatnonzero(bvals <= bvals.min() + SAME_BVAL)
    if len(volumes) < 2 or np.ptp(volumes) < _LEAST_SPAN * (len(bvals) - 1):
        return None
    levels = _levels(scan)
    if not levels[volumes].all():
        return None

    n_moments = 1 + np.sum(np.diff(volumes) >= _APART)
    degree = 2 if n_moments >= _FEWEST_FOR_CURVE else 1
    b0s = levels[volumes] / levels[volumes].mean()
    curve = Polynomial.fit(volumes, b0s, degree)
    misfits = b0s - curve(volumes)
    scatter = np.sqrt(misfits @ misfits / max(len(volumes) - degree - 1, 1))
    gains = curve(np.arange(len(bvals)))
    is_shown = max(_LEAST_DRIFT, _DEVIATIONS * scatter) < np.ptp(gains) < _MOST_DRIFT
    if not is_shown or _is_denied(gains, levels, scan.gtab):
        return None
    return gains / gains[0]


def _levels(scan: Scan) -> NDArray:
    """Return each volume's sum in and around the mask, (N,).

    Neither motion nor distortion changes that. A voxel that any b0 lacks is left out.
    """
    is_b0 = scan.gtab.b0s_mask
    is_used = ndimage.maximum_filter(scan.mask, 2 * _ROOM + 1)
    is_used &= finite(scan.data[..., is_b0]).all(axis=-1)
    if scan.weights is not None:
        is_used &= scan.weights[..., is_b0].all(axis=-1)
    voxels = np.flatnonzero(is_used.T)

    def level(image: NDArray) -> float:
        return abs(finite(image.take(voxels))).sum(dtype=float)

    return np.array(map_items(level, scan.data.T))


def _is_denied(gains: NDArray, levels: NDArray, gtab: GradientTable) -> bool:
    """Return whether the weighted volumes' `levels` clearly lack those `gains`, (N,).

    Two b0s always lie on a line, even if one is not at steady state or has lost slices.
    """
    if gtab.b0s_mask.all():
        return False
    shells = shell_members(weighted_bvals(gtab))
    design = np.c_[shells.T, sh_basis(weighted_directions(gtab), 2)[:, 1:]]
    logs = np.log(np.c_[gains, levels + 1e-30][~gtab.b0s_mask])
    # What is left of both, once the shells and the directions have explained theirs.
    drift, seen = (logs - design @ np.linalg.lstsq(design, logs)[0]).T
    n_free = len(logs) - design.shape[1] - 1
    with_drift = np.sum((seen - drift) ** 2)
    without = np.sum(seen**2)
    return n_free > 0 and with_drift > without * (1 + _DENIAL**2 / n_free)
