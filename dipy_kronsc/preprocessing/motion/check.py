"""A quick check for plain motion, in a scan that is not going to be corrected."""

from functools import partial, reduce

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.preprocessing.motion.between_groups import register_rigidly
from dipy_kronsc.preprocessing.motion.group import MotionLevel, Stack
from dipy_kronsc.preprocessing.motion.head import FEWEST_VOXELS, Head
from dipy_kronsc.preprocessing.motion.series import split_by_contrast
from dipy_kronsc.preprocessing.motion.volumes import Blurred

_WITHIN_SHELL = MotionLevel(0.5, 2048, 0.03)
_BETWEEN_SHELLS = MotionLevel(0.5, 13_500, 0.05), MotionLevel(0.0, 13_500, 0.03)
_COARSE_VOXELS = 8000  # in the mask; more cost time, and show no more of a plain move
_MOST_VOLUMES = 24  # of each shell, for the same reason


def estimate_spread(
    data: NDArray, gtab: GradientTable, mask: NDArray[np.bool_], voxel_size: NDArray
) -> float | None:
    """Return how far apart two volumes lie at most, in mm, or None if that is unclear.

    On a coarse grid, it aligns some volumes of the largest shell rigidly, and their
    mean with that of each other shell and of the b0s.
    """
    if mask.sum() < FEWEST_VOXELS:
        return None
    b0s, *shells = split_by_contrast(gtab, np.ones(len(gtab.bvals), bool))
    shell = max(shells, key=lambda g: len(g.volumes))
    usable = np.isin(np.arange(len(gtab.bvals)), _some(shell.volumes))
    group = split_by_contrast(gtab, usable)[1]
    steps = _steps(mask, voxel_size)

    def coarse(volume: int) -> NDArray:
        image = data[..., volume]
        if np.iscomplexobj(image):
            image = abs(image)
        return finite(_block_sums(image, steps))

    images = dict(zip(group.volumes, map_items(coarse, group.volumes), strict=True))
    inside = _block_sums(mask.astype(np.float32), steps) > 0
    head = Head(inside, voxel_size * steps, ~np.any(list(images.values()), axis=0))
    is_small = head.is_thick.sum() < 2 or head.n_voxels < _WITHIN_SHELL.n_points / 2
    if is_small or len(images) < 2:
        return None
    stack = Stack(
        group,
        lambda v, blur: Blurred(images[v], None, head, blur, only_detail=True),
        head,
        _WITHIN_SHELL,
    )
    if stack.is_noise(group):
        return None
    spread = head.spread(stack.align(group).transforms)
    mean = partial(Blurred, np.mean(list(images.values()), axis=0), None, head)
    for other in (b0s, *shells):
        if other.volumes[0] != shell.volumes[0]:
            image = np.mean(map_items(coarse, _some(other.volumes)), axis=0)
            pair = partial(Blurred, image, None, head), mean
            move, _ = register_rigidly(pair, head, _BETWEEN_SHELLS)
            spread = max(spread, head.spread(np.array([move, np.eye(4)])))
    return spread


def _some(volumes: NDArray) -> NDArray:
    """Return at most `_MOST_VOLUMES` of `volumes`, evenly spread."""
    places = np.linspace(0, len(volumes) - 1, _MOST_VOLUMES).round().astype(int)
    return np.unique(volumes[places])


def _steps(mask: NDArray[np.bool_], voxel_size: NDArray) -> NDArray:
    """Return how many voxels to join along each axis."""
    side = (mask.sum() * voxel_size.prod() / _COARSE_VOXELS) ** (1 / 3)
    most = np.maximum(np.array(mask.shape) // 7, 1)  # a slab stays thick
    return np.clip(np.round(side / voxel_size), 1, most).astype(int)


def _block_sums(image: NDArray, steps: NDArray) -> NDArray:
    """Sum `image` in blocks of `steps` voxels, (3,); the remainder is dropped."""
    for axis in (2, 1, 0):  # the slowest of a NIfTI first
        step = steps[axis]
        lines = np.moveaxis(image, axis, 0)
        end = len(lines) // step * step
        with np.errstate(invalid="ignore", over="ignore"):
            total = reduce(np.add, (lines[start:end:step] for start in range(step)))
        image = np.moveaxis(total, 0, axis)
    return image
