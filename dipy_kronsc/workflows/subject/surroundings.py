"""What the outputs need from outside the mask, so that the rest of it can be let go."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.core.gradients import shell_members, weighted_bvals
from dipy_kronsc.core.mask import average_volumes
from dipy_kronsc.core.masked_series import MaskedSeries, grid_sample
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.denoise.noise import voxels_to_read
from dipy_kronsc.workflows.subject.job import Job


class Surroundings(NamedTuple):
    """Whole images of a scan, each (X, Y, Z).

    Attributes
    ----------
    raw_b0 : ndarray
        From before any correction.
    mean_b0 : ndarray
    mean_weighted : ndarray or None
        Only if there is a T1 to register it to.
    ghostly : ndarray
        The weighted volume whose air is the brightest for its shell.
    """

    raw_b0: NDArray
    mean_b0: NDArray
    mean_weighted: NDArray | None
    ghostly: NDArray

    @classmethod
    def of(cls, scan: Scan, raw_b0: NDArray, has_t1: bool) -> "Surroundings":
        """Copy them out of the whole `scan`."""
        is_b0 = scan.gtab.b0s_mask
        b0 = finite(average_volumes(scan.data, scan.weights, is_b0))
        weighted = None
        if has_t1:
            weighted = finite(average_volumes(scan.data, scan.weights, ~is_b0))
        return cls(raw_b0, b0, weighted, scan.data[..., _ghostliest(scan)].copy())


def _ghostliest(scan: Scan) -> int:
    """Return the weighted volume that is the brightest outside the mask."""
    volumes = np.flatnonzero(~scan.gtab.b0s_mask)
    is_outside = ~grid_sample(scan.mask[..., None])[:, 0]
    levels = abs(finite(grid_sample(scan.data)[is_outside])).sum(axis=0)[volumes]
    for members in shell_members(weighted_bvals(scan.gtab)):
        levels[members] /= np.median(levels[members]) or 1
    return int(volumes[levels.argmax()])


def writes_surroundings(job: Job, is_mask_computed: bool) -> bool:
    """Return whether an output of `job` holds all volumes outside the mask too.

    The denoised scan does where the mask is computed, as that may have missed tissue.
    """
    is_whole = is_mask_computed and not job.options.small_files
    return "out_corrected" in job.outputs or (
        is_whole and "out_denoised" in job.outputs
    )


def without_air(scan: Scan, name: str) -> Scan:
    """Return `scan` with no more of its "data" or its "weights" than a fit reads."""
    whole = getattr(scan, name)
    if whole is None or whole.shape != scan.data.shape or not whole.flags.forc:
        return scan  # weights that broadcast take next to no memory
    changes: Any = {name: MaskedSeries(whole, voxels_to_read(scan.mask))}
    return replace(scan, **changes)
