"""The mean image of a group of aligned volumes."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.preprocessing.motion.blurred import Blurred
from dipy_kronsc.preprocessing.motion.group import Group
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.spline import Spline
from dipy_kronsc.preprocessing.motion.volumes import Volumes
from dipy_kronsc.preprocessing.motion.warp import Warp, resample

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
        sums = np.zeros((3, *head.shape[::-1]), np.float32).transpose(0, 3, 2, 1)
        plain, (total, count) = sums[0], (part[head.box] for part in sums[1:])
        for volume, transform in zip(members[block], transforms[block], strict=True):
            image, known = volumes.images[..., volume], volumes.known(volume)
            if known is not None:
                image, known = np.where(known, image, 0), known[head.box]
            plain += image
            matrix = head.to_box @ transform @ np.linalg.inv(head.to_box)
            warp = Warp(total.shape, matrix, np.linalg.det(transform))
            image, weights = resample(image[head.box], known, warp)
            total += weights * image
            count += weights
        return sums

    plain, total, count = reduce(np.add, map_blocks(add, len(members), _SUMMED_AT_ONCE))
    image = np.divide(total, count, out=plain / len(members), where=count > 0)
    return MeanImage(image, count > 0, head)
