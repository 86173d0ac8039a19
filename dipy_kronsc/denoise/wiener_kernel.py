"""The Wiener filter of many patches: a plain reference, and the tuned kernel."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import (
    SQUARE,
    folded,
    load,
    store,
    transpose,
    zeros,
)

VECTOR = SQUARE
# So many voxels of every patch are in the registers at once.
_GROUP = 4
_GROUP_WIDTH = _GROUP * VECTOR
# Where the noise is tiny, float32 loses the identity beside the guide. A ridge at the
# size of that rounding keeps the pivots positive.
_ROUNDING = 1e-5


def plain_subtract_noise(
    total: NDArray,
    weight: float,
    signal: NDArray,
    pilot: NDArray,
    variance: NDArray,
    members: NDArray,
) -> None:
    """Take from `total` `weight` times the noise that each patch finds in `signal`.

    `total`, `signal` and `pilot` are (V, K), and `variance` is (V,). A row of
    `members` lists the voxels of one patch, with -1 for a gap. With the pilot's mean m
    and covariance R over a patch, and its mean variance s^2, the noise in a voxel y is
    ``(I + R / s^2)^-1 (y - m)``. This is the readable statement of `subtract_noise`.
    """
    for patch in members:
        rows = patch[patch >= 0]
        mean = pilot[rows].mean(axis=0, dtype=float)
        guide = pilot[rows] - mean
        system = np.eye(len(mean)) + guide.T @ guide / variance[rows].sum()
        total[rows] -= weight * np.linalg.solve(system, (signal[rows] - mean).T).T


class _Work(NamedTuple):
    """The scratch for `VECTOR` patches.

    Attributes
    ----------
    guide, noise : ndarray, shape (padded K, padded n_places, VECTOR)
    factor : ndarray, shape (K, K, VECTOR)
    means : ndarray, shape (VECTOR, padded K)
    scales : ndarray, shape (VECTOR,)
    squares : ndarray, shape (2, VECTOR, VECTOR)
        Rows on their way into `guide` and `noise`, or out.
    """

    guide: NDArray
    noise: NDArray
    factor: NDArray
    means: NDArray
    scales: NDArray
    squares: NDArray


def subtract_noise(
    total: NDArray,
    weight: float,
    signal: NDArray,
    pilot: NDArray,
    variance: NDArray,
    members: NDArray,
    n_components: int,
) -> None:
    """Do what `plain_subtract_noise` does, in float32.

    The rows have `n_components` entries, and then zeros up to a multiple of `VECTOR`.
    The systems are too small for BLAS, so `VECTOR` patches go side by side on the last
    axis, and every step is one vector operation.
    """
    width = signal.shape[1]
    n_places = math.ceil(members.shape[1] / _GROUP) * _GROUP
    both = aligned((2, width, n_places, VECTOR), np.float32)
    both[:, :, members.shape[1] :] = 0
    work = _Work(
        guide=both[0],
        noise=both[1],
        factor=aligned((n_components, n_components, VECTOR), np.float32),
        means=np.empty((VECTOR, width), np.float32),
        scales=np.empty(VECTOR, np.float32),
        squares=aligned((2, VECTOR, VECTOR), np.float32),
    )
    _filter(total, weight, signal, pilot, variance, members, work)


@tuned_kernel
def _filter(
    total: NDArray,
    weight: float,
    signal: NDArray,
    pilot: NDArray,
    variance: NDArray,
    members: NDArray,
    work: _Work,
) -> None:
    for start in range(0, len(members), VECTOR):
        patches = members[start : start + VECTOR]
        _measure(pilot, variance, patches, work)
        _gather(signal, pilot, patches, work)
        _factorise(work.guide, work.factor)
        _substitute(work.factor, work.noise)
        _scatter(total, weight, patches, work)


@subroutine
def _measure(pilot: NDArray, variance: NDArray, patches: NDArray, work: _Work) -> None:
    """Find each patch's mean, and the scale that makes its noise 1 in all."""
    width = pilot.shape[1]
    for slot in range(len(patches)):
        for first in range(0, width, VECTOR):
            sums = zeros(pilot, VECTOR)
            count = 0
            power = 0.0
            for place in range(patches.shape[1]):
                row = patches[slot, place]
                if row >= 0:
                    sums += load(pilot, row * width + first, VECTOR)
                    count += 1
                    power += variance[np.uint32(row)]
            store(work.means, slot * width + first, sums / count)
            work.scales[slot] = 1 / np.sqrt(power)


