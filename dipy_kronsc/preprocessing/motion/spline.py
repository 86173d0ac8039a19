"""Images as quintic splines, which can be read between their voxels without blur."""

from collections.abc import Iterable
from functools import lru_cache
from math import comb
from typing import Literal

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.kernels.arrays import read_only
from dipy_kronsc._utils.kernels.compiler import kernel, subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, store, total, zeros
from dipy_kronsc._utils.parallel import blocks

_TAPS = 6  # coefficients along each axis that a value depends on
_VECTOR = 8  # floats that the kernel handles at once
# Coefficients before and after each axis, so that no point needs a test of its own.
_BEFORE = 3
_AFTER = 5
_NEGLIGIBLE = 2e-5  # a matrix is then a band of some 13 voxels to each side
_ROWS_AT_ONCE = 24  # of such a band; fewer would starve BLAS


class Spline:
    """An image, (X, Y, Z), blurred by `widths` voxels and mirrored at its edges."""

    def __init__(self, image: NDArray, widths: tuple[float, ...] = (0, 0, 0)) -> None:
        matrices = map(_to_coefficients, image.shape, widths)
        self._coefficients = _along_each_axis(image, matrices)
        self._ends = np.array(image.shape, np.float32) - 0.5

    def at(self, points: NDArray) -> NDArray[np.float32]:
        """Return the values at `points`, (3, P), in voxels; outside, the edge's."""
        return self.read(points, with_slopes=False)[0]

    def read(self, points: NDArray, with_slopes: bool) -> NDArray[np.float32]:
        """Return the values at `points`, (1, P), or with their slopes, (4, P)."""
        places = read_only(points.astype(np.float32, copy=False))
        out = np.empty((4 if with_slopes else 1, points.shape[1]), np.float32)
        tables = _TAP_WEIGHTS, _TAP_SLOPES
        scratch = np.empty(4 * _VECTOR, np.float32)
        _read(self._coefficients, places, self._ends, tables, scratch, out)
        return out


def linear(image: NDArray, places: NDArray) -> NDArray[np.float32]:
    """Return `image` at `places`, (3, P), linearly; outside, the edge's value."""
    return ndimage.map_coordinates(image, places, np.float32, order=1, mode="nearest")


def nearest(image: NDArray, places: NDArray) -> tuple[NDArray, NDArray[np.bool_]]:
    """Return the voxel of `image` at each of the `places`, (3, P), or else its edge's.

    The second result says which places lie in the image.
    """
    values = np.empty(places.shape[1], np.float32)
    is_inside = np.empty(len(values), bool)
    voxels = read_only(image.T.astype(np.float32, copy=False))
    _look_up(voxels, read_only(places), values, is_inside)
    return values, is_inside


def smoothed(image: NDArray, widths: tuple[float, ...]) -> NDArray[np.float32]:
    """Return `image`, (X, Y, Z), after a Gaussian; several times as fast as SciPy's."""
    return _along_each_axis(image, map(_gaussian, image.shape, widths)).T


def local_detail(
    image: NDArray,
    inside: NDArray[np.bool_],
    fine: tuple[float, ...],
    coarse: tuple[float, ...],
) -> NDArray[np.float32]:
    """Return `image` after a Gaussian of the `fine` widths, less after the `coarse`.

    The result has the V voxels `inside`, and no others contribute to it.
    """

    def local_mean(widths: tuple[float, ...]) -> NDArray[np.float32]:
        sums = smoothed(image * inside, widths)
        return sums[inside] / smoothed(inside, widths)[inside]

    return local_mean(fine) - local_mean(coarse)


def subsampled(
    image: NDArray, widths: tuple[float, ...], shape: tuple[int, ...]
) -> NDArray[np.float32]:
    """Return `image` after a Gaussian, on a grid of `shape` with the same view."""
    return _along_each_axis(image, map(_coarser, image.shape, widths, shape)).T


def _along_each_axis(
    image: NDArray, matrices: Iterable[NDArray]
) -> NDArray[np.float32]:
    """Multiply the lines of `image`, (X, Y, Z), along each axis by a band matrix.

    The result is (Z, Y, X), the order in which a NIfTI's voxels lie.
    """
    along_x, along_y, along_z = matrices
    values = _banded(along_y, np.ascontiguousarray(image.T, np.float32))
    depth, height, width = values.shape
    values = _banded(along_z, values.reshape(depth, -1))
    # x is the dearest, so it comes once the others have shrunk.
    lines = _banded(along_x, values.reshape(-1, width).T, order="F")
    return lines.T.reshape(len(along_z), height, -1)


def _banded(
    matrix: NDArray, values: NDArray, order: Literal["C", "F"] = "C"
) -> NDArray:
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
    """Return the matrix, (count, length), that blurs a line and thins it out."""
    blur = _gaussian(length, width)
    zoom = count / length, 1
    return ndimage.zoom(blur, zoom, order=1, mode="nearest", grid_mode=True)


@lru_cache(maxsize=64)
def _gaussian(length: int, width: float) -> NDArray[np.float32]:
    """Return the matrix, (length, length), that blurs a line by `width` voxels."""
    identity = np.eye(length, dtype=np.float32)
    return ndimage.gaussian_filter(identity, (width, 0), mode="reflect")


