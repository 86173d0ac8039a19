"""Raw runs as they are given: their checks, and what is mended before any alignment."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import check_count
from dipy_kronsc._utils.warn import listed, warn
from dipy_kronsc.core.axes import (
    check_slice_axis,
    is_right_handed,
    swap_fsl_axes,
    voxel_size_of,
)
from dipy_kronsc.core.damage.b0s import is_empty
from dipy_kronsc.core.damage.overflow import unclipped, unwrapped
from dipy_kronsc.core.gradients import changed_table, check_reference, on_shell
from dipy_kronsc.core.mask import compute_mask
from dipy_kronsc.core.samples import check_scan, check_weights
from dipy_kronsc.core.scan import Scan, origins_of, with_volumes
from dipy_kronsc.io.orientation import FibreCheck
from dipy_kronsc.preprocessing.drift import without_drift
from dipy_kronsc.preprocessing.gibbs import unringed

_ENOUGH_VOXELS = 4000  # a mean over so many is good to a few percent
_DIMMER = 0.5  # than the dimmest of its shell, which no fibre makes of a whole head


def checked(scan: Scan) -> Scan:
    """Return `scan` with weights of the data's shape, a mask, and no wrapped values.

    Raises ValueError if its parts do not fit together.
    """
    check_reference(scan.gtab)
    voxel_size_of(scan.affine)
    check_slice_axis(scan.slice_axis)
    if scan.phase_axis is not None:
        check_count("phase_axis", scan.phase_axis, low=0, high=2)
    if np.ndim(scan.data) != 4:
        raise ValueError(
            f"data has shape {np.shape(scan.data)}, but correcting motion needs (X, Y, "
            "Z, N). For one slice, give data[:, :, None]."
        )
    data, mask = check_scan(scan.data, scan.mask, scan.gtab)
    weights = scan.weights
    if weights is not None:
        weights = check_weights(weights, data.shape, mask)
    affine = np.asarray(scan.affine)
    scan = unwrapped(
        replace(scan, data=data, mask=mask, weights=weights, affine=affine)
    )
    if scan.is_mask_computed and mask.all():  # as in a Scan that was given none
        return replace(scan, mask=compute_mask(scan.data, scan.gtab, weights))
    return scan


def mended_runs(scans: list[Scan], unring: bool) -> list[Scan]:
    """Mend each `checked` run in itself, and number the runs in their `origins`."""
    runs = []
    for run, scan in enumerate(scans):
        name = f"scan {run + 1}" if len(scans) > 1 else "the scan"
        if len(scans) > 1:
            origins = np.c_[np.full(len(scan.gtab.bvals), run), origins_of(scan)[:, 1]]
            scan = replace(scan, origins=origins)
        scan = without_drift(unclipped(scan), name)
        runs.append(unringed(scan, name) if unring else scan)
    return runs


def with_bvecs_in_voxel_axes(scans: list[Scan]) -> list[Scan]:
    """Negate x, with a warning, in b-vectors that clearly follow FSL's rule.

    DIPY's own reader returns them so. They would be rotated against the head, and
    mirror every ODF. A run whose own fibres do not tell follows the other runs.
    """
    verdicts = {
        run: FibreCheck(
            scan.data, scan.gtab, scan.mask, voxel_size_of(scan.affine)
        ).follows_fsl()
        for run, scan in enumerate(scans)
        if _may_follow_fsl(scan)
    }
    if not any(verdicts.values()):
        return scans
    warn(
        "The fibres show that these directions follow FSL's rule, in which x is "
        "flipped. Their x is negated in the result, whose gtab is in voxel axes. To "
        "keep them as they are, give Scan(..., fsl_bvecs=False)."
    )
    scans = list(scans)
    for run, follows_fsl in verdicts.items():
        if follows_fsl is not False:
            scan = scans[run]
            bvecs = swap_fsl_axes(scan.gtab.bvecs, scan.affine)
            gtab = changed_table(scan.gtab, bvecs=bvecs)
            scans[run] = replace(scan, gtab=gtab, fsl_bvecs=True)
    return scans


def _may_follow_fsl(scan: Scan) -> bool:
    """Return whether FSL's rule would change b-vectors that nobody has vouched for."""
    if scan.are_bvecs_checked or scan.fsl_bvecs is not None:
        return False
    return is_right_handed(scan.affine) and not scan.gtab.b0s_mask.all()


def without_noise_volumes(scan: Scan, name: str) -> Scan:
    """Leave out volumes of noise alone, as are appended to a run for NORDIC.

    `scan` has been `checked`, and the warning calls it `name`.
    """
    is_noise = _noise_volumes(scan)
    if not is_noise.any():
        return scan
    numbers = origins_of(scan)[is_noise, 1]
    warn(
        f"Some volumes of {name} ({listed(numbers)}; counting from 0) "
        "hold only noise, like those that are appended for NORDIC, and are left out."
    )
    return replace(with_volumes(scan, ~is_noise), steps=(*scan.steps, "noise volumes"))


def _noise_volumes(scan: Scan) -> NDArray[np.bool_]:
    """Return which volumes, (N,), show nothing of the head."""
    inside = np.argwhere(scan.mask.T)[:, ::-1]  # in NIfTI's order, for speed
    voxels = tuple(inside[:: 1 + len(inside) // _ENOUGH_VOXELS].T)
    samples = abs(scan.data[voxels])
    is_valid = np.isfinite(samples)
    if scan.weights is not None:
        is_valid &= scan.weights[voxels] > 0
    means = samples.sum(axis=0, dtype=float, where=is_valid)
    means /= np.maximum(is_valid.sum(axis=0), 1)

    bvals = scan.gtab.bvals
    is_b0 = scan.gtab.b0s_mask
    weighted_mean = _DIMMER * means.max() if is_b0.all() else means[~is_b0].max()
    is_noise = np.zeros_like(is_b0)
    is_noise[is_b0] = is_empty(means[is_b0], weighted_mean)
    # With another b-value they are only taken for noise at the end, where they belong.
    is_last_shell = on_shell(bvals, bvals[-1]) & ~is_b0
    for first in range(len(means) // 2 + 1, len(means)):
        earlier = means[:first][is_last_shell[:first]]
        if len(earlier) and means[first:].max() < _DIMMER * earlier.min():
            is_noise[first:] = True
    return is_noise & is_valid.any(axis=0)
