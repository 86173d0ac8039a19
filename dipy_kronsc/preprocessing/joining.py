"""Runs on one grid that are distorted alike, as one series."""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from scipy import ndimage

from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.mask import average_volumes
from dipy_kronsc.core.scan import Scan, origins_of

_ROOM = 2  # voxels around the mask


def join(scans: list[Scan]) -> Scan:
    """Return the runs as one scan, each scaled to the b0s of the first."""
    first = scans[0]
    if len(scans) == 1:
        return first
    mask = np.asarray(np.any([scan.mask for scan in scans], axis=0))
    # A mean over the whole head hardly changes, if it has room to move.
    wide = ndimage.maximum_filter(mask, 2 * _ROOM + 1)
    b0s = (average_volumes(s.data, s.weights, s.gtab.b0s_mask)[wide] for s in scans)
    levels = np.array([np.mean(b0, where=np.isfinite(b0), dtype=float) for b0 in b0s])
    gains = (levels[0] / levels).astype(np.float32)
    listed = ", ".join(f"{gain:.3g}" for gain in gains)
    logger.info("Joining %d runs, scaled by %s.", len(scans), listed)

    gtab = joined_table([scan.gtab for scan in scans])
    shape = (*mask.shape, len(gtab.bvals))
    data = np.empty(shape, np.result_type(first.data, np.float32), order="F")
    has_weights = any(scan.weights is not None for scan in scans)
    weights = np.ones(shape, np.float32, order="F") if has_weights else None
    start = 0
    for scan, gain in zip(scans, gains, strict=True):
        stop = start + len(scan.gtab.bvals)
        np.multiply(scan.data, gain, out=data[..., start:stop])
        if weights is not None and scan.weights is not None:
            weights[..., start:stop] = scan.weights
        start = stop
    return replace(
        first,
        data=data,
        gtab=gtab,
        mask=mask if first.is_mask_computed else first.mask,
        weights=weights,
        steps=(
            *dict.fromkeys(step for scan in scans for step in scan.steps),
            "joining",
        ),
        origins=np.concatenate([origins_of(scan) for scan in scans]),
    )


def joined_table(tables: list[GradientTable]) -> GradientTable:
    """Return one table with the rows of all `tables`, in order."""
    return gradient_table(
        np.concatenate([table.bvals for table in tables]),
        bvecs=np.concatenate([table.bvecs for table in tables]),
        b0_threshold=tables[0].b0_threshold,
    )
