"""A quick check for plain motion, in a scan that is not going to be corrected."""

from functools import reduce

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.align._limits import FEWEST_VOXELS
from dipy_kronsc.align._registration.blurred import Blurred
from dipy_kronsc.align._registration.group import Level, Stack
from dipy_kronsc.align._registration.head import Head
from dipy_kronsc.align._series import split_by_contrast

_LEVEL = Level(0.5, 2048, 0.03)
_COARSE_VOXELS = 8000  # in the mask; more cost time, and show no more of a plain move
_MOST_VOLUMES = 24


def estimate_spread(
    data: NDArray, gtab: GradientTable, mask: NDArray[np.bool_], voxel_size: NDArray
) -> float | None:
    """Return how far apart two volumes lie at most, in mm, or None if that is unclear.

    It aligns some volumes of the largest shell, rigidly and on a coarse grid.
    """
    if mask.sum() < FEWEST_VOXELS:
        return None
    usable = np.ones(len(gtab.bvals), bool)
    shell = max(split_by_contrast(gtab, usable)[1:], key=lambda g: len(g.volumes))
    chosen = np.unique(np.linspace(0, len(shell.volumes) - 1, _MOST_VOLUMES).round())
    usable = np.isin(np.arange(len(usable)), shell.volumes[chosen.astype(int)])
    group = split_by_contrast(gtab, usable)[1]
    steps = _steps(mask, voxel_size)

    def coarse(volume: int) -> NDArray:
        image = data[..., volume]
        return np.nan_to_num(
            _block_sums(abs(image) if np.iscomplexobj(image) else image, steps),
            posinf=0,
            neginf=0,
        )

    images = dict(zip(group.volumes, map_items(coarse, group.volumes), strict=True))
    inside = _block_sums(mask.astype(np.uint8), steps) > 0
    head = Head(inside, voxel_size * steps, ~np.any(list(images.values()), axis=0))
    if (
        len(images) < 2
        or head.is_thick.sum() < 2
        or head.n_voxels < _LEVEL.n_points / 2
    ):
        return None
    stack = Stack(
        group,
        lambda v, blur: Blurred(images[v], None, head, blur, only_detail=True),
        head,
        _LEVEL,
    )
    return None if stack.is_noise(group) else head.spread(stack.align(group).transforms)


def _steps(mask: NDArray[np.bool_], voxel_size: NDArray) -> NDArray:
    """Return how many voxels to join along each axis."""
    side = (mask.sum() * voxel_size.prod() / _COARSE_VOXELS) ** (1 / 3)
    most = np.maximum(np.array(mask.shape) // 7, 1)  # a slab stays thick
    return np.clip(np.round(side / voxel_size), 1, most).astype(int)


def _block_sums(image: NDArray, steps: NDArray) -> NDArray:
    for axis in (2, 1, 0):  # the slowest of a NIfTI first
        step, lines = steps[axis], np.moveaxis(image, axis, 0)
        end = len(lines) // step * step
        with np.errstate(invalid="ignore", over="ignore"):
            total = reduce(np.add, (lines[start:end:step] for start in range(step)))
        image = np.moveaxis(total, 0, axis)
    return image
