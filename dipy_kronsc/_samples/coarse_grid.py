"""Local means over a mask, taken cheaply on cells of two voxels a side."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from dipy_kronsc.spatial._base import box_coordinates

_NEAR = 0.5  # the Gaussian's width, in cells


class Cells:
    """The cells that a mask touches.

    Attributes
    ----------
    mask : ndarray of bool
    voxels : ndarray, shape (ndim, V)
        Each voxel's place in the bounding box.
    counts : ndarray, shape (n_cells,)
        The masked voxels in each cell.
    """

    def __init__(self, mask: NDArray[np.bool_]) -> None:
        self.mask, self.voxels = mask, box_coordinates(mask)
        self._shape = tuple(self.voxels.max(axis=1) // 2 + 1)
        places = np.ravel_multi_index(tuple(self.voxels // 2), self._shape)
        counts = np.bincount(places)
        self._filled = np.flatnonzero(counts)
        self.counts = counts[self._filled]
        rows = (np.cumsum(counts > 0) - 1)[places]
        shares = (1 / self.counts[rows]).astype(np.float32)
        self._averages = sparse.csc_array(
            (shares, rows, np.arange(len(rows) + 1))
        ).tocsr()
        self._in_doubled_grid = np.ravel_multi_index(
            tuple(self.voxels), tuple(2 * length for length in self._shape)
        )
        self._near_counts = self._blur(self.counts, _NEAR)
        self._coverage = self._interpolate(1.0)

    def mean(self, values: NDArray, most: int | None = None) -> NDArray:
        """Average `values`, (V, ...), in all cells or in `most` full ones."""
        if most is None:
            return self._averages @ values
        full = np.flatnonzero(self.counts >= np.median(self.counts))
        return self._averages[full[:: -(-len(full) // most)]] @ values

    def smooth(self, values: NDArray, width: float, weights: NDArray) -> NDArray:
        """Return the weighted Gaussian mean about each cell; `width` is in cells."""
        weights = weights * self.counts
        return self._blur(weights * values, width) / self._blur(weights, width)

    def spread(self, values: NDArray) -> NDArray:
        """Interpolate one value per cell to the voxels, (V,)."""
        return self._interpolate(values) / self._coverage

    def nearby(self, values: NDArray) -> NDArray:
        """Return the mean of `values`, (V,), within about two voxels of each."""
        sums = self._blur(self.counts * self.mean(values), _NEAR)
        return self.spread(sums / self._near_counts)

    def _blur(self, values: NDArray, width: float) -> NDArray:
        grid = ndimage.gaussian_filter(
            self._grid(values), width, mode="constant", truncate=3
        )
        return grid.ravel()[self._filled]

    def _interpolate(self, values: NDArray | float) -> NDArray:
        grid = self._grid(values)
        for axis in range(grid.ndim):
            cells = np.moveaxis(grid, axis, 0)
            halves = (3 * cells).repeat(2, axis=0)
            halves[2::2] += cells[:-1]
            halves[1:-1:2] += cells[1:]
            grid = np.moveaxis(halves, 0, axis)
        return grid.ravel()[self._in_doubled_grid]

    def _grid(self, values: NDArray | float) -> NDArray:
        grid = np.zeros(self._shape)
        grid.ravel()[self._filled] = values
        return grid
