"""The Wiener filter of many patches: a plain reference, and the tuned kernel."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned
from dipy_kronsc._utils.kernels.compiler import KernelError, subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.lanes import (
    SQUARE,
    folded,
    load,
    store,
    transpose,
    zeros,
)

LANES = SQUARE
# So many voxels of every patch are in the registers at once.
_GROUP = 4
_GROUP_LANES = _GROUP * LANES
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
    `members` lists the voxels of one patch, with -1 for a gap.
    """
    for patch in members:
        rows = patch[patch >= 0]
        mean = pilot[rows].mean(axis=0, dtype=float)
        guide = pilot[rows] - mean
        system = np.eye(len(mean)) + guide.T @ guide / variance[rows].sum()
        total[rows] -= weight * np.linalg.solve(system, (signal[rows] - mean).T).T


class _Work(NamedTuple):
    """The scratch for `LANES` patches.

    Attributes
    ----------
    guide, noise : ndarray, shape (padded K, padded n_places, LANES)
    factor : ndarray, shape (K, K, LANES)
    means : ndarray, shape (LANES, padded K)
    scales : ndarray, shape (LANES,)
    squares : ndarray, shape (2, LANES, LANES)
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
    n_channels: int,
) -> None:
    """Do what `plain_subtract_noise` does, in float32.

    The rows have `n_channels` entries, and then zeros up to a multiple of `LANES`. The
    systems are too small for BLAS, so `LANES` patches go side by side on the last axis,
    and every step is one vector operation.
    """
    width, n_places = signal.shape[1], -(-members.shape[1] // _GROUP) * _GROUP
    both = aligned((2, width, n_places, LANES), np.float32)
    both[:, :, members.shape[1] :] = 0
    work = _Work(
        guide=both[0],
        noise=both[1],
        factor=aligned((n_channels, n_channels, LANES), np.float32),
        means=np.empty((LANES, width), np.float32),
        scales=np.empty(LANES, np.float32),
        squares=aligned((2, LANES, LANES), np.float32),
    )
    try:
        _filter(total, weight, signal, pilot, variance, members, work)
    except KernelError:
        plain_subtract_noise(total, weight, signal, pilot, variance, members)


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
    for start in range(0, len(members), LANES):
        patches = members[start : start + LANES]
        _measure(pilot, variance, patches, work)
        _gather(signal, pilot, patches, work)
        _factorise(work.guide, work.factor)
        _substitute(work.factor, work.noise)
        _scatter(total, weight, patches, work)


@subroutine
def _measure(pilot: NDArray, variance: NDArray, patches: NDArray, work: _Work) -> None:
    """Find each patch's mean, and the scale that makes its noise 1 in all."""
    width = pilot.shape[1]
    for lane in range(len(patches)):
        for first in range(0, width, LANES):
            sums, count, power = zeros(pilot, LANES), 0, 0.0
            for place in range(patches.shape[1]):
                row = patches[lane, place]
                if row >= 0:
                    sums += load(pilot, row * width + first, LANES)
                    count, power = count + 1, power + variance[np.uint32(row)]
            store(work.means, lane * width + first, sums / count)
            work.scales[lane] = 1 / np.sqrt(power)


@subroutine
def _gather(signal: NDArray, pilot: NDArray, patches: NDArray, work: _Work) -> None:
    """Fill in the guide and the noise; spare lanes repeat the last patch."""
    width, stride, squares = pilot.shape[1], work.guide.shape[1] * LANES, work.squares
    for place in range(patches.shape[1]):
        for first in range(0, width, LANES):
            for lane in range(LANES):
                patch = np.uint64(min(lane, len(patches) - 1))
                row = patches[patch, place]
                scale = work.scales[patch] * np.float32(row >= 0)
                mean = load(work.means, np.int64(patch) * width + first, LANES)
                position = max(row, 0) * width + first
                store(
                    squares, lane * LANES, (load(pilot, position, LANES) - mean) * scale
                )
                store(
                    squares,
                    (LANES + lane) * LANES,
                    load(signal, position, LANES) - mean,
                )
            position = first * stride + place * LANES
            transpose(squares, 0, LANES, work.guide, position, stride)
            transpose(squares, LANES**2, LANES, work.noise, position, stride)


@subroutine
def _scatter(total: NDArray, weight: float, patches: NDArray, work: _Work) -> None:
    width, stride = total.shape[1], work.noise.shape[1] * LANES
    for place in range(patches.shape[1]):
        for first in range(0, width, LANES):
            position = first * stride + place * LANES
            transpose(work.noise, position, stride, work.squares, 0, LANES)
            for lane in range(len(patches)):
                row = patches[lane, place]
                if row >= 0:
                    position = row * width + first
                    noise = load(work.squares, lane * LANES, LANES)
                    before = load(total, position, LANES)
                    store(total, position, before - noise * weight)


@subroutine
def _factorise(guide: NDArray, factor: NDArray) -> None:
    """Write the Cholesky factor of ``I + guide^T guide``, its diagonal inverted."""
    size, length = len(factor), guide.shape[1] * LANES
    stride = size * LANES
    for group in range(0, length, _GROUP_LANES):
        for i in range(size):
            mine = load(guide, i * length + group, _GROUP_LANES)
            for j in range(i + 1):
                here = i * stride + j * LANES
                sums = load(factor, here, LANES) if group else zeros(factor, LANES)
                products = mine * load(guide, j * length + group, _GROUP_LANES)
                store(factor, here, folded(sums, products))
    # By columns, whose entries do not wait for each other.
    for j in range(size):
        for i in range(j, size):
            entry = load(factor, i * stride + j * LANES, LANES)
            if i == j:
                entry = entry * (1 + _ROUNDING) + 1
            for k in range(0, j * LANES, LANES):
                entry -= load(factor, i * stride + k, LANES) * load(
                    factor, j * stride + k, LANES
                )
            if i == j:
                store(factor, i * stride + i * LANES, entry)
                for lane in range(LANES):
                    pivot = max(factor[i, i, lane], np.float32(1))
                    factor[i, i, lane] = np.float32(1) / np.sqrt(pivot)
            else:
                entry *= load(factor, j * stride + j * LANES, LANES)
                store(factor, i * stride + j * LANES, entry)


@subroutine
def _substitute(factor: NDArray, values: NDArray) -> None:
    """Overwrite `values` with ``(L L^T)^-1 values``: forwards, then backwards."""
    size, length = len(factor), values.shape[1] * LANES
    for group in range(0, length, _GROUP_LANES):
        for step in range(2 * size):
            forwards = step < size
            i = step if forwards else 2 * size - 1 - step
            rest = load(values, i * length + group, _GROUP_LANES)
            for done in range(step if forwards else step - size):
                k = done if forwards else size - 1 - done
                weight = load(factor, (max(i, k) * size + min(i, k)) * LANES, LANES)
                rest -= load(values, k * length + group, _GROUP_LANES) * weight
            rest *= load(factor, (i * size + i) * LANES, LANES)
            store(values, i * length + group, rest)
