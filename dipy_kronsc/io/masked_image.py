"""An image that is written from its masked voxels, without the memory of its grid."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import blocks
from dipy_kronsc.core.rows import file_order

_VOLUMES_AT_ONCE = 16  # of float32, a cache line for each voxel
_VOXELS_AT_ONCE = 2000  # whose values stay in the cache while they are transposed


@dataclass(frozen=True)
class MaskedImage:
    """The `values`, (V, n), of the voxels in `mask`, amid a number or an image.

    Attributes
    ----------
    values : ndarray, shape (V, n)
    mask : ndarray of bool, shape (X, Y, Z)
    outside : float, or ndarray of shape (X, Y, Z, n)
    """

    values: NDArray
    mask: NDArray[np.bool_]
    outside: float | NDArray = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the whole image."""
        return *self.mask.shape, self.values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """That of the values."""
        return self.values.dtype

    def volumes(self) -> Iterator[NDArray]:
        """Yield each volume, flat and in NIfTI's order, in one and the same array."""
        places, rows = file_order(self.mask)
        is_image = isinstance(self.outside, np.ndarray)
        image = np.full(self.mask.size, 0 if is_image else self.outside, self.dtype)
        columns = np.empty((_VOLUMES_AT_ONCE, len(rows)), self.dtype)
        for some in blocks(self.shape[-1], _VOLUMES_AT_ONCE):
            count = some.stop - some.start
            for block in blocks(len(rows), _VOXELS_AT_ONCE):
                columns[:count, block] = self.values[rows[block], some].T
            for volume, column in enumerate(columns[:count], some.start):
                if isinstance(self.outside, np.ndarray):
                    image[:] = self.outside[..., volume].ravel("F")
                image[places] = column
                yield image
