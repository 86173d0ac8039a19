"""Finding the slices that lost signal in a head that moves, before any resampling."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.core.axes import USUAL_AXIS
from dipy_kronsc.core.damage.outliers import search_slices
from dipy_kronsc.core.rows import file_order
from dipy_kronsc.core.samples import Samples
from dipy_kronsc.preprocessing.motion.group import Group
from dipy_kronsc.preprocessing.motion.means import MeanImage
from dipy_kronsc.preprocessing.motion.spline import Spline
from dipy_kronsc.preprocessing.motion.volumes import Volumes


def find_lost_slices(
    volumes: Volumes, gtab: GradientTable, groups: list[Group], means: list[MeanImage]
) -> tuple[NDArray[np.bool_], int]:
    """Return which slices have lost signal, (slices, volumes), and their axis.

    A slice also darkens when the head leaves it. So each volume is first given what
    its motion took from the mean image, which leaves its slices where they are.
    """
    head, mask, is_b0 = volumes.head, volumes.head.mask, gtab.b0s_mask
    columns, n_weighted = np.argsort(np.argsort(is_b0, kind="stable")), np.sum(~is_b0)
    if gtab.b0s_mask.all():  # which are never searched
        axis = USUAL_AXIS if volumes.slice_axis is None else volumes.slice_axis
        return np.zeros((mask.shape[axis], len(columns)), bool), axis
    voxels, rows = file_order(mask)
    places = np.transpose(np.unravel_index(voxels, mask.shape, "F"))
    rows = np.argsort(rows)
    points = ((places - head.to_voxels[:3, 3]) * head.voxel_size).T.astype("f4", "C")
    signal = np.zeros((len(columns), len(voxels)), np.float32)
    trust = np.zeros_like(signal)
    for group, mean in zip(groups, means, strict=True):
        if group.directions is None and len(group.volumes) < 2:
            continue
        spline, still = Spline(mean.image), mean.image.T.take(voxels)

        def steady(
            pair: tuple, spline: Spline = spline, still: NDArray = still
        ) -> None:
            volume, transform = pair
            moved = spline.at(head.seen_at(np.linalg.inv(transform), points))
            values = volumes.images[..., volume].T.take(voxels) + (still - moved)
            weights, column = volumes.weights(volume), columns[volume]
            trust[column] = 1 if weights is None else weights[mask]
            signal[column] = np.where(trust[column], values[rows], 0)

        map_items(steady, list(zip(group.volumes, group.transforms, strict=True)))
    parts = np.split(trust, [n_weighted])
    weights = [None if part.min(initial=1) == 1 else part.T for part in parts]
    samples = Samples(signal[:n_weighted].T, signal[n_weighted:].T, mask, *weights)
    return search_slices(samples, gtab, volumes.slice_axis)
