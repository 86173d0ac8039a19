"""All the volumes of an aligned series, each through its warp."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.preprocessing.motion.series import Alignment
from dipy_kronsc.preprocessing.motion.warp import Warp, resample


def resample_series(
    alignment: Alignment,
    warps: list[Warp],
    is_signed: bool,
    out: tuple[NDArray, NDArray],
    advance: Callable[[], object],
) -> None:
    """Write the data and its weights, (X, Y, Z, N). Magnitudes stay above zero."""
    volumes, (data, weights) = alignment.volumes, out
    fillers = {
        volume: (mean, transform)
        for group, mean in zip(alignment.groups, alignment.means, strict=True)
        for volume, transform in zip(group.volumes, group.transforms, strict=True)
    }

    def move(volume: int) -> None:
        image, trust = volumes.images[..., volume], volumes.weights(volume)
        counted = image if trust is None else image[trust > 0]
        lowest = -np.inf if is_signed or counted.min(initial=0) < 0 else 0
        if trust is not None and not trust.all():  # a gap would ring around it
            filler: NDArray = np.zeros(())
            if volume in fillers:
                mean, transform = fillers[volume]
                filler = mean.as_seen(transform)
            image = np.where(trust, image, filler)
        image, weights[..., volume] = resample(image, trust, warps[volume])
        np.maximum(image, np.float32(lowest), out=data[..., volume])
        advance()

    map_items(move, range(len(warps)))
