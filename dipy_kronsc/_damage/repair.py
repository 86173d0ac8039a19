"""Finding the samples that are not to be fitted, and giving them weight 0."""

import logging
from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._damage.missing import outside_the_view
from dipy_kronsc._damage.outliers import (
    describe_outliers,
    find_outliers,
    slice_of_voxels,
)
from dipy_kronsc._samples.samples import Samples
from dipy_kronsc._utils.warn import warn

logger = logging.getLogger("dipy_kronsc")


def leave_out_damage_in_place(
    samples: Samples, gtab: GradientTable, repair: bool
) -> tuple[Samples, NDArray[np.bool_]]:
    """Return `samples` with weight 0 on the damage, and the outliers.

    The arrays of `samples` are changed, as a copy would be as large as the scan.
    """
    missing = outside_the_view(samples.signal, samples.mask, samples.weights)
    if missing is not None:
        logger.info(
            "%d samples are zero in sheets, as outside the field of view; they "
            "count as missing.",
            missing.sum(),
        )
        samples = _zero_in_place(samples, missing)
    outliers = report_outliers(samples, gtab, repair)
    if repair and outliers.any():
        slices = slice_of_voxels(samples.mask)[0]
        samples = _zero_in_place(samples, outliers[:, ~gtab.b0s_mask][slices])
    return samples, outliers


def report_outliers(
    samples: Samples, gtab: GradientTable, repair: bool
) -> NDArray[np.bool_]:
    """Return the outliers; log them if they will be repaired, and else warn."""
    outliers = find_outliers(samples, gtab)
    if outliers.any():
        count = f"{outliers.sum()} slice{'s have' if outliers.sum() > 1 else ' has'}"
        found = f"{count} lost signal ({describe_outliers(outliers)}; counting from 0)."
        if repair:
            logger.info("%s The fit fills in for that.", found)
        else:
            warn(
                f"{found} The loss is fitted as signal. Use repair_outliers=True "
                "(--repair_outliers), or give those slices weight 0."
            )
    return outliers


def _zero_in_place(samples: Samples, unwanted: NDArray[np.bool_]) -> Samples:
    """Give the `unwanted` samples the weight and the value 0."""
    weights = (
        np.ones_like(samples.signal) if samples.weights is None else samples.weights
    )
    weights[unwanted] = samples.signal[unwanted] = 0
    return replace(samples, weights=weights)
