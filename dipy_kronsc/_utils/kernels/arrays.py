"""Arrays in the layouts that kernels read fastest."""

import math

import numpy as np
from numpy.typing import NDArray

_CACHE_LINE = 64  # bytes


def aligned(shape: tuple[int, ...], dtype: np.dtype | type) -> NDArray:
    """Return an empty array that starts on a cache line, so that no load spans two."""
    size = math.prod(shape)
    memory: NDArray = np.empty(size + _CACHE_LINE // np.dtype(dtype).itemsize, dtype)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[start : start + size].reshape(shape)


def padded(matrix: NDArray, multiple: int, dtype: np.dtype | type) -> NDArray:
    """Return an `aligned` copy whose rows are padded with zeros to a `multiple`."""
    n_rows, length = matrix.shape
    rows = aligned((n_rows, length + -length % multiple), dtype)
    rows[:, :length] = matrix
    rows[:, length:] = 0
    return rows


def read_only(array: NDArray) -> NDArray:
    """Return a read-only, C-ordered view, so that a kernel compiles only once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
