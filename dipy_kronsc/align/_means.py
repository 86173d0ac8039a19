"""What a group of aligned volumes shows together: its mean, and its anisotropy."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.align._registration.blurred import Blurred
from dipy_kronsc.align._registration.group import Group
from dipy_kronsc.align._registration.head import Head
from dipy_kronsc.align._registration.spline import Spline
from dipy_kronsc.align._volumes import Volumes
from dipy_kronsc.align._warp import Warp, resample
from dipy_kronsc.angular._bands import angular_bands

_SUMMED_AT_ONCE = 8  # volumes for one thread
_ENOUGH = 48  # volumes; half of 64 move a brain by under 0.01 mm, in half the time


class MeanImage(NamedTuple):
    """The mean, (X, Y, Z), of a group's aligned volumes, and where any saw it."""

    image: NDArray
    known: NDArray[np.bool_]
    head: Head

    def blurred(self, blur: float) -> Blurred:
        """Return it as registration reads it."""
        return Blurred(self.image, self.known, self.head, blur)

    def as_seen(self, transform: NDArray) -> NDArray[np.float32]:
        """Return what a volume with `transform` would have seen of it, (X, Y, Z)."""
        warp = Warp.within(self.head, np.linalg.inv(transform))
        return warp.fill(Spline(self.image).at)


def mean_image(volumes: Volumes, group: Group) -> MeanImage:
    """Average the aligned volumes of `group`, each where it is known.

    Beyond the box of the head, they are averaged as they lie.
    """
    step, head = 1 + (len(group.volumes) - 1) // _ENOUGH, volumes.head
    members, transforms = group.volumes[::step], group.transforms[::step]

    def add(block: slice) -> NDArray:
        sums = _zeros(3, head.mask.shape)
        plain, (total, count) = sums[0], (part[head.box] for part in sums[1:])
        for volume, transform in zip(members[block], transforms[block], strict=True):
            image, moved, weights = _aligned(volumes, volume, transform)
            plain += image
            total += weights * moved
            count += weights
        return sums

    plain, total, count = reduce(np.add, map_blocks(add, len(members), _SUMMED_AT_ONCE))
    image = np.divide(total, count, out=plain / len(members), where=count > 0)
    return MeanImage(image, count > 0, head)


def anisotropy_image(volumes: Volumes, group: Group, mean: NDArray) -> NDArray:
    """Return the size of a shell's harmonics of degree 2, (X, Y, Z), given its `mean`.

    It shows the tracts, which no mean does, and is the same however the head is turned.
    """
    head, count = volumes.head, len(group.volumes)
    band = angular_bands(group.directions, count)[0].astype(np.float32)

    def add(block: slice) -> NDArray:
        sums = _zeros(band.shape[1], mean[head.box].shape)
        for n in range(count)[block]:
            _, moved, weights = _aligned(volumes, group.volumes[n], group.transforms[n])
            sums += band[n, :, None, None, None] * (weights * (moved - mean[head.box]))
        return sums

    image, harmonics = np.zeros_like(mean), map_blocks(add, count, _SUMMED_AT_ONCE)
    image[head.box] = np.linalg.norm(reduce(np.add, harmonics), axis=0)
    return image


def _aligned(volumes: Volumes, volume: int, transform: NDArray) -> tuple[NDArray, ...]:
    """Return a volume as it lies, and aligned in the head's box, with weights there."""
    head, image, known = (
        volumes.head,
        volumes.images[..., volume],
        volumes.known(volume),
    )
    if known is not None:
        image, known = np.where(known, image, 0), known[head.box]
    matrix = head.to_box @ transform @ np.linalg.inv(head.to_box)
    warp = Warp(image[head.box].shape, matrix, np.linalg.det(transform))
    return image, *resample(image[head.box], known, warp)


def _zeros(count: int, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Return that many empty images, each in the order of the volumes."""
    return np.zeros((count, *shape[::-1]), np.float32).transpose(0, 3, 2, 1)
