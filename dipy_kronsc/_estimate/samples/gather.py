"""Between a scan and the rows of its masked voxels.

A NIfTI's array is visited in its own order, which is several times as fast.
"""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks

_BLOCK = 2000  # voxels; with a power of two, all volumes would share cache lines


def file_order(mask: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
    """Return the voxels' places in ``mask.T``, and their rows in ``data[mask]``."""
    numbers = np.zeros(mask.shape, np.int32)
    numbers[mask] = np.arange(np.count_nonzero(mask))
    return np.flatnonzero(mask.T), numbers.T[mask.T]


def copy_masked(
    volume: NDArray, mask: NDArray[np.bool_], groups: list[NDArray]
) -> list[NDArray]:
    """Return ``volume[mask][:, group]`` for each of the `groups`, in float32."""
    places, rows = file_order(mask)
    parts = [np.empty((len(rows), len(group)), np.float32) for group in groups]

    def copy_block(block: slice) -> None:
        if volume.flags.f_contiguous:
            values = volume.T.reshape(-1, mask.size).take(places[block], axis=1).T
        else:
            values = volume[np.unravel_index(places[block], mask.shape, "F")]
        with np.errstate(over="ignore", invalid="ignore"):
            for part, group in zip(parts, groups, strict=True):
                part[rows[block]] = values[:, group]

    map_blocks(copy_block, len(rows), _BLOCK)
    return parts


def paste_masked(values: NDArray, mask: NDArray[np.bool_], out: NDArray) -> None:
    """Do ``out[mask] = values``, for `out` in NIfTI's order."""
    (places, rows), images = file_order(mask), out.T.reshape(-1, mask.size)

    def paste_block(block: slice) -> None:
        images[:, places[block]] = values[rows[block]].T

    map_blocks(paste_block, len(rows), _BLOCK)
