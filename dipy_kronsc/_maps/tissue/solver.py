"""Non-negative weights of atoms in all voxels at once, under a penalty on a graph.

It minimises, over w >= 0 with a row per voxel::

    1/2 sum_i ||A w[i] - y[i]||^2 + sum_i costs . w[i]
        + 1/2 sum over the graph's pairs of weights . (g[i] w[i] - g[j] w[j])^2

ADMM keeps two copies of w. One meets the data, by one small matrix for all voxels. The
other meets the rest, by one clipped Gauss-Seidel sweep. Both are done on a few hundred
voxels at a time, so that a step reads the volume only once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._maps.tissue.continuity import Graph
from dipy_kronsc._utils.kernels.compiler import KernelError, subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, store, zeros
from dipy_kronsc._utils.parallel import blocks, map_items

_RELAXATION = 1.6  # the usual over-relaxation of ADMM
_FAINT = 1e-3  # of the penalty: a component of A with less energy moves nothing
_VECTOR = 32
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


def admm_steps(
    problem: Deconvolution, penalty: float, state: Sequence[NDArray] | None = None
) -> Iterator[NDArray]:
    """Yield the weights, (V, K), after each step; it is always the same array.

    `penalty` is ADMM's, and changes only the speed. It works in the weights and the
    duals of `state`, both (V, K), or else starts from zero.
    """
    costs, graph = problem.costs, problem.graph
    left, values, right = np.linalg.svd(problem.atoms, full_matrices=False)
    kept = values**2 > _FAINT * penalty
    left, values, right = left[:, kept], values[kept], right[kept]
    # The data's copy is v + (targets - v @ analysis) @ synthesis, for v = w - duals.
    targets = problem.signal @ (left * values / problem.unit).astype(np.float32)
    analysis = np.ascontiguousarray(right.T * values**2, np.float32)
    synthesis = np.ascontiguousarray(right / (values**2 + penalty)[:, None], np.float32)
    shape = len(targets), len(costs)
    weights, duals = np.zeros((2, *shape), np.float32) if state is None else state
    constants = costs.astype(np.float32), np.float32(penalty)

    def visit(slab: slice) -> None:
        sums = np.empty((2, len(costs)), np.float32)
        for first in range(slab.start, slab.stop, _AT_ONCE):
            rows = slice(first, min(first + _AT_ONCE, slab.stop))
            misfits = targets[rows] - (weights[rows] - duals[rows]) @ analysis
            arguments = weights, duals, first, misfits @ synthesis, graph, *constants
            try:
                _sweep(*arguments, sums)
            except KernelError:
                _plain_sweep(*arguments)

    # Slabs that run at the same time are no neighbours, so threads change no result.
    reach = (graph.neighbours.max(axis=1) - np.arange(len(weights))).max()
    slabs = blocks(len(weights), max(int(reach), _THINNEST_SLAB))
    while True:
        for apart in (slabs[0::2], slabs[1::2]):
            map_items(visit, apart)
        yield weights


def _plain_sweep(
    weights: NDArray,
    duals: NDArray,
    first: int,
    changes: NDArray,
    graph: Graph,
    costs: NDArray,
    penalty: np.float32,
) -> None:
    """Finish the step of the voxels from `first` on, whose data asks for `changes`.

    Each moves to its minimum with the neighbours held still.
    """
    for voxel, change in enumerate(changes, start=first):
        neighbours, gain = graph.neighbours[voxel], graph.gains[voxel]
        pairs = graph.weights[graph.kinds[voxel]]
        # The gradient of the graph's penalty is count * w - total.
        total = gain * graph.gains[neighbours] @ (pairs * weights[neighbours])
        count = gain**2 * pairs.sum(axis=0)
        wanted = weights[voxel] + duals[voxel] + _RELAXATION * (change - duals[voxel])
        pushed = np.maximum(penalty * wanted + total - costs, 0)
        weights[voxel] = pushed / (penalty + count)
        duals[voxel] = wanted - weights[voxel]


@tuned_kernel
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
    """Do what `_plain_sweep` does; `sums`, (2, K), is scratch."""
    total, count, relaxation = sums[0], sums[1], np.float32(_RELAXATION)
    for index in range(len(changes)):
        voxel = first + index
        _sum_neighbours(weights, graph, voxel, total, count)
        row, dual, change = weights[voxel], duals[voxel], changes[index]
        for atom in range(len(row)):
            dual[atom] += row[atom] + relaxation * (change[atom] - dual[atom])
        for atom in range(len(row)):
            pushed = penalty * dual[atom] + total[atom] - costs[atom]
            total[atom] = pushed / (penalty + count[atom])
        for atom in range(len(row)):
            row[atom] = total[atom] if total[atom] > 0 else np.float32(0)
            dual[atom] -= row[atom]


@subroutine
def _sum_neighbours(
    weights: NDArray, graph: Graph, voxel: int, total: NDArray, count: NDArray
) -> None:
    neighbours, kinds, gains = graph.neighbours[voxel], graph.kinds[voxel], graph.gains
    width, gain = len(total), gains[voxel]
    whole = width - width % _VECTOR
    for first in range(0, whole, _VECTOR):
        sums = counts = zeros(weights, _VECTOR)
        for k in range(len(neighbours)):
            other = neighbours[k]
            pair = load(graph.weights, np.int64(kinds[k]) * width + first, _VECTOR)
            values = load(weights, np.int64(other) * width + first, _VECTOR)
            sums += pair * (values * gains[other])
            counts += pair
        store(total, first, sums * gain)
        store(count, first, counts * (gain * gain))
    for atom in range(whole, width):
        total[atom] = count[atom] = 0
        for k in range(len(neighbours)):
            pair_weight, other = gain * graph.weights[kinds[k], atom], neighbours[k]
            total[atom] += pair_weight * gains[other] * weights[other, atom]
            count[atom] += pair_weight * gain
