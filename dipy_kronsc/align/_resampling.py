"""Moving whole volumes: into a common frame, into their mean, and back from it."""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.align._registration.blurred import Blurred
from dipy_kronsc.align._registration.group import Group
from dipy_kronsc.align._registration.head import Head
from dipy_kronsc.align._registration.spline import Spline
from dipy_kronsc.align._registration.transforms import apply
from dipy_kronsc.align._volumes import Volumes

_MOST_MADE_UP = 0.15  # the share of a resampled value that may come from a gap
_SUMMED_AT_ONCE = 8  # volumes for one thread


class MeanImage(NamedTuple):
    """The mean, (X, Y, Z), of a group's aligned volumes, and where any saw it."""

    image: NDArray
    known: NDArray[np.bool_]
    head: Head

    def blurred(self, blur: float) -> Blurred:
        """Return it as registration reads it."""
        known = None if self.known.all() else self.known
        return Blurred(self.image, known, self.head, blur)

    def as_seen(self, transform: NDArray) -> NDArray[np.float32]:
        """Return what a volume with `transform` would have seen of it, (X, Y, Z)."""
        places = _places(self.head, np.linalg.inv(transform))
        return _on_grid(Spline(self.image).at(places), self.head)


def mean_image(volumes: Volumes, group: Group) -> MeanImage:
    """Average the aligned volumes of `group`, each where it is known."""
    transforms, shape = group.transforms, volumes.head.mask.shape

    def add(block: slice) -> NDArray:
        sums = np.zeros((3, *shape[::-1]), np.float32).transpose(0, 3, 2, 1)
        for volume, transform in zip(
            group.volumes[block], transforms[block], strict=True
        ):
            image, known = volumes.images[..., volume], volumes.known(volume)
            if known is not None:
                image = np.where(known, image, 0)
            image, weights = resample(image, known, transform, volumes.head)
            sums[0] += weights * image
            sums[1] += weights
            sums[2] += image
        return sums

    total, count, plain = reduce(
        np.add, map_blocks(add, len(transforms), _SUMMED_AT_ONCE)
    )
    image = np.divide(total, count, out=plain / len(transforms), where=count > 0)
    return MeanImage(image, count > 0, volumes.head)


def resample(
    image: NDArray, weights: NDArray | None, transform: NDArray, head: Head
) -> tuple[NDArray, NDArray]:
    """Return `image` and its `weights`, (X, Y, Z), in the frame of the head.

    What lay outside the field of view takes the value at its edge, and weight 0.
    """
    if np.array_equal(transform, np.eye(4)):
        return image, np.ones_like(image, np.float32) if weights is None else weights
    places = _places(head, transform)
    values = Spline(image).at(places)
    values *= np.float32(np.linalg.det(transform))  # a stretch spreads the same signal
    ends = (head.shape - 0.5).astype(np.float32)[:, None]
    moved = ((places >= -0.5) & (places <= ends)).all(axis=0).astype(np.float32)
    if weights is not None:
        shares, gaps = (
            ndimage.map_coordinates(part, places, np.float32, order=1, mode="nearest")
            for part in (weights.astype(np.float32), weights == 0)
        )
        moved *= np.where(gaps > _MOST_MADE_UP, 0, shares / np.maximum(1 - gaps, 0.5))
    return _on_grid(values, head), _on_grid(moved.clip(max=1), head)


def _places(head: Head, transform: NDArray) -> NDArray[np.float32]:
    """Return where `transform` takes each voxel of the grid, (3, X * Y * Z)."""
    return apply(head.in_voxels(transform), _grid_points(head.mask.shape))


@lru_cache(maxsize=1)
def _grid_points(shape: tuple[int, ...]) -> NDArray[np.float32]:
    return np.ascontiguousarray(
        np.indices(shape[::-1], np.float32).reshape(3, -1)[::-1]
    )


def _on_grid(values: NDArray, head: Head) -> NDArray:
    return values.reshape(head.mask.shape, order="F")
