"""Images as quintic splines, which can be read between their voxels without blur."""

from collections.abc import Iterable
from functools import cache, lru_cache
from math import comb

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.kernels.arrays import read_only
from dipy_kronsc._utils.kernels.compiler import KernelError, subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, store, total, zeros

_TAPS, _VECTOR = 6, 8
# Coefficients before and after each axis, so that no point needs a test of its own.
_BEFORE, _AFTER = 3, 5
_NEGLIGIBLE = 1e-9  # smaller entries would underflow, which is very slow


class Spline:
    """An image, (X, Y, Z), blurred by `widths` voxels and mirrored at its edges."""

    def __init__(self, image: NDArray, widths: tuple[float, ...] = (0, 0, 0)) -> None:
        self._coefficients = _along_each_axis(
            image, map(_to_coefficients, image.shape, widths)
        )
        self._ends = np.array(image.shape, np.float32) - 0.5

    def at(self, points: NDArray) -> NDArray[np.float32]:
        """Return the values at `points`, (3, P), in voxels; outside, the edge's."""
        places = points.astype(np.float32).clip(-0.5, self._ends[:, None]) + _BEFORE
        values = np.empty(points.shape[1], np.float32)
        try:
            scratch = np.empty(2 * _VECTOR, np.float32)
            _read(self._coefficients, read_only(places), _tap_table(), scratch, values)
        except KernelError:
            ndimage.map_coordinates(
                self._coefficients, places[::-1], values, order=5, prefilter=False
            )
        return values


def smoothed(image: NDArray, widths: tuple[float, ...]) -> NDArray[np.float32]:
    """Return `image`, (X, Y, Z), after a Gaussian; several times as fast as SciPy's."""
    return _along_each_axis(image, map(_gaussian, image.shape, widths)).T


def _along_each_axis(
    image: NDArray, matrices: Iterable[NDArray]
) -> NDArray[np.float32]:
    """Return the products as (Z, Y, X), the order in which a NIfTI's voxels lie."""
    along_x, along_y, along_z = matrices
    values = np.ascontiguousarray(image.T, np.float32)
    return np.tensordot(along_z, along_y @ (values @ along_x.T), 1)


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
def _tap_weights(table: NDArray, offset: float) -> NDArray:
    weights = load(table, 0, _VECTOR)
    for power in range(1, _TAPS):
        weights = weights * offset + load(table, power * _VECTOR, _VECTOR)
    return weights


@tuned_kernel
def _read(
    coefficients: NDArray,
    places: NDArray,
    table: NDArray,
    scratch: NDArray,
    out: NDArray,
) -> None:
    _, height, width = coefficients.shape
    for point in range(len(out)):
        x, y, z = places[0, point], places[1, point], places[2, point]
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
