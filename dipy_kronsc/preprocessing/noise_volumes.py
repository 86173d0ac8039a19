"""Volumes of noise alone, as are appended to a run for NORDIC."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import listed, warn
from dipy_kronsc.core.damage.b0s import is_empty
from dipy_kronsc.core.gradients import changed_table, on_shell
from dipy_kronsc.core.scan import Scan

_ENOUGH_VOXELS = 4000  # a mean over so many is good to a few percent
_DIMMER = 0.5  # than the dimmest of its shell, which no fibre makes of a whole head


def without_noise_volumes(scan: Scan, name: str) -> Scan:
    """Return a `checked` scan, which is called `name`, without them."""
    kept = ~noise_volumes(scan, name)
    if kept.all():
        return scan
    return replace(
        scan,
        data=scan.data[..., kept],
        gtab=changed_table(scan.gtab, volumes=kept),
        weights=None if scan.weights is None else scan.weights[..., kept],
        steps=(*scan.steps, "noise volumes"),
    )


def noise_volumes(scan: Scan, name: str) -> NDArray[np.bool_]:
    """Return which volumes, (N,), show nothing of the head; warn if there are any."""
    inside = np.argwhere(scan.mask.T)[:, ::-1]  # in NIfTI's order, for speed
    voxels = tuple(inside[:: 1 + len(inside) // _ENOUGH_VOXELS].T)
    samples, bvals, b0s = abs(scan.data[voxels]), scan.gtab.bvals, scan.gtab.b0s_mask
    counts = np.isfinite(samples)
    counts &= scan.weights is None or scan.weights[voxels] > 0
    levels = np.where(counts, samples, 0).sum(axis=0, dtype=float)
    levels /= np.maximum(counts.sum(axis=0), 1)
    is_noise = np.zeros(len(levels), bool)
    weighted = levels[~b0s].max() if not b0s.all() else _DIMMER * levels.max()
    is_noise[b0s] = is_empty(levels[b0s], weighted)
    # With another b-value they are only taken for noise at the end, where they belong.
    for first in range(len(levels) // 2 + 1, len(levels)):
        peers = levels[:first][on_shell(bvals[:first], bvals[-1]) & ~b0s[:first]]
        if len(peers) and levels[first:].max() < _DIMMER * peers.min():
            is_noise[first:] = True
    is_noise &= counts.any(axis=0)
    if is_noise.any():
        warn(
            f"Some volumes of {name} ({listed(np.flatnonzero(is_noise))}; counting "
            "from 0) hold only noise, like those that are appended for NORDIC, and are "
            "left out."
        )
    return is_noise
