"""A slight affine move of a whole volume, as three shears of its quintic spline.

Each shear interpolates along one axis alone, so a voxel takes 18 taps in the place of
216, and its neighbours along x take theirs side by side.
"""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import can_compile, kernel
from dipy_kronsc.preprocessing.motion.spline import (
    BEFORE,
    TAP_WEIGHTS,
    TAPS,
    along_axis,
    to_coefficients,
)

# Voxels per voxel, or about 6 degrees. A steeper shear would alias the finest detail.
_STEEPEST = 0.1


def suits_shears(matrix: NDArray) -> bool:
    """Return whether `sheared` is as good as a reading in three axes, and faster."""
    return can_compile() and abs(matrix[:3, :3] - np.eye(3)).max() < _STEEPEST


def sheared(image: NDArray, matrix: NDArray) -> NDArray[np.float32]:
    """Return `image`, (X, Y, Z), where `matrix`, (4, 4), takes each of its voxels."""
    values = np.ascontiguousarray(image.T, np.float32)
    for axis, length in enumerate(image.shape):
        coefficients = along_axis(to_coefficients(length, 0), values, axis)
        # The later axes are still those of the image, and the others are the result's.
        later = np.r_[np.eye(4)[: axis + 1], matrix[axis + 1 :]]
        place = np.linalg.solve(later.T, matrix[axis]).astype(np.float32)
        strides = np.array(coefficients.strides[::-1]) // coefficients.itemsize
        step, strides[axis] = strides[axis], 0
        values, end = np.empty(values.shape, np.float32), np.float32(length - 0.5)
        _shear(coefficients.ravel(), strides, step, place, end, values)
    return values.T


@kernel
def _shear(
    coefficients: NDArray,
    strides: NDArray,
    step: int,
    place: NDArray,
    end: np.float32,
    out: NDArray,
) -> None:
    """Fill `out`, (Z, Y, X), from ``place . (x, y, z, 1)`` along the axis of `step`."""
    depth, height, width = out.shape
    offsets, lags = np.empty(width, np.float32), np.empty(width, np.int32)
    first, pace = np.float32(-0.5), np.int32(strides[0] - 1)
    for line in range(depth * height):
        z, y = divmod(line, height)
        origin = np.float32(place[1] * y + place[2] * z + place[3])
        for x in range(width):
            at = origin + place[0] * np.float32(np.int32(x))
            at = at if at > first else first
            at = (at if at < end else end) + np.float32(BEFORE - 2)
            offsets[x] = at - np.float32(np.int32(at))
            lags[x] = np.int32(x) * pace + np.int32(at) * np.int32(step)
        start = 0
        for stop in range(1, width + 1):  # over runs whose taps lie side by side
            if stop < width and lags[stop] == lags[start]:
                continue
            corner = np.uint64(y * strides[1] + z * strides[2] + lags[start])
            for voxel in range(np.uint64(start), np.uint64(stop)):
                value = np.float32(0)
                for power in range(TAPS):
                    value *= offsets[voxel]
                    for tap in range(TAPS):
                        index = corner + voxel + np.uint64(tap * step)
                        value += TAP_WEIGHTS[power, tap] * coefficients[index]
                out[z, y, voxel] = value
            start = stop
