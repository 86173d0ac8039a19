"""Non-negative weights of atoms in all voxels at once, under a penalty on a graph.

It minimises, over w >= 0 with a row per voxel::

    1/2 sum_i ||A w[i] - y[i]||^2 + sum_i costs . w[i]
        + 1/2 sum over the graph's pairs of weights . (g[i] w[i] - g[j] w[j])^2

ADMM keeps two copies of w. One meets the data, by one small matrix for all voxels. The
other meets the rest, by one clipped Gauss-Seidel sweep. Both are done on a few hundred
voxels at a time, so that a step reads the volume only once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._kernels.compiler import compiled_form_of, kernel
from dipy_kronsc._tissue.continuity import Graph
from dipy_kronsc._utils.parallel import blocks, map_items

_RELAXATION = 1.6  # the usual over-relaxation of ADMM
_FAINT = 1e-3  # of the penalty: a component of A with less energy moves nothing
_AT_ONCE = 256  # voxels whose rows stay in the cache between the two halves of a step
_THINNEST_SLAB = 2048  # voxels; less is not worth a task


@dataclass(frozen=True)
class Deconvolution:
    """One instance of that problem.

    Attributes
    ----------
    atoms : ndarray, shape (N, K)
        A.
    signal : ndarray of float32, shape (V, N)
        y times `unit`.
    costs : ndarray, shape (K,)
    """

    atoms: NDArray
    signal: NDArray
    unit: float
    costs: NDArray
    graph: Graph


def admm_steps(problem: Deconvolution, penalty: float) -> Iterator[NDArray]:
    """Yield the weights, (V, K), after each step; it is always the same array.

    `penalty` is ADMM's, and changes only the speed.
    """
    costs, graph = problem.costs, problem.graph
    left, values, right = np.linalg.svd(problem.atoms, full_matrices=False)
    kept = values**2 > _FAINT * penalty
    left, values, right = left[:, kept], values[kept], right[kept]
    # The data's copy is v + (targets - v @ analysis) @ synthesis, for v = w - duals.
    targets = problem.signal @ (left * values / problem.unit).astype(np.float32)
    analysis = np.ascontiguousarray(right.T * values**2, np.float32)
    synthesis = np.ascontiguousarray(right / (values**2 + penalty)[:, None], np.float32)
    weights, duals = (
        np.zeros((len(targets), len(costs)), np.float32) for _ in range(2)
    )
    constants = costs.astype(np.float32), np.float32(penalty)

    def visit(slab: slice) -> None:
        sums = np.empty((2, len(costs)), np.float32)
        for first in range(slab.start, slab.stop, _AT_ONCE):
            rows = slice(first, min(first + _AT_ONCE, slab.stop))
            misfits = targets[rows] - (weights[rows] - duals[rows]) @ analysis
            _sweep(weights, duals, first, misfits @ synthesis, graph, *constants, sums)

    # Slabs that run at the same time are no neighbours, so threads change no result.
    reach = (graph.neighbours.max(axis=1) - np.arange(len(weights))).max()
    slabs = blocks(len(weights), max(int(reach), _THINNEST_SLAB))
    while True:
        for apart in (slabs[0::2], slabs[1::2]):
            map_items(visit, apart)
        yield weights


@kernel
def _sweep(
    weights: NDArray,
    duals: NDArray,
    first: int,
    changes: NDArray,
    graph: Graph,
    costs: NDArray,
    penalty: float,
    sums: NDArray,
) -> None:
    """Finish the step of the voxels from `first` on, whose data asks for `changes`."""
    for index in range(len(changes)):
        voxel = first + index
        _sum_neighbours(weights, graph, voxel, sums[0], sums[1])
        _update(weights[voxel], duals[voxel], changes[index], costs, penalty, sums)


def _sum_neighbours(
    weights: NDArray, graph: Graph, voxel: int, total: NDArray, count: NDArray
) -> None:
    """Write `total` and `count`: the penalty's gradient is ``count * w - total``."""
    neighbours, gain = graph.neighbours[voxel], graph.gains[voxel]
    pairs = graph.weights[graph.kinds[voxel]]
    total[:] = gain * graph.gains[neighbours] @ (pairs * weights[neighbours])
    count[:] = gain**2 * pairs.sum(axis=0)


@compiled_form_of(_sum_neighbours)
def _sum_neighbours_in_loops(
    weights: NDArray, graph: Graph, voxel: int, total: NDArray, count: NDArray
) -> None:
    neighbours, kinds, table = (
        graph.neighbours[voxel],
        graph.kinds[voxel],
        graph.weights,
    )
    gain, gains = graph.gains[voxel], graph.gains
    total[:] = 0
    count[:] = 0
    for k in range(0, len(neighbours), 3):  # three at a time halves the stores
        x, y = weights[neighbours[k]], weights[neighbours[k + 1]]
        z = weights[neighbours[k + 2]]
        a, b, c = table[kinds[k]], table[kinds[k + 1]], table[kinds[k + 2]]
        p, q = gain * gains[neighbours[k]], gain * gains[neighbours[k + 1]]
        r = gain * gains[neighbours[k + 2]]
        for atom in range(len(total)):
            total[atom] += (
                p * a[atom] * x[atom] + q * b[atom] * y[atom] + r * c[atom] * z[atom]
            )
        for atom in range(len(count)):
            count[atom] += gain * gain * (a[atom] + b[atom] + c[atom])


def _update(
    row: NDArray,
    dual: NDArray,
    change: NDArray,
    costs: NDArray,
    penalty: float,
    sums: NDArray,
) -> None:
    """Move one voxel's weights to the minimum with its neighbours held still."""
    wanted = row + dual + np.float32(_RELAXATION) * (change - dual)
    row[:] = np.maximum((penalty * wanted + sums[0] - costs) / (penalty + sums[1]), 0)
    dual[:] = wanted - row


@compiled_form_of(_update)
def _update_in_loops(
    row: NDArray,
    dual: NDArray,
    change: NDArray,
    costs: NDArray,
    penalty: float,
    sums: NDArray,
) -> None:
    total, count, relaxation = sums[0], sums[1], np.float32(_RELAXATION)
    for atom in range(len(row)):
        dual[atom] += row[atom] + relaxation * (change[atom] - dual[atom])
    for atom in range(len(row)):
        total[atom] = (penalty * dual[atom] + total[atom] - costs[atom]) / (
            penalty + count[atom]
        )
    for atom in range(len(row)):
        row[atom] = max(total[atom], np.float32(0))
        dual[atom] -= row[atom]
