"""Restoring the texture and small lesions that filtering took from a shell's mean.

That mean sets the diffusivity, and is G times less noisy than a sample. So even a
little smoothing can leave it worse than it was measured.
"""

import operator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.samples.coarse_grid import CoarseGrid
from dipy_kronsc._estimate.samples.rows import BLOCK, some_rows
from dipy_kronsc._utils.parallel import map_blocks, map_items

# Of a squared normal deviate: its median, and the exponential of its mean logarithm.
_MEDIAN_SQUARE, _GEOMETRIC_SQUARE = 0.455, 0.281
_FAINTEST = 1e-3  # keeps a logarithm finite, and a quotient


def restore_means_in_place(
    denoised: NDArray,
    measured: NDArray,
    members: NDArray[np.bool_],
    sigma: NDArray,
    grid: CoarseGrid,
) -> None:
    """Move each shell's mean in `denoised`, (V, G), towards the `measured` one.

    `members`, (n_shells, G), are the shells, and `sigma`, (V,), is the noise.
    """
    basis = (members / np.sqrt(members.sum(axis=1, keepdims=True))).astype(np.float32)
    means, lost = np.empty((2, len(basis), len(denoised)), np.float32)

    def project(block: slice) -> None:
        means[:, block] = basis @ measured[block].T / sigma[block]
        lost[:, block] = means[:, block] - basis @ denoised[block].T / sigma[block]

    def add(block: slice) -> None:
        denoised[block] += (lost[:, block] * sigma[block]).T @ basis

    map_blocks(project, len(denoised), BLOCK)
    for mean, part in zip(means, lost, strict=True):
        in_texture = partial(_share_in_texture, mean, part, grid)
        in_spots = partial(_share_in_spots, part, grid)
        part *= np.maximum(*map_items(operator.call, (in_texture, in_spots))).clip(0)
    map_blocks(add, len(denoised), BLOCK)


def _share_in_texture(mean: NDArray, lost: NDArray, grid: CoarseGrid) -> NDArray:
    """Return the share of `lost` that is signal; both are (V,), over their noise.

    Where the mean has the variance t from voxel to voxel, a Wiener filter leaves 1 / t
    of the noise in the residual. What is there beyond that is signal.
    """
    counts = grid.repeat(grid.counts)
    detail = np.square(mean - grid.repeat(grid.mean(mean)))
    detail *= counts / np.maximum(counts - 1, 1)
    # A geometric mean, since an edge is no texture.
    texture = np.exp(grid.local_mean(np.log(detail + _FAINTEST))) / _GEOMETRIC_SQUARE
    expected = TUNING.chance / np.maximum(texture / TUNING.chance**1.5, 1) ** 2
    return 1 - expected / (grid.local_mean(np.square(lost)) + _FAINTEST)


def _share_in_spots(lost: NDArray, grid: CoarseGrid) -> NDArray:
    """Return the same for any cube of 2 x 2 x 2 voxels that has lost too much."""
    places = tuple(grid.voxels + 1)
    sums = np.zeros(grid.voxels.max(axis=1) + 3, np.float32)
    sums[places] = lost
    energies = np.square(_in_cubes(np.add, sums))
    n_voxels = 2 ** np.count_nonzero(grid.voxels.any(axis=1))
    # Noise that neighbours share does not average out.
    typical = np.median(energies[tuple(some_rows(grid.voxels.T).T)]) / _MEDIAN_SQUARE
    least = TUNING.spot_deviations**2 * max(n_voxels, typical)
    strongest = _in_cubes(np.maximum, energies)[tuple(grid.voxels)]
    return 1 - np.square(least / (strongest + _FAINTEST))


def _in_cubes(combine: np.ufunc, values: NDArray) -> NDArray:
    """Combine each value with the next along every axis, which gets one shorter."""
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        values = np.moveaxis(combine(lines[:-1], lines[1:]), 0, axis)
    return values
