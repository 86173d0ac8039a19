"""A scan's data without its air, which is three quarters of its memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.core.rows import copy_masked

_SAMPLED_VOXELS = 20_000  # of the whole grid; enough for the level of its air


class MaskedSeries:
    """The `kept` voxels of `volume`, (X, Y, Z, N), in place of that array.

    It takes an index of voxels, or ``[..., volumes]``, and is zero in all other voxels.

    Attributes
    ----------
    shape, ndim, dtype
        Those of `volume`.
    nbytes : int
        What is held.
    sample : ndarray, shape (n, N)
        The `grid_sample` of `volume`.
    """

    def __init__(self, volume: NDArray, kept: NDArray[np.bool_]) -> None:
        self.shape = volume.shape
        self.ndim = volume.ndim
        self.dtype = volume.dtype
        self.sample = grid_sample(volume)
        volumes = np.arange(volume.shape[-1])
        (self._values,) = copy_masked(volume, kept, [volumes], volume.dtype)
        self.nbytes = self._values.nbytes
        self._rows = np.full(kept.shape, -1, np.int32)
        self._rows[kept] = np.arange(len(self._values))

    def __getitem__(self, index: Any) -> NDArray:
        table, rows = self._locate(index)
        values = table[rows]
        values[rows < 0] = 0
        return values

    def __setitem__(self, index: Any, values: NDArray) -> None:
        table, rows = self._locate(index)
        table[rows[rows >= 0]] = values[rows >= 0]

    def _locate(self, index: Any) -> tuple[NDArray, NDArray]:
        """Return the volumes that `index` chooses, and its voxels' rows or -1."""
        if isinstance(index, tuple) and index[0] is Ellipsis:
            return self._values[:, index[1]], self._rows
        return self._values, self._rows[index]


def grid_sample(volume: NDArray | MaskedSeries) -> NDArray:
    """Return evenly spread voxels of the whole grid of `volume`, (n, N)."""
    if isinstance(volume, MaskedSeries):
        return volume.sample
    grid = volume.shape[:-1]
    voxels = np.arange(0, np.prod(grid), 1 + np.prod(grid) // _SAMPLED_VOXELS)
    return volume[np.unravel_index(voxels, grid)]


def on_whole_grid(weights: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return `weights` broadcast to `shape`, which a `MaskedSeries` has already."""
    return weights if np.shape(weights) == shape else np.broadcast_to(weights, shape)
