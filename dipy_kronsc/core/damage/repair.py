"""Finding the samples that are not to be fitted, and giving them weight 0."""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import USUAL_AXIS
from dipy_kronsc.core.damage.missing import TrueZeros, outside_the_view
from dipy_kronsc.core.damage.outliers import (
    describe_outliers,
    search_slices,
    slice_of_voxels,
)
from dipy_kronsc.core.samples import Samples

HOW_TO_REPAIR = (
    "The damage is fitted as signal. To leave it out, use repair_outliers=True "
    "(--repair_outliers) and a solver that takes weights, such as the default one."
)


def leave_out_damage_in_place(
    samples: Samples,
    gtab: GradientTable,
    repair: bool,
    axis: int | None,
    is_searched: bool,
    names: NDArray,
) -> tuple[Samples, NDArray[np.bool_], int]:
    """Return `samples` with weight 0 on the damage, the outliers, and their axis.

    The arrays of `samples` are changed, as a copy would be as large as the scan.
    Messages call the volumes by their `names`, (N,).
    """
    are_true = TrueZeros(samples.signal, samples.references.max(axis=1), gtab)
    missing = outside_the_view(samples.signal, samples.mask, samples.weights, are_true)
    if missing is not None:
        logger.info(
            "%d samples are zero in solid regions, as outside the field of view; they "
            "count as missing.",
            missing.sum(),
        )
        samples = _zero_in_place(samples, missing)
    if is_searched and axis is not None:
        n_slices = samples.mask.shape[axis]
        return samples, np.zeros((n_slices, len(gtab.bvals)), bool), axis
    outliers, axis = report_outliers(samples, gtab, repair, axis, names)
    if repair and outliers.any():
        slices, _ = slice_of_voxels(samples.mask, axis)
        samples = _zero_in_place(samples, outliers[:, ~gtab.b0s_mask][slices])
        in_b0s = outliers[:, gtab.b0s_mask]
        if in_b0s.any():
            trust = (~in_b0s[slices]).astype(np.float32)
            if samples.reference_weights is not None:
                trust *= samples.reference_weights
            samples = replace(samples, reference_weights=trust)
    return samples, outliers, axis


def report_outliers(
    samples: Samples,
    gtab: GradientTable,
    repair: bool,
    axis: int | None,
    names: NDArray | None = None,
) -> tuple[NDArray[np.bool_], int]:
    """Return the outliers and their axis. Warn of them unless they get repaired."""
    outliers, axis = search_slices(samples, gtab, axis)
    if outliers.any():
        count = f"{outliers.sum()} slice{'s have' if outliers.sum() > 1 else ' has'}"
        places = f"{describe_outliers(outliers, names)}; counting from 0"
        found = f"{count} lost signal or gained some ({places})."
        if axis != USUAL_AXIS:
            found += f" The slices are those along voxel axis {axis}."
        if repair:
            logger.info("%s The fit fills in for that.", found)
        else:
            warn(f"{found} {HOW_TO_REPAIR}")
    return outliers, axis


def _zero_in_place(samples: Samples, unwanted: NDArray[np.bool_]) -> Samples:
    """Give the `unwanted` samples the weight and the value 0."""
    given = samples.weights
    weights = np.ones_like(samples.signal) if given is None else given
    weights[unwanted] = 0
    samples.signal[unwanted] = 0
    return replace(samples, weights=weights)
