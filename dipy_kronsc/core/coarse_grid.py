"""Local means over a mask, taken cheaply on a grid that is twice as coarse."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from dipy_kronsc.core.rows import box_coordinates
from dipy_kronsc.core.tuning import TUNING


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
        self.mask = mask
        self.voxels = box_coordinates(mask)
        self._shape = tuple(self.voxels.max(axis=1) // 2 + 1)
        places = np.ravel_multi_index(tuple(self.voxels // 2), self._shape)
        counts = np.bincount(places)
        self._filled = np.flatnonzero(counts)
        self.counts = counts[self._filled]
        self._rows = (np.cumsum(counts > 0) - 1)[places]  # each voxel's coarse voxel
        shares = (1 / self.counts[self._rows]).astype(np.float32)
        entries = shares, self._rows, np.arange(len(places) + 1)
        self._averages = sparse.csc_array(entries).tocsr()
        self._local_counts = self._blur(self.counts, TUNING.local_width)

    @property
    def coarse_mask(self) -> NDArray[np.bool_]:
        """The coarse voxels, on a grid of their own."""
        return self._grid(1.0) > 0

    def mean(self, values: NDArray, most: int | None = None) -> NDArray:
        """Average `values`, (V, ...), in all coarse voxels or in `most` full ones."""
        if most is None:
            return self._averages @ values
        full = np.flatnonzero(self.counts >= np.median(self.counts))
        stride = math.ceil(len(full) / most)
        return self._averages[full[::stride]] @ values

    def repeat(self, values: NDArray) -> NDArray:
        """Give each voxel the row of its coarse voxel in `values`, (V, ...)."""
        return values.take(self._rows, axis=0)

    def smooth(self, values: NDArray, width: float, weights: NDArray) -> NDArray:
        """Return the weighted Gaussian mean of coarse `values`, in coarse voxels."""
        weights = weights * self.counts
        return self._blur(weights * values, width) / self._blur(weights, width)

    def upsample(self, values: NDArray) -> NDArray:
        """Interpolate `values`, (n_coarse, ...), linearly to the voxels, (V, ...)."""
        precision = np.result_type(values, np.float32)
        return self.interpolation.astype(precision, copy=False) @ values

    def local_mean(self, values: NDArray) -> NDArray:
        """Return the mean of `values`, (V,), within about two voxels of each."""
        sums = self._blur(self.counts * self.mean(values), TUNING.local_width)
        return self.upsample(sums / self._local_counts)

    def _blur(self, values: NDArray, width: float) -> NDArray:
        grid = self._grid(values)
        grid = ndimage.gaussian_filter(grid, width, mode="constant", truncate=3)
        return grid.ravel()[self._filled]

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """The matrix of linear interpolation, (V, n_coarse), within the mask.

        Along each axis a voxel takes 3 parts of its own coarse voxel, and 1 part of the
        neighbour that it lies nearer to.
        """
        # Coarse voxels count from 1 here, so that 0 can mean none.
        numbers = np.pad(self._grid(np.arange(len(self.counts)) + 1), 1).astype("i4")
        strides = np.array(numbers.strides) // numbers.itemsize
        corners = np.indices((2,) * numbers.ndim).reshape(numbers.ndim, -1)
        places = strides @ (self.voxels // 2 + 1)
        towards_next = 2 * (self.voxels.T % 2) - 1
        steps = towards_next * strides.astype(float) @ corners
        columns = numbers.take(places[:, None] + steps.astype(np.intp))
        shares = (columns > 0) * 3.0 ** -corners.sum(axis=0)
        shares /= (shares @ np.ones(corners.shape[1]))[:, None]
        starts = np.arange(0, shares.size + 1, shares.shape[1], dtype=np.int32)
        entries = shares.ravel(), (columns - 1).clip(0).ravel(), starts
        return sparse.csr_array(entries, (len(places), len(self.counts)))

    def _grid(self, values: NDArray | float) -> NDArray:
        """Return coarse `values` as an image, which is zero outside the mask."""
        grid = np.zeros(self._shape)
        grid.ravel()[self._filled] = values
        return grid
