"""Where each voxel of a result lies in one acquired volume, and the one resampling."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.align._registration.head import Head
from dipy_kronsc.align._registration.spline import Spline
from dipy_kronsc.align._registration.transforms import apply

_MOST_MADE_UP = 0.15  # the share of a resampled value that may come from a gap


class Warp(NamedTuple):
    """From the voxels of a grid of `shape` to those of a volume, by `matrix`, (4, 4).

    `jacobian` is the stretch of the volume, which spreads the same signal.
    """

    shape: tuple[int, ...]
    matrix: NDArray
    jacobian: float = 1.0

    @classmethod
    def within(cls, head: Head, transform: NDArray) -> "Warp":
        """Return that of a volume that saw the `head` by `transform`, on one grid."""
        return cls(head.mask.shape, head.in_voxels(transform), np.linalg.det(transform))

    def places(self) -> NDArray[np.float32]:
        """Return where each voxel lies, (3, X * Y * Z), in NIfTI's order."""
        return apply(self.matrix, _grid_points(self.shape))


def resample(
    image: NDArray, weights: NDArray | None, warp: Warp
) -> tuple[NDArray, NDArray]:
    """Return a volume and its `weights` on the grid of `warp`.

    What lay outside the field of view takes the value at its edge, and weight 0.
    """
    if warp.shape == image.shape and np.allclose(warp.matrix, np.eye(4), 0, 1e-9):
        return image, np.ones_like(image, np.float32) if weights is None else weights
    places = warp.places()
    values = Spline(image).at(places)
    values *= np.float32(warp.jacobian)
    ends = np.array(image.shape, np.float32)[:, None] - 0.5
    moved = np.array(((places >= -0.5) & (places <= ends)).all(axis=0), np.float32)
    if weights is not None:
        shares, gaps = (
            ndimage.map_coordinates(part, places, np.float32, order=1, mode="nearest")
            for part in (weights.astype(np.float32), weights == 0)
        )
        moved *= np.where(gaps > _MOST_MADE_UP, 0, shares / np.maximum(1 - gaps, 0.5))
    moved.clip(max=1, out=moved)
    return values.reshape(warp.shape, order="F"), moved.reshape(warp.shape, order="F")


@lru_cache(maxsize=1)
def _grid_points(shape: tuple[int, ...]) -> NDArray[np.float32]:
    points = np.indices(shape[::-1], np.float32).reshape(3, -1)[::-1]
    return np.ascontiguousarray(points)
