"""Images as quintic splines, which can be read between their voxels without blur."""

from collections.abc import Iterable
from functools import cache, lru_cache
from math import comb
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.kernels.arrays import read_only
from dipy_kronsc._utils.kernels.compiler import KernelError, subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, store, total, zeros
from dipy_kronsc._utils.parallel import blocks

_TAPS, _VECTOR = 6, 8
# Coefficients before and after each axis, so that no point needs a test of its own.
_BEFORE, _AFTER = 3, 5
_NEGLIGIBLE = 1e-6  # a matrix is then a band of some 15 voxels to each side
_ROWS_AT_ONCE = 24  # of such a band; fewer would starve BLAS


class Spline:
    """An image, (X, Y, Z), blurred by `widths` voxels and mirrored at its edges."""

    def __init__(self, image: NDArray, widths: tuple[float, ...] = (0, 0, 0)) -> None:
        self._coefficients = _along_each_axis(
            image, map(_to_coefficients, image.shape, widths)
        )
        self._ends = np.array(image.shape, np.float32) - 0.5

    def at(self, points: NDArray) -> NDArray[np.float32]:
        """Return the values at `points`, (3, P), in voxels; outside, the edge's."""
        places, values = (
            read_only(points.astype(np.float32, copy=False)),
            np.empty(points.shape[1], np.float32),
        )
        try:
            scratch = np.empty(2 * _VECTOR, np.float32)
            _read(self._coefficients, places, self._ends, _tap_table(), scratch, values)
        except KernelError:
            places = places.clip(-0.5, self._ends[:, None]) + _BEFORE
            ndimage.map_coordinates(
                self._coefficients, places[::-1], values, order=5, prefilter=False
            )
        return values


def smoothed(image: NDArray, widths: tuple[float, ...]) -> NDArray[np.float32]:
    """Return `image`, (X, Y, Z), after a Gaussian; several times as fast as SciPy's."""
    return _along_each_axis(image, map(_gaussian, image.shape, widths)).T


def subsampled(
    image: NDArray, widths: tuple[float, ...], shape: tuple[int, ...]
) -> NDArray[np.float32]:
    """Return the same in `shape` larger voxels, which cover the same field of view."""
    return _along_each_axis(image, map(_coarser, image.shape, widths, shape)).T


def _along_each_axis(
    image: NDArray, matrices: Iterable[NDArray]
) -> NDArray[np.float32]:
    """Return the products as (Z, Y, X), the order in which a NIfTI's voxels lie."""
    along_x, along_y, along_z = matrices
    values = np.ascontiguousarray(image.T, np.float32)
    values = _banded(along_y, values)
    planes = _banded(along_z, values.reshape(len(values), -1))
    lines = _banded(along_x, planes.reshape(-1, values.shape[2]).T, order="F")
    return lines.T.reshape(len(along_z), len(along_y), len(along_x))


def _banded(matrix: NDArray, values: NDArray, order: Any = "C") -> NDArray:
    """Return ``matrix @ values``, without the zeros far from the diagonal."""
    shape = *values.shape[:-2], len(matrix), values.shape[-1]
    result = np.empty(shape, np.float32, order)
    for rows in blocks(len(matrix), _ROWS_AT_ONCE):
        used = np.flatnonzero(matrix[rows].any(axis=0))
        band = slice(used[0], used[-1] + 1)
        np.matmul(matrix[rows, band], values[..., band, :], out=result[..., rows, :])
    return result


@lru_cache(maxsize=64)
def _coarser(length: int, width: float, count: int) -> NDArray[np.float32]:
    blur = _gaussian(length, width)
    return ndimage.zoom(
        blur, (count / length, 1), order=1, mode="nearest", grid_mode=True
    )


@lru_cache(maxsize=64)
def _gaussian(length: int, width: float) -> NDArray[np.float32]:
    identity = np.eye(length, dtype=np.float32)
    return ndimage.gaussian_filter(identity, (width, 0), mode="reflect")


@cache
def _tap_table() -> NDArray[np.float32]:
    """Return each tap's weight as a polynomial in the offset, highest power first."""
    table = np.zeros((_TAPS, _VECTOR), np.float32)
    for tap in range(_TAPS):
        pieces = (
            (-1) ** knot * comb(_TAPS, knot) * Polynomial([5 - tap - knot, 1]) ** 5
            for knot in range(_TAPS - tap)
        )
        table[:, tap] = np.sum([piece.coef for piece in pieces], axis=0)[::-1] / 120
    return table


@lru_cache(maxsize=64)
def _to_coefficients(length: int, width: float) -> NDArray[np.float32]:
    """Return the matrix from a line of voxels to its padded coefficients."""
    identity = np.eye(length)
    at_voxels = ndimage.correlate1d(identity, _tap_table()[-1, :5], 0, mode="reflect")
    matrix = np.linalg.solve(at_voxels, _gaussian(length, width))
    matrix[abs(matrix) < _NEGLIGIBLE] = 0
    return np.pad(matrix, ((_BEFORE, _AFTER), (0, 0)), "symmetric").astype(np.float32)


@subroutine
def _padded(place: np.float32, end: np.float32) -> np.float32:
    """Return where that is among the coefficients; NaN counts as the first."""
    place = place if place > np.float32(-0.5) else np.float32(-0.5)
    return (place if place < end else end) + np.float32(_BEFORE)


@subroutine
def _tap_weights(table: NDArray, offset: float) -> NDArray:
    weights = load(table, 0, _VECTOR)
    for power in range(1, _TAPS):
        weights = weights * offset + load(table, power * _VECTOR, _VECTOR)
    return weights


@tuned_kernel
def _read(
    coefficients: NDArray,
    places: NDArray,
    ends: NDArray,
    table: NDArray,
    scratch: NDArray,
    out: NDArray,
) -> None:
    _, height, width = coefficients.shape
    for point in range(len(out)):
        x, y, z = (
            _padded(places[0, point], ends[0]),
            _padded(places[1, point], ends[1]),
            _padded(places[2, point], ends[2]),
        )
        i, j, k = int(x), int(y), int(z)
        store(scratch, 0, _tap_weights(table, y - np.float32(j)))
        store(scratch, _VECTOR, _tap_weights(table, z - np.float32(k)))
        corner = ((k - 2) * height + j - 2) * width + i - 2
        sums = zeros(coefficients, _VECTOR)
        for plane in range(_TAPS):
            rows, first = zeros(coefficients, _VECTOR), corner + plane * height * width
            for row in range(_TAPS):
                rows += load(coefficients, first + row * width, _VECTOR) * scratch[row]
            sums += rows * scratch[_VECTOR + plane]
        out[point] = total(sums * _tap_weights(table, x - np.float32(i)))
