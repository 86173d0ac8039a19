"""How well two runs match in their fine detail, which no false field can improve.

A field along any axis can move enough signal to hide a difference of brightness or of
contrast. But only the true one brings the folds of the cortex together.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.spline import Spline, linear, smoothed
from dipy_kronsc.preprocessing.motion.transforms import apply
from dipy_kronsc.preprocessing.motion.warp import in_view
from dipy_kronsc.preprocessing.susceptibility.agreement import Agreement, View

_FINEST, _COARSEST = 0.6, 1.5  # voxels; the band between these blurs is compared
_N_POINTS = 32768
# Voxels of the outline, which any two heads share; but a thin mask is nothing else.
_RIM, _LEAST_CORE = 2, 0.1


class Details:
    """Those of the b0s of some `views`, at points of the first one's `head`."""

    def __init__(self, views: Sequence[View], head: Head) -> None:
        voxels = head.seen_at(np.eye(4), head.points(_N_POINTS))
        core = ndimage.binary_erosion(head.mask, iterations=_RIM, border_value=1)
        inside = ndimage.map_coordinates(core, voxels, order=0, mode="nearest")
        self._voxels = voxels[:, inside] if inside.mean() > _LEAST_CORE else voxels
        self._splines = []
        for view in views:
            # The root keeps piled-up signal and fluid from deciding alone.
            image = np.sqrt(abs(view.images[0]))
            widths = head.side / voxel_size_of(view.affine)
            detail = image - smoothed(image, tuple(_COARSEST * widths))
            self._splines.append(Spline(detail, tuple(_FINEST * widths)))

    def correlation(self, views: Sequence[View], agreement: Agreement) -> float:
        """Return the mean one with the first run, after that correction of `views`."""
        hertz = linear(agreement.field, self._voxels)
        points = apply(views[0].affine, self._voxels)

        def read(run: int) -> NDArray:
            view = views[run]
            seen = apply(agreement.moves[run], points) + np.outer(view.encoding, hertz)
            places = apply(np.linalg.inv(view.affine), seen)
            is_seen = in_view(places, view.images[0].shape)
            return np.where(is_seen, self._splines[run].at(places), np.nan)

        first, *others = map(read, range(len(views)))
        scores = []
        for other in others:
            one, two = (x[np.isfinite(first + other)] for x in (first, other))
            # Squashed, so that a few bright edges do not decide.
            one, two = (np.tanh(x / (np.median(abs(x)) + 1e-30)) for x in (one, two))
            scores.append(one @ two / (np.sqrt((one @ one) * (two @ two)) + 1e-30))
        return float(np.mean(scores))
