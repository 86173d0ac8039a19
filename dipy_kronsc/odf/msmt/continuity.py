"""The penalty under which a fibre continues along itself, and is free across itself.

For the density w of the fibres along u, it is the squared derivative along u, summed
over the voxels (Reisert and Kiselev, Fiber continuity, 2011). That is averaged over the
eight ways to take one-sided differences, and a difference that leaves the mask is zero.
Multiplied out, it is a weighted sum of ``(w[i] - w[j])^2`` over each voxel's 18 nearest
neighbours. Some weights are negative, but the whole is a sum of squares on any mask.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import padded
from dipy_kronsc.core.rows import bounding_box

N_NEIGHBOURS = 18


class Graph(NamedTuple):
    """The weighted neighbours of each voxel.

    Attributes
    ----------
    neighbours : ndarray, shape (V, 18)
        Their rows; the voxel's own where there is none.
    kinds : ndarray, shape (V, 18)
        The row of `weights` for each of those pairs.
    weights : ndarray, shape (n_kinds, n_axes)
    gains : ndarray, shape (V,)
        What each voxel's row is multiplied by before the differences are taken.
    """

    neighbours: NDArray[np.int32]
    kinds: NDArray[np.uint8]
    weights: NDArray[np.float32]
    gains: NDArray[np.float32]


def continuity_graph(mask: NDArray[np.bool_], steps: NDArray, gains: NDArray) -> Graph:
    """Return the graph of ``sum over atoms of ||step . gradient(gains w)||^2``.

    Parameters
    ----------
    mask : ndarray of bool, 2D or 3D
        With V voxels.
    steps : ndarray, shape (n_axes, 3)
        In voxels: each atom's axis, times the root of its strength.
    gains : ndarray, shape (V,)
    """
    # In a flat, padded box of one byte per voxel, each neighbour is a fixed offset.
    box = np.ascontiguousarray(np.pad(bounding_box(np.atleast_3d(mask)), 1))
    strides = np.array(box.strides)
    inside = box.ravel()
    places = np.flatnonzero(box)
    rows = np.cumsum(inside, dtype=np.int32) - 1
    products = steps.T[:, None] * steps.T  # step_i step_j, (3, 3, n_axes)
    weights = [np.zeros(len(steps))]  # the kind 0 is for a missing neighbour
    neighbours = []
    kinds = []

    def join(offset: int, choices: NDArray, options: list[NDArray]) -> None:
        """Join each voxel to that at `offset`, by its choice among the `options`."""
        is_there = inside[places + offset]
        neighbours.append(rows[places + offset * is_there])
        kinds.append(((len(weights) + choices) * is_there).astype(np.uint8))
        weights.extend(options)

    def present(offset: int) -> NDArray:
        """Return 1 for each voxel that has a neighbour at `offset`, and else 0."""
        return inside[places + offset].astype(np.int16)

    # A pair along the axis i weighs step_i^2. At the edge of the mask, the mixed terms
    # of its two ends no longer cancel: each other axis j leaves -2 to 2 of them.
    for i, sign in itertools.product(range(3), (-1, 1)):
        offset = sign * strides[i]
        others = [j for j in range(3) if j != i]
        first, second = (
            present(side)
            - present(-side)
            - present(offset + side)
            + present(offset - side)
            for side in strides[others]
        )
        mixed = sign * products[i, others] / 4
        options = [
            products[i, i] + counts @ mixed
            for counts in itertools.product(range(-2, 3), repeat=2)
        ]
        join(offset, 5 * (first + 2) + second + 2, options)

    # A diagonal pair weighs step_i step_j / 4 for each corner that lies between them.
    for i, j in itertools.combinations(range(3), 2):
        for sign_i, sign_j in itertools.product((-1, 1), repeat=2):
            along_i = sign_i * strides[i]
            along_j = sign_j * strides[j]
            options = [n * sign_i * sign_j * products[i, j] / 4 for n in range(3)]
            join(along_i + along_j, present(along_i) + present(along_j), options)
    return Graph(
        np.stack(neighbours, axis=1),
        np.stack(kinds, axis=1),
        padded(np.array(weights), 1, np.float32),  # only to start on a cache line
        gains.astype(np.float32),
    )