@subroutine
def _gather(signal: NDArray, pilot: NDArray, patches: NDArray, work: _Work) -> None:
    """Fill in the guide and the noise; spare slots repeat the last patch."""
    width = pilot.shape[1]
    stride = work.guide.shape[1] * VECTOR
    squares = work.squares
    for place in range(patches.shape[1]):
        for first in range(0, width, VECTOR):
            for slot in range(VECTOR):
                patch = np.uint64(min(slot, len(patches) - 1))
                row = patches[patch, place]
                scale = work.scales[patch] * np.float32(row >= 0)
                mean = load(work.means, np.int64(patch) * width + first, VECTOR)
                position = max(row, 0) * width + first
                guide = (load(pilot, position, VECTOR) - mean) * scale
                store(squares, slot * VECTOR, guide)
                noise = load(signal, position, VECTOR) - mean
                store(squares, (VECTOR + slot) * VECTOR, noise)
            position = first * stride + place * VECTOR
            transpose(squares, 0, VECTOR, work.guide, position, stride)
            transpose(squares, VECTOR**2, VECTOR, work.noise, position, stride)


@subroutine
def _scatter(total: NDArray, weight: float, patches: NDArray, work: _Work) -> None:
    width = total.shape[1]
    stride = work.noise.shape[1] * VECTOR
    for place in range(patches.shape[1]):
        for first in range(0, width, VECTOR):
            position = first * stride + place * VECTOR
            transpose(work.noise, position, stride, work.squares, 0, VECTOR)
            for slot in range(len(patches)):
                row = patches[slot, place]
                if row >= 0:
                    position = row * width + first
                    noise = load(work.squares, slot * VECTOR, VECTOR)
                    before = load(total, position, VECTOR)
                    store(total, position, before - noise * weight)


@subroutine
def _factorise(guide: NDArray, factor: NDArray) -> None:
    """Write the Cholesky factor of ``I + guide^T guide``, its diagonal inverted."""
    size = len(factor)
    length = guide.shape[1] * VECTOR
    stride = size * VECTOR
    for group in range(0, length, _GROUP_WIDTH):
        for i in range(size):
            mine = load(guide, i * length + group, _GROUP_WIDTH)
            for j in range(i + 1):
                here = i * stride + j * VECTOR
                sums = load(factor, here, VECTOR) if group else zeros(factor, VECTOR)
                products = mine * load(guide, j * length + group, _GROUP_WIDTH)
                store(factor, here, folded(sums, products))
    # By columns, whose entries do not wait for each other.
    for j in range(size):
        for i in range(j, size):
            entry = load(factor, i * stride + j * VECTOR, VECTOR)
            if i == j:
                entry = entry * (1 + _ROUNDING) + 1
            for k in range(0, j * VECTOR, VECTOR):
                left = load(factor, i * stride + k, VECTOR)
                entry -= left * load(factor, j * stride + k, VECTOR)
            if i == j:
                store(factor, i * stride + i * VECTOR, entry)
                for slot in range(VECTOR):
                    pivot = max(factor[i, i, slot], np.float32(1))
                    factor[i, i, slot] = np.float32(1) / np.sqrt(pivot)
            else:
                entry *= load(factor, j * stride + j * VECTOR, VECTOR)
                store(factor, i * stride + j * VECTOR, entry)


@subroutine
def _substitute(factor: NDArray, values: NDArray) -> None:
    """Overwrite `values` with ``(L L^T)^-1 values``: forwards, then backwards."""
    size = len(factor)
    length = values.shape[1] * VECTOR
    for group in range(0, length, _GROUP_WIDTH):
        for step in range(2 * size):
            forwards = step < size
            i = step if forwards else 2 * size - 1 - step
            rest = load(values, i * length + group, _GROUP_WIDTH)
            for done in range(step if forwards else step - size):
                k = done if forwards else size - 1 - done
                weight = load(factor, (max(i, k) * size + min(i, k)) * VECTOR, VECTOR)
                rest -= load(values, k * length + group, _GROUP_WIDTH) * weight
            rest *= load(factor, (i * size + i) * VECTOR, VECTOR)
            store(values, i * length + group, rest)
