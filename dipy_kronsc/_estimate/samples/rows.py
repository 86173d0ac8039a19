"""Small helpers for arrays with a row per voxel."""

import numpy as np
from numpy.typing import NDArray

BLOCK = 4096  # rows for a thread at a time, which stay in its cache
_ENOUGH_ROWS = 16_000  # a variance over so many is good to about 1%


def some_rows(values: NDArray) -> NDArray:
    """Return evenly spaced rows: enough for a statistic over the voxels."""
    return values[:: 1 + len(values) // _ENOUGH_ROWS]


def row_means(values: NDArray) -> NDArray:
    """Return the mean of each row, (V, 1); on short rows a product beats `mean`."""
    return values @ np.full((values.shape[1], 1), 1 / values.shape[1], np.float32)


def take_columns(rows: NDArray, columns: NDArray) -> NDArray:
    """Return some `columns`, in increasing order; no copy if they are all."""
    return rows if len(columns) == rows.shape[1] else rows.take(columns, axis=1)
