"""Non-negative weights of atoms in all voxels at once, under a penalty on a graph.

It minimises, over w >= 0 with a row per voxel::

    1/2 sum_i ||A w[i] - y[i]||^2 + sum_i costs . w[i]
        + 1/2 sum over the graph's pairs of weights . (g[i] w[i] - g[j] w[j])^2

ADMM keeps two copies of w. One meets the data, by one small matrix for all voxels. The
other meets the rest, by one clipped Gauss-Seidel sweep. Both are done on a few hundred
voxels at a time, so that a step reads the volume only once. Each voxel's problem is
multiplied by its g, so that its neighbours need no factor.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned
from dipy_kronsc._utils.kernels.compiler import tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, prefetch, store, zeros
from dipy_kronsc._utils.parallel import blocks, map_items
from dipy_kronsc.odf.msmt.continuity import N_NEIGHBOURS, Graph

RELAXATION = 1.6  # the usual over-relaxation of ADMM
_FAINT = 1e-3  # of the penalty: a component of A with less energy moves nothing
_VECTOR = 16
_AT_ONCE = 256  # voxels whose rows stay in the cache between the two halves of a step
_THINNEST_SLAB = 2048  # voxels; less is not worth a task
# The sweep waits for memory. So it asks this many voxels ahead for those neighbours
# that no earlier voxel has brought near.
_AHEAD, _NEW_NEIGHBOURS = 4, (3, 7, 9)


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


def zero_state(problem: Deconvolution) -> NDArray[np.float32]:
    """Return the state of a cold start, (2, V, K)."""
    state = aligned((2, len(problem.signal), len(problem.costs)), np.float32)
    map_items(lambda part: part.fill(0), state)
    return state


def admm_steps(
    problem: Deconvolution,
    penalty: float,
    state: NDArray | None = None,
    relaxation: float = RELAXATION,
) -> Iterator[NDArray]:
    """Yield ``g w``, (V, K), after each step; it is always the same array.

    `penalty` and `relaxation` are ADMM's, and change only the speed. It works in the
    two arrays of `state`, ``g w`` and that less the duals, or else starts from zero.
    """
    costs, graph = problem.costs, problem.graph
    left, values, right = np.linalg.svd(problem.atoms, full_matrices=False)
    kept = values**2 > _FAINT * penalty
    left, values, right = left[:, kept], values[kept], right[kept]
    # The data's copy is v + (targets - v @ analysis) @ synthesis, for v = w - duals.
    targets = problem.signal @ (left * values / problem.unit).astype(np.float32)
    targets *= graph.gains[:, None]
    analysis = np.ascontiguousarray(right.T * values**2, np.float32)
    synthesis = np.ascontiguousarray(right / (values**2 + penalty)[:, None], np.float32)
    weights, lagging = zero_state(problem) if state is None else state
    # Numba finds the type of a plain tuple much sooner.
    constants = tuple(graph), costs.astype("f4"), np.float32(penalty), relaxation
    sweep = _plain_sweep if len(costs) % _VECTOR else _sweep

    def visit(slab: slice) -> None:
        for first in range(slab.start, slab.stop, _AT_ONCE):
            rows = slice(first, min(first + _AT_ONCE, slab.stop))
            changes = (targets[rows] - lagging[rows] @ analysis) @ synthesis
            sweep(weights, lagging, first, changes, *constants)

    # Slabs that run at the same time are no neighbours, so threads change no result.
    reach = (graph.neighbours.max(axis=1) - np.arange(len(weights))).max()
    slabs = blocks(len(weights), max(int(reach), _THINNEST_SLAB))
    while True:
        for apart in (slabs[0::2], slabs[1::2]):
            map_items(visit, apart)
        yield weights


def _plain_sweep(
    weights: NDArray,
    lagging: NDArray,
    first: int,
    changes: NDArray,
    graph: tuple[NDArray, ...],
    costs: NDArray,
    penalty: np.float32,
    relaxation: float,
) -> None:
    """Finish the step of the voxels from `first` on, whose data asks for `changes`.

    Each moves to its minimum with the neighbours held still.
    """
    neighbours, kinds, table, gains = graph
    for voxel, change in enumerate(changes, start=first):
        gain, pairs = gains[voxel], table[kinds[voxel]]
        total = np.sum(pairs * weights[neighbours[voxel]], axis=0)
        duals = weights[voxel] - lagging[voxel]
        wanted = weights[voxel] + duals + relaxation * (change - duals)
        pushed = np.maximum(penalty * wanted + gain * (gain * total - costs), 0)
        weights[voxel] = pushed / (penalty + gain**2 * pairs.sum(axis=0))
        lagging[voxel] = 2 * weights[voxel] - wanted


@tuned_kernel
def _sweep(
    weights: NDArray,
    lagging: NDArray,
    first: int,
    changes: NDArray,
    graph: tuple[NDArray, ...],
    costs: NDArray,
    penalty: float,
    relaxation: float,
) -> None:
    """Do what `_plain_sweep` does, for a multiple of `_VECTOR` atoms."""
    (neighbours, kinds, table, gains), width = graph, len(costs)
    for index in range(len(changes)):
        voxel, gain = first + index, gains[first + index]
        for start in range(0, width, _VECTOR):
            total = count = zeros(weights, _VECTOR)
            for k in range(N_NEIGHBOURS):
                pair = load(table, np.int64(kinds[voxel, k]) * width + start, _VECTOR)
                other = np.int64(neighbours[voxel, k]) * width + start
                total += pair * load(weights, other, _VECTOR)
                count += pair
            place = voxel * width + start
            prefetch(lagging, place + changes.size)
            for k in _NEW_NEIGHBOURS:
                prefetch(weights, (neighbours[voxel, k] + _AHEAD) * width + start)
            own = load(weights, place, _VECTOR)
            duals = own - load(lagging, place, _VECTOR)
            change = load(changes, index * width + start, _VECTOR)
            wanted = own + duals + (change - duals) * relaxation
            pull = total * gain - load(costs, start, _VECTOR)
            pushed = wanted * penalty + pull * gain
            store(weights, place, pushed / (count * (gain * gain) + penalty))
            store(lagging, place, wanted)
        row, lag = weights[voxel], lagging[voxel]
        for atom in range(width):
            row[atom] = row[atom] if row[atom] > 0 else np.float32(0)
        for atom in range(width):
            lag[atom] = row[atom] + row[atom] - lag[atom]
