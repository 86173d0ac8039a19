"""One volume at one level of detail, as registration reads it."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.spline import Spline, linear, smoothed, subsampled
from dipy_kronsc.preprocessing.motion.transforms import apply

# Anisotropy brightens whole regions, and so their edges, which looks like a move.
# Detail alone shows a true one. Without this a still phantom moves by 0.27 voxels, not
# 0.06.
_SMOOTH_SHARE, _WIDER = 0.9, 1.0  # what is taken away, and its further blur in voxels
# Within this many widths of the blur from a cut edge, a value is partly made up.
_EDGE_WIDTHS = 1.0
_HALVES_FROM = 1.2  # voxels of blur, which leave nothing that half as many would lose
_FEW = 50_000  # voxels, for which that saves no time
_LEAST_KNOWN = 0.6  # of what a blurred voxel averages; below this it has no say


class Blurred:
    """`image`, (X, Y, Z), blurred by `blur` voxels over those that are `known`.

    With `only_detail`, most of what is smoother than that is taken away.
    """

    def __init__(
        self,
        image: NDArray,
        known: NDArray[np.bool_] | None,
        head: Head,
        blur: float,
        *,
        only_detail: bool = False,
    ) -> None:
        image = image[head.box]
        known = None if known is None or known[head.box].all() else known[head.box]
        self._head, self._shape, self._trust = head, np.array(image.shape), None
        widths = head.widths(blur)
        self._margins = 0.5 - _EDGE_WIDTHS * np.array(widths, np.float32)
        self._scales = np.ones((3, 1), np.float32)
        if known is None and only_detail and blur >= _HALVES_FROM and image.size > _FEW:
            self._spline = self._halved(image, widths, head.widths(blur + _WIDER))
            return
        if known is not None:
            share = smoothed(known, widths)
            self._trust = ((share - _LEAST_KNOWN) / (1 - _LEAST_KNOWN)).clip(0, 1) ** 2
        if only_detail:
            wider = head.widths(blur + _WIDER)
            if known is None:
                smooth = smoothed(image, wider)
            else:
                smooth = smoothed(np.where(known, image, 0), wider)
                smooth /= np.maximum(smoothed(known, wider), 1e-3)
            image = image - np.float32(_SMOOTH_SHARE) * smooth
        if known is None:
            self._spline = Spline(image, widths)
        else:
            sums = smoothed(np.where(known, image, 0), widths)
            self._spline = Spline(sums / np.maximum(share, 1e-3))

    def _halved(
        self, image: NDArray, widths: tuple[float, ...], wider: tuple[float, ...]
    ) -> Spline:
        """Return the detail's spline on half as many voxels along each blurred axis."""
        is_halved = np.array(widths) >= _HALVES_FROM
        shape = np.where(is_halved, -(-self._shape // 2), image.shape)
        self._scales[:, 0] = shape / self._shape
        image = subsampled(image, widths, tuple(shape))
        smooth = smoothed(image, tuple(wider * self._scales[:, 0]))
        return Spline(image - np.float32(_SMOOTH_SHARE) * smooth)

    def read(
        self, transform: NDArray, points: NDArray, with_slopes: bool = True
    ) -> NDArray[np.float32]:
        """Return the trust, the value and its slopes per mm at `points`, (5, P).

        The slopes are zero unless `with_slopes`.
        """
        head, places = self._head, apply(self._head.to_box @ transform, points)
        result = np.zeros((5, points.shape[1]), np.float32)
        # From the outer face of the last voxel. The trust rises over one voxel, as a
        # step would let the search go round in circles.
        last = (self._shape - 1).astype(np.float32)
        result[0] = 1
        for axis in np.flatnonzero(head.is_thick):
            depths = np.minimum(places[axis], last[axis] - places[axis])
            np.minimum(result[0], depths + self._margins[axis], out=result[0])
        np.maximum(result[0], 0, out=result[0])
        if self._trust is not None:
            result[0] *= linear(self._trust, places)
        places *= self._scales
        places += (self._scales - 1) / np.float32(2)
        values = self._spline.read(places, with_slopes)
        result[1] = values[0]
        if with_slopes:
            steps = (head.to_voxels @ transform)[:3, :3] * self._scales * head.is_thick
            np.matmul(steps.T.astype(np.float32), values[1:], out=result[2:])
        return result
