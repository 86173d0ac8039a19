"""One order of the voxels for a head, however its file stores them.

The wavelets, the patches and the coarse voxels all start in a corner of the grid, and
the angular atoms have no mirror symmetry. That changes a fitted signal by under 1%, but
a deconvolution makes 17% of it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class VoxelOrder:
    """The flips and swaps from the stored voxel axes to the coded ones.

    Attributes
    ----------
    axes, signs : tuple of three ints
        Which coded axis each stored one becomes, and -1 if it is reversed.
    """

    axes: tuple[int, ...] = (0, 1, 2)
    signs: tuple[int, ...] = (1, 1, 1)

    def __post_init__(self) -> None:
        if sorted(self.axes) != [0, 1, 2] or [*map(abs, self.signs)] != [1, 1, 1]:
            raise ValueError(f"{self} is no order of three axes")

    def __bool__(self) -> bool:
        return self != AS_STORED

    @property
    def matrix(self) -> NDArray:
        """What rows of vectors in coded axes are multiplied by for the stored ones."""
        return np.eye(3)[:, self.axes] * self.signs

    def coded(self, image: NDArray) -> NDArray:
        """Return a view of a stored `image`, (X, Y, Z), in the coded axes."""
        return self._flipped(image).transpose(np.argsort(self.axes)) if self else image

    def stored(self, image: NDArray) -> NDArray:
        """Undo `coded`."""
        return self._flipped(image.transpose(self.axes)) if self else image

    def rows(self, mask: NDArray[np.bool_]) -> NDArray:
        """Return the row in ``data[mask]`` of each coded voxel, for a stored `mask`."""
        numbers = (np.cumsum(mask) - 1).reshape(mask.shape)
        return self.coded(numbers)[self.coded(mask)]

    def _flipped(self, image: NDArray) -> NDArray:
        return image[tuple(slice(None, None, sign) for sign in self.signs)]


AS_STORED = VoxelOrder()
