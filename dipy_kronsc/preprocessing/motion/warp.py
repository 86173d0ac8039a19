"""Where each voxel of a result lies in one acquired volume, and the one resampling."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import blocks
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.spline import Spline, linear, nearest
from dipy_kronsc.preprocessing.motion.transforms import apply

_MOST_MADE_UP = 0.15  # the share of a resampled value that may come from a gap
_ALL = slice(None)
_VOXELS_AT_ONCE = 32_768  # whose places stay in the cache
_LARGER = 1.2  # times an acquired voxel; eddy currents and rotations stay below it
# Where the Jacobian is J, one voxel holds 1 / J places. Below this J, that loses detail
# which another run has; above it, weights would only slow the fit.
_PILED = 0.85
_LEAST_JACOBIAN = 0.05  # where the field folds the image, some signal is still kept


class Shift(NamedTuple):
    """What a field adds to the places of a grid's P voxels, in NIfTI's order.

    Attributes
    ----------
    axis : int
        The acquired volume's axis of phase encoding.
    voxels : ndarray, shape (P,)
        The shift along it, in that volume's voxels.
    slopes : ndarray, shape (3, P)
        Its derivatives along the grid's axes.
    """

    axis: int
    voxels: NDArray[np.float32]
    slopes: NDArray[np.float32]

    @classmethod
    def of(cls, field: NDArray, axis: int, seconds: float) -> "Shift":
        """Return the shift by a `field` in Hz, at `seconds` voxels per Hz."""
        voxels = (field * seconds).astype(np.float32)
        slopes = [
            np.gradient(voxels, axis=a) if length > 1 else np.zeros_like(voxels)
            for a, length in enumerate(voxels.shape)
        ]
        return cls(axis, voxels.ravel("F"), np.array([s.ravel("F") for s in slopes]))


class Warp(NamedTuple):
    """From the voxels of a grid to those of one acquired volume.

    Attributes
    ----------
    shape : tuple of int
        That of the grid.
    matrix : ndarray, shape (4, 4)
        The motion, the eddy currents and any change of grid.
    stretch : float
        By how much the eddy currents have spread the signal.
    shift : Shift or None
        What the field adds.
    """

    shape: tuple[int, ...]
    matrix: NDArray
    stretch: float = 1.0
    shift: Shift | None = None

    @classmethod
    def within(cls, head: Head, transform: NDArray) -> "Warp":
        """Return the warp of a volume on the `head`'s own grid, from its transform."""
        return cls(head.mask.shape, head.in_voxels(transform), np.linalg.det(transform))

    def places(self, voxels: NDArray | slice = _ALL) -> NDArray[np.float32]:
        """Return where the `voxels`, counted in NIfTI's order, lie; (3, P)."""
        places = apply(self.matrix, _grid_points(self.shape)[:, voxels])
        if self.shift is not None:
            places[self.shift.axis] += self.shift.voxels[voxels]
        return places

    def fill(self, read: Callable[[NDArray], NDArray]) -> NDArray[np.float32]:
        """Return the image of what `read` gives for each voxel's place."""
        values = np.empty(math.prod(self.shape), np.float32)
        for block in blocks(len(values), _VOXELS_AT_ONCE):
            values[block] = read(self.places(block))
        return values.reshape(self.shape, order="F")


def in_view(places: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return which `places`, (3, P), lie in a volume of `shape`."""
    ends = np.array(shape, np.float32)[:, None] - 0.5
    return np.asarray(((places >= -0.5) & (places <= ends)).all(axis=0))


def resample(
    image: NDArray,
    weights: NDArray | None,
    warp: Warp,
    tissue: NDArray[np.bool_] | None = None,
) -> tuple[NDArray, NDArray]:
    """Return a volume and its `weights` on the grid of `warp`.

    What lay outside the field of view takes the value at its edge, and weight 0.
    Signal that the field had piled up is spread out again: it is multiplied by the
    Jacobian J, and its weight by ``min(J / _PILED, 1)^2``.

    Parameters
    ----------
    image : ndarray, shape (X, Y, Z)
    weights : ndarray, shape (X, Y, Z), or None if all are 1
    warp : Warp
    tissue : ndarray of bool, shape ``warp.shape``, optional
        Only these voxels are interpolated. The air around them takes the nearest value.

    Returns
    -------
    image, weights : ndarray, shape ``warp.shape``
    """
    is_same = warp.shape == image.shape and np.allclose(warp.matrix, np.eye(4), 0, 1e-9)
    if is_same and warp.shift is None:
        return image, np.ones_like(image, np.float32) if weights is None else weights
    values, moved = _interpolated(image, weights, warp, tissue)
    if warp.shift is not None:
        along = np.linalg.inv(warp.matrix)[:3, warp.shift.axis].astype(np.float32)
        jacobian = (1 + along @ warp.shift.slopes).reshape(warp.shape, order="F")
        jacobian = jacobian.clip(_LEAST_JACOBIAN)
        values *= jacobian
        moved *= np.minimum(jacobian / np.float32(_PILED), 1) ** 2
    values *= np.float32(warp.stretch)
    return values, moved


def spline_for(image: NDArray, warp: Warp) -> Spline:
    """Return the spline of `image` that the voxels of `warp` are read from."""
    # A larger voxel averages the smaller ones in it; reading one would keep its noise.
    sizes = np.linalg.norm(warp.matrix[:3, :3], axis=1)
    # A box of side s has the variance s^2 / 12.
    widths = np.sqrt(np.where(sizes > _LARGER, sizes**2 - 1, 0) / 12).round(2)
    return Spline(image, tuple(widths))


def _interpolated(
    image: NDArray, weights: NDArray | None, warp: Warp, tissue: NDArray | None
) -> tuple[NDArray, NDArray]:
    """Return `image` and its `weights` at the places of `warp`; see `resample`."""
    spline = spline_for(image, warp)
    image = np.asfortranarray(image, np.float32)
    values, moved = np.empty((2, math.prod(warp.shape)), np.float32)
    is_tissue = np.ones(len(values), bool) if tissue is None else tissue.ravel("F")
    if weights is not None:
        weights = np.asfortranarray(weights, np.float32)
        is_gap = weights == 0
        is_near_loss = ndimage.maximum_filter(weights.T != 1, 3).T.astype(np.float32)
    for block in blocks(len(values), _VOXELS_AT_ONCE):
        places = warp.places(block)
        values[block], is_seen = nearest(image, places)
        rows = np.flatnonzero(is_tissue[block])
        values[block][rows] = spline.at(places.take(rows, axis=1))
        moved[block] = is_seen
        if weights is not None:
            rows = np.flatnonzero(is_seen & (nearest(is_near_loss, places)[0] > 0))
            moved[block][rows] = _weights_at(weights, is_gap, places[:, rows])
    return values.reshape(warp.shape, order="F"), moved.reshape(warp.shape, order="F")


def _weights_at(weights: NDArray, is_gap: NDArray, places: NDArray) -> NDArray:
    """Return the mean weight of those neighbours of `places` that are no gaps."""
    made_up = linear(is_gap, places)
    mean = np.minimum(linear(weights, places) / np.maximum(1 - made_up, 0.5), 1)
    return np.where(made_up <= _MOST_MADE_UP, mean, 0)


@lru_cache(maxsize=1)
def _grid_points(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Return the indices of all voxels, (3, P), in NIfTI's order."""
    points = np.indices(shape[::-1], np.float32).reshape(3, -1)[::-1]
    return np.ascontiguousarray(points)
