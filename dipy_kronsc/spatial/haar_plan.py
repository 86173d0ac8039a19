"""The plan of the Haar transform: level by level, one cell of 2^d corners at a time.

A merge leaves the average in its first row and the detail in its second. Saved fits
rely on this layout.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.rows import bounding_box


class HaarLevel(NamedTuple):
    """The cells of one level that hold a voxel.

    Attributes
    ----------
    rows : ndarray, shape (n_cells, 2^d)
        The row of each corner's average. Bit i of a corner is its side along axis i.
    members : ndarray, shape (n_cells, 2^d)
        Each corner's number among the cells of the level below, or among the voxels.
    counts : ndarray, shape (n_cells, 2^d)
        The voxels below each corner; an empty one has no row.
    """

    rows: NDArray[np.int32]
    members: NDArray[np.int32]
    counts: NDArray[np.int32]


class Plan(NamedTuple):
    """The levels, finest first, and the scale of the atom in each row, (V,).

    The overall average is in the only row of the highest scale.
    """

    levels: list[HaarLevel]
    scales: NDArray[np.int8]


def plan_cells(mask: NDArray[np.bool_], offset: tuple[int, ...]) -> Plan:
    """Plan the transform of `mask`, whose bounding box starts at `offset`."""
    box = bounding_box(mask)
    n_voxels = np.count_nonzero(box)
    # The row that holds the average of each cell so far; -1 where a cell is empty.
    grid = np.full(box.shape, -1, np.int32)
    grid[box] = np.arange(n_voxels, dtype=np.int32)
    # For each row, that cell's voxels and its number. A last entry serves row -1.
    counts = np.ones(n_voxels + 1, np.int32)
    counts[-1] = 0
    numbers = np.arange(n_voxels + 1, dtype=np.int32)
    scales = np.zeros(n_voxels, np.int8)
    start = np.array(offset)
    levels: list[HaarLevel] = []
    while not levels or (start + grid.shape).max() > 1:
        # Pad to whole cells, which are one wide along an axis that is done.
        stop = start + grid.shape
        sides = np.where(start + 1 == stop, 1, 2)
        grid = np.pad(grid, np.c_[start % sides, stop % sides], constant_values=-1)
        corners = [
            grid[tuple(map(slice, corner[::-1], [None] * grid.ndim, sides))]
            for corner in np.ndindex(*sides[::-1])
        ]
        grid = corners[0].copy()
        for corner in corners[1:]:  # the average ends in the first row there is
            np.copyto(grid, corner, where=grid < 0)
        occupied = grid >= 0
        rows = np.stack([corner[occupied] for corner in corners], axis=1)
        members = numbers.take(rows) if levels else rows  # a voxel's number is its row
        levels.append(HaarLevel(rows, members, counts.take(rows)))

        averages = grid[occupied]
        counts[averages] = np.einsum("ij->i", levels[-1].counts)
        numbers[averages] = np.arange(len(averages))
        if stop.max() > 1:
            scales[averages] += 1
        start //= 2
    return Plan(levels, scales)
