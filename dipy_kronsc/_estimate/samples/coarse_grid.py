"""Local means over a mask, taken cheaply on a grid that is twice as coarse."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc.spatial._base import box_coordinates


class CoarseGrid:
    """The coarse voxels, of two voxels a side, that a mask touches.

    Attributes
    ----------
    mask : ndarray of bool
    voxels : ndarray, shape (ndim, V)
        Each voxel's place in the bounding box.
    counts : ndarray, shape (n_coarse,)
        The masked voxels in each coarse voxel.
    """

    def __init__(self, mask: NDArray[np.bool_]) -> None:
        self.mask, self.voxels = mask, box_coordinates(mask)
        self._shape = tuple(self.voxels.max(axis=1) // 2 + 1)
        places = np.ravel_multi_index(tuple(self.voxels // 2), self._shape)
        counts = np.bincount(places)
        self._filled = np.flatnonzero(counts)
        self.counts = counts[self._filled]
        self._rows = rows = (np.cumsum(counts > 0) - 1)[places]
        shares = (1 / self.counts[rows]).astype(np.float32)
        entries = shares, rows, np.arange(len(rows) + 1)
        self._averages = sparse.csc_array(entries).tocsr()
        doubled = tuple(2 * length for length in self._shape)
        self._in_doubled_grid = np.ravel_multi_index(tuple(self.voxels), doubled)
        self._local_counts = self._blur(self.counts, TUNING.local_width)
        self._coverage = self._interpolate(1.0)

    @property
    def coarse_mask(self) -> NDArray[np.bool_]:
        """The coarse voxels, on a grid of their own."""
        return self._grid(1.0) > 0

    def mean(self, values: NDArray, most: int | None = None) -> NDArray:
        """Average `values`, (V, ...), in all coarse voxels or in `most` full ones."""
        if most is None:
            return self._averages @ values
        full = np.flatnonzero(self.counts >= np.median(self.counts))
        return self._averages[full[:: -(-len(full) // most)]] @ values

    def repeat(self, values: NDArray) -> NDArray:
        """Give each voxel the row of its coarse voxel in `values`, (V, ...)."""
        return values.take(self._rows, axis=0)

    def smooth(self, values: NDArray, width: float, weights: NDArray) -> NDArray:
        """Return the weighted Gaussian mean of coarse `values`, in coarse voxels."""
        weights = weights * self.counts
        return self._blur(weights * values, width) / self._blur(weights, width)

    def upsample(self, values: NDArray) -> NDArray:
        """Interpolate one value per coarse voxel linearly to the voxels, (V,)."""
        return self._interpolate(values) / self._coverage

    def local_mean(self, values: NDArray) -> NDArray:
        """Return the mean of `values`, (V,), within about two voxels of each."""
        sums = self._blur(self.counts * self.mean(values), TUNING.local_width)
        return self.upsample(sums / self._local_counts)

    def _blur(self, values: NDArray, width: float) -> NDArray:
        grid = self._grid(values)
        grid = ndimage.gaussian_filter(grid, width, mode="constant", truncate=3)
        return grid.ravel()[self._filled]

    def _interpolate(self, values: NDArray | float) -> NDArray:
        grid = self._grid(values)
        for axis in range(grid.ndim):  # 3 parts the nearest, and 1 part the next
            coarse = np.moveaxis(grid, axis, 0)
            halves = (3 * coarse).repeat(2, axis=0)
            halves[2::2] += coarse[:-1]
            halves[1:-1:2] += coarse[1:]
            grid = np.moveaxis(halves, 0, axis)
        return grid.ravel()[self._in_doubled_grid]

    def _grid(self, values: NDArray | float) -> NDArray:
        grid = np.zeros(self._shape)
        grid.ravel()[self._filled] = values
        return grid
