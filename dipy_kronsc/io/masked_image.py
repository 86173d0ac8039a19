"""An image that is written from its masked voxels, without the memory of its grid."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import blocks
from dipy_kronsc.core.rows import paste_masked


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

    def parts(self, count: int) -> Iterator[NDArray]:
        """Yield `count` volumes at a time, (count, Z, Y, X), always in one array."""
        buffer = np.zeros((*self.mask.shape, count), self.dtype, order="F")
        if not isinstance(self.outside, np.ndarray) and self.outside:
            buffer[...] = self.outside
        for volumes in blocks(self.shape[-1], count):
            part = buffer[..., : volumes.stop - volumes.start]
            if isinstance(self.outside, np.ndarray):
                part[...] = self.outside[..., volumes]
            paste_masked(self.values[:, volumes], self.mask, out=part)
            yield part.T
