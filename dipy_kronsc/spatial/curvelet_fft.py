"""Unitary FFTs of 16 channels at once, which skip the lines that are all zero.

A point of the grid is 16 real parts and then 16 imaginary parts, so every step works on
whole registers. That pays on a curvelet's small, mostly empty grids: with
`scipy.fft.fftn`, the plain version, a whole fit with curvelets takes 2.4 times as
long. Below 1.5 times, this module should go.

Each line is copied to the nearest cache and goes through Stockham's form of the FFT: a
stage for each factor of its length, from one buffer to another, with no reordering.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import Vector, load, store, zeros

CHANNELS = 16
POINT = 2 * CHANNELS


def fourier(
    grids: NDArray, filled: NDArray, shape: tuple[int, ...], *, inverse: bool
) -> None:
    """Transform `grids`, (n_grids, prod(shape), POINT) of float32, in place.

    Points that are not `filled`, (prod(shape),), count as zero whatever they hold. At
    least one must be filled; afterwards all are.
    """
    lines = aligned((2 * max(shape), POINT), np.float32)
    # The first axes have the most empty lines, so the dearest go first.
    for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
        stride = math.prod(shape[axis + 1 :])
        _along_axis(grids, filled, stride, *_factors(shape[axis], inverse), lines)


@lru_cache(maxsize=64)
def _factors(length: int, inverse: bool) -> tuple[NDArray, NDArray]:
    """Return the radices of the stages, and the roots of unity."""
    radices = []
    rest = length
    for radix in (4, *range(2, length + 1)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    cycles = np.arange(length) / (length if inverse else -length)
    return np.array(radices or [1]), np.exp(2j * np.pi * cycles).astype(np.complex64)


@subroutine
def _get(line: NDArray, point: int, root: complex) -> tuple[Vector, Vector]:
    """Return the real and imaginary parts of a point times `root`."""
    x = load(line, point * POINT, CHANNELS)
    y = load(line, point * POINT + CHANNELS, CHANNELS)
    return x * root.real - y * root.imag, y * root.real + x * root.imag


@subroutine
def _set(target: NDArray, point: int, x: Vector, y: Vector) -> None:
    """Write ``x + iy`` to a point."""
    store(target, point * POINT, x)
    store(target, point * POINT + CHANNELS, y)


@subroutine
def _stage(
    line: NDArray, target: NDArray, stride: int, radix: int, done: int, roots: NDArray
) -> None:
    """Join transforms of length `done`, `radix` at a time, into longer ones.

    Before, point ``s * done + k`` holds frequency k of every ``(n / done)``th sample
    from sample s on. The points of `target` lie `stride` apart.
    """
    apart = len(roots) // radix  # from one input of a butterfly to the next
    step = done * stride  # from one of its outputs to the next
    n_groups = apart // done
    root = roots[apart % len(roots)]
    for frequency in range(done):
        twiddle = frequency * n_groups
        for group in range(n_groups):
            first = group * done + frequency
            out = (group * done * radix + frequency) * stride
            ax = load(line, first * POINT, CHANNELS)
            ay = load(line, first * POINT + CHANNELS, CHANNELS)
            if not 2 <= radix <= 5:  # the plain sum of the discrete Fourier transform
                for part in range(radix):
                    x = ax
                    y = ay
                    for term in range(1, radix):
                        power = term * (twiddle + part * apart) % len(roots)
                        bx, by = _get(line, first + term * apart, roots[power])
                        x += bx
                        y += by
                    _set(target, out + part * step, x, y)
                continue
            bx, by = _get(line, first + apart, roots[twiddle])
            if radix == 2:
                _set(target, out, ax + bx, ay + by)
                _set(target, out + step, ax - bx, ay - by)
                continue

            # Opposite terms have conjugate roots: their sum s meets the cosines, and
            # their difference d the sines. The second and the last output are
            # (x + iy) +- i (v + iu), and each radix adds its middle terms to those.
            last = radix - 1
            cx, cy = _get(line, first + last * apart, roots[last * twiddle])
            sx = bx + cx
            sy = by + cy
            dx = bx - cx
            dy = by - cy
            x = ax + sx * root.real
            y = ay + sy * root.real
            u = dy * root.imag
            v = dx * root.imag
            if radix == 3:
                _set(target, out, ax + sx, ay + sy)
            elif radix == 4:
                bx, by = _get(line, first + 2 * apart, roots[2 * twiddle])
                x -= bx
                y -= by
                ax += bx
                ay += by
                _set(target, out, ax + sx, ay + sy)
                _set(target, out + 2 * step, ax - sx, ay - sy)
            else:  # a second such pair, with the sum t and the difference e
                bx, by = _get(line, first + 2 * apart, roots[2 * twiddle])
                cx, cy = _get(line, first + 3 * apart, roots[3 * twiddle])
                tx = bx + cx
                ty = by + cy
                ex = bx - cx
                ey = by - cy
                twice = roots[2 * apart]
                _set(target, out, ax + sx + tx, ay + sy + ty)
                x += tx * twice.real
                y += ty * twice.real
                u += ey * twice.imag
                v += ex * twice.imag
                ax = ax + sx * twice.real + tx * root.real
                ay = ay + sy * twice.real + ty * root.real
                bx = dy * twice.imag - ey * root.imag
                by = dx * twice.imag - ex * root.imag
                _set(target, out + 2 * step, ax - bx, ay + by)
                _set(target, out + 3 * step, ax + bx, ay - by)
            _set(target, out + step, x - u, y + v)
            _set(target, out + last * step, x + u, y - v)


@tuned_kernel
def _along_axis(
    grids: NDArray,
    filled: NDArray,
    stride: int,
    radices: NDArray,
    roots: NDArray,
    lines: NDArray,
) -> None:
    """Transform the filled lines along the axis whose points lie `stride` apart."""
    length = len(roots)
    scale = 1 / np.sqrt(length)
    for group in range(len(grids)):
        grid = grids[group]
        for line in range(len(filled) // length):
            first = line + line // stride * stride * (length - 1)
            is_filled = False
            for point in range(first, first + length * stride, stride):
                is_filled |= filled[point]
            if not is_filled:
                continue
            for index in range(length):
                point = first + index * stride
                values = zeros(grid, POINT)
                if filled[point]:
                    values = load(grid, point * POINT, POINT)
                store(lines, index * POINT, values * scale)
                if group == len(grids) - 1:  # all grids share `filled`
                    filled[point] = True

            # The stages go back and forth between two buffers; the last, to the grid.
            source = lines[:length]
            target = lines[length:]
            spacing = done = 1
            for radix in radices:
                if done * radix == length:
                    target = grid[first:]
                    spacing = stride
                _stage(source, target, spacing, radix, done, roots)
                source, target = target, source
                done *= radix
