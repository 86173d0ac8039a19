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
    """Return the graph of ``sum (step . gradient (gains w))^2`` on a 2D or 3D `mask`.

    `steps`, (n_axes, 3), are in voxels: each axis, times the root of its strength.
    """
    box = np.pad(bounding_box(mask.reshape((*mask.shape, 1)[:3])), 1)
    box = np.ascontiguousarray(box)
    inside, places = box.ravel(), np.flatnonzero(box)
    rows = np.cumsum(inside, dtype=np.int32) - 1
    strides, products = np.array(box.strides), steps.T[:, None] * steps.T
    weights, neighbours, kinds = [np.zeros(len(steps))], [], []

    def add(offset: int, choices: NDArray, options: list[NDArray]) -> None:
        """Join each voxel to that at `offset`, by one of the `options` of weights."""
        is_there = inside[places + offset]
        neighbours.append(rows[places + offset * is_there])
        kinds.append(((len(weights) + choices) * is_there).astype(np.uint8))
        weights.extend(options)

    def present(offset: int) -> NDArray:
        return inside[places + offset].astype(np.int16)

    for axis, sign in itertools.product(range(3), (-1, 1)):
        # At the edge of the mask, the mixed terms of the two ends no longer cancel.
        offset, others = sign * strides[axis], [j for j in range(3) if j != axis]
        first, second = (
            present(side)
            - present(-side)
            - present(offset + side)
            + present(offset - side)
            for side in strides[others]
        )
        mixed = sign * products[axis, others] / 4
        options = [
            products[axis, axis] + counts @ mixed
            for counts in np.indices((5, 5)).reshape(2, -1).T - 2
        ]
        add(offset, 5 * (first + 2) + second + 2, options)
    for i, j in itertools.combinations(range(3), 2):
        for one, other in itertools.product((-1, 1), repeat=2):
            # A diagonal pair is joined through each corner that lies between them.
            along_i, along_j = one * strides[i], other * strides[j]
            options = [n * one * other * products[i, j] / 4 for n in range(3)]
            add(along_i + along_j, present(along_i) + present(along_j), options)
    return Graph(
        np.stack(neighbours, axis=1),
        np.stack(kinds, axis=1),
        padded(np.array(weights), 1, np.float32),  # only to start on a cache line
        gains.astype(np.float32),
    )
