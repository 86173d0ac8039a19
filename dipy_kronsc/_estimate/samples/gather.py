"""Copying the masked voxels out of a scan: a plain reference, and the tuned kernel."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import read_only
from dipy_kronsc._utils.kernels.compiler import KernelError, tuned_kernel
from dipy_kronsc._utils.parallel import map_blocks

_BLOCK, _VOLUMES_AT_ONCE = 4096, 16
_TUNED_TYPES = tuple(map(np.dtype, ("int16", "uint16", "float32", "float64")))


def plain_copy_masked(
    volume: NDArray, mask: NDArray[np.bool_], groups: list[NDArray]
) -> list[NDArray]:
    """Return ``volume[mask][:, group]`` for each of the `groups`, in float32."""
    voxels = np.nonzero(mask)
    parts = [np.empty((len(voxels[0]), len(group)), np.float32) for group in groups]

    def copy_block(block: slice) -> None:
        values = volume[tuple(axis[block] for axis in voxels)]
        with np.errstate(over="ignore", invalid="ignore"):
            for part, group in zip(parts, groups, strict=True):
                part[block] = values.take(group, axis=1)

    map_blocks(copy_block, len(voxels[0]), _BLOCK)
    return parts


def copy_masked(
    volume: NDArray, mask: NDArray[np.bool_], groups: list[NDArray]
) -> list[NDArray]:
    """Do what `plain_copy_masked` does, but read a NIfTI's array in its own order."""
    if not (volume.flags.f_contiguous and volume.dtype in _TUNED_TYPES):
        return plain_copy_masked(volume, mask, groups)
    images = read_only(np.asarray(volume).T.reshape(volume.shape[-1], -1))
    places = np.flatnonzero(mask.T)
    numbers = np.zeros(mask.shape, np.int32)
    numbers[mask] = np.arange(len(places))
    rows = numbers.T[mask.T]
    parts = [np.empty((len(rows), len(group)), np.float32) for group in groups]

    def copy_block(block: slice) -> None:
        for part, group in zip(parts, groups, strict=True):
            _copy(images, group, places[block], rows[block], part)

    try:
        map_blocks(copy_block, len(rows), _BLOCK)
    except KernelError:
        return plain_copy_masked(volume, mask, groups)
    return parts


@tuned_kernel
def _copy(
    images: NDArray, group: NDArray, places: NDArray, rows: NDArray, out: NDArray
) -> None:
    # A few volumes fill a cache line of `out`; the processor cannot follow many more.
    for first in range(0, len(group), _VOLUMES_AT_ONCE):
        last = min(first + _VOLUMES_AT_ONCE, len(group))
        for voxel in range(len(rows)):
            row, place = np.uint64(rows[voxel]), np.uint64(places[voxel])
            for column in range(np.uint64(first), np.uint64(last)):
                out[row, column] = images[np.uint64(group[column]), place]