def _tap_table() -> NDArray[np.float32]:
    """Return each tap's weight as a polynomial in the offset, highest power first.

    The quintic B-spline is ``sum_k (-1)^k C(6, k) max(x + 3 - k, 0)^5 / 120``.
    """
    table = np.zeros((_TAPS, _VECTOR), np.float32)
    for tap in range(_TAPS):
        pieces = (
            (-1) ** knot * comb(_TAPS, knot) * Polynomial([5 - tap - knot, 1]) ** 5
            for knot in range(_TAPS - tap)
        )
        table[:, tap] = np.sum([piece.coef for piece in pieces], axis=0)[::-1] / 120
    return table


_TAP_WEIGHTS = _tap_table()
_TAP_SLOPES = np.diag(np.arange(_TAPS - 1, 0, -1, dtype=np.float32), -1) @ _TAP_WEIGHTS


@lru_cache(maxsize=64)
def _to_coefficients(length: int, width: float) -> NDArray[np.float32]:
    """Return the matrix from a line of voxels to its padded coefficients."""
    identity = np.eye(length)
    at_voxels = ndimage.correlate1d(identity, _TAP_WEIGHTS[-1, :5], 0, mode="reflect")
    matrix = np.linalg.solve(at_voxels, _gaussian(length, width))
    matrix[abs(matrix) < _NEGLIGIBLE] = 0
    matrix /= matrix.sum(axis=1, keepdims=True)
    return np.pad(matrix, ((_BEFORE, _AFTER), (0, 0)), "symmetric").astype(np.float32)


@kernel
def _look_up(
    voxels: NDArray, places: NDArray, values: NDArray, is_inside: NDArray
) -> None:
    """Do `nearest` for `voxels`, (Z, Y, X); SciPy would take longer than the spline."""
    depth, height, width = voxels.shape
    for point in range(len(values)):
        i = int(np.rint(places[0, point]))
        j = int(np.rint(places[1, point]))
        k = int(np.rint(places[2, point]))
        x = min(max(i, 0), width - 1)
        y = min(max(j, 0), height - 1)
        z = min(max(k, 0), depth - 1)
        values[point] = voxels[np.uint64(z), np.uint64(y), np.uint64(x)]
        is_inside[point] = (x == i) & (y == j) & (z == k)


@subroutine
def _padded(place: np.float32, end: np.float32) -> np.float32:
    """Return where a voxel's `place` is among the coefficients; NaN is the first."""
    place = place if place > np.float32(-0.5) else np.float32(-0.5)
    return (place if place < end else end) + np.float32(_BEFORE)


@subroutine
def _tap_weights(table: NDArray, offset: float) -> NDArray:
    """Evaluate the polynomials of `table` at `offset`, by Horner's rule."""
    weights = load(table, 0, _VECTOR)
    for power in range(1, _TAPS):
        weights = weights * offset + load(table, power * _VECTOR, _VECTOR)
    return weights


@tuned_kernel
def _read(
    coefficients: NDArray,
    places: NDArray,
    ends: NDArray,
    tables: tuple[NDArray, NDArray],
    scratch: NDArray,
    out: NDArray,
) -> None:
    """Fill `out` with the values at `places`, and any further rows with the slopes.

    The values are those of ``ndimage.map_coordinates(order=5, prefilter=False)``.
    `scratch` holds the taps' weights along y and z, and then their slopes.
    """
    _, height, width = coefficients.shape
    weights, slopes = tables
    with_slopes = len(out) > 1
    for point in range(out.shape[1]):
        x = _padded(places[0, point], ends[0])
        y = _padded(places[1, point], ends[1])
        z = _padded(places[2, point], ends[2])
        i = int(x)
        j = int(y)
        k = int(z)
        x -= np.float32(i)
        y -= np.float32(j)
        z -= np.float32(k)
        store(scratch, 0, _tap_weights(weights, y))
        store(scratch, _VECTOR, _tap_weights(weights, z))
        if with_slopes:
            store(scratch, 2 * _VECTOR, _tap_weights(slopes, y))
            store(scratch, 3 * _VECTOR, _tap_weights(slopes, z))
        corner = ((k - 2) * height + j - 2) * width + i - 2
        sums = by_y = by_z = zeros(coefficients, _VECTOR)
        for plane in range(_TAPS):
            rows = rises = zeros(coefficients, _VECTOR)
            for row in range(_TAPS):
                first = corner + (plane * height + row) * width
                line = load(coefficients, first, _VECTOR)
                rows += line * scratch[row]
                if with_slopes:
                    rises += line * scratch[2 * _VECTOR + row]
            sums += rows * scratch[_VECTOR + plane]
            if with_slopes:
                by_y += rises * scratch[_VECTOR + plane]
                by_z += rows * scratch[3 * _VECTOR + plane]
        along_x = _tap_weights(weights, x)
        out[0, point] = total(sums * along_x)
        if with_slopes:
            out[1, point] = total(sums * _tap_weights(slopes, x))
            out[2, point] = total(by_y * along_x)
            out[3, point] = total(by_z * along_x)
