"""Non-negative weights of atoms in all voxels at once, under the fibres' continuity.

It minimises, over w >= 0 with a row per voxel::

    1/2 sum_i ||A w[i] - y[i]||^2 + sum_i costs . w[i]
        + 1/2 sum over the graph's pairs of weights . (g[i] w[i] - g[j] w[j])^2

The graph lets a fibre continue along itself, and leaves it free across itself.
For the density w of the fibres along u, it is the squared derivative along u, summed
over the voxels (Reisert and Kiselev, Fiber continuity, 2011). That is averaged over the
eight ways to take one-sided differences, and a difference that leaves the mask is zero.
Multiplied out, it is a weighted sum of ``(w[i] - w[j])^2`` over each voxel's 18 nearest
neighbours. Some weights are negative, but the whole is a sum of squares on any mask.

ADMM keeps two copies of w. One meets the data, by one small matrix for all voxels. The
other meets the rest, by one clipped Gauss-Seidel sweep. Both are done on a few hundred
voxels at a time, so that a step reads the volume only once. Each voxel's problem is
multiplied by its g, so that its neighbours need no factor.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned, padded
from dipy_kronsc._utils.kernels.compiler import tuned_kernel
from dipy_kronsc._utils.kernels.simd import load, prefetch, store, zeros
from dipy_kronsc._utils.parallel import blocks, map_items
from dipy_kronsc.core.rows import bounding_box

N_NEIGHBOURS = 18
RELAXATION = 1.6  # the usual over-relaxation of ADMM
_MIN_ENERGY = 1e-3  # of the penalty: a component of A with less moves nothing
_VECTOR = 16  # atoms that the kernel handles at once
_VOXELS_AT_ONCE = 512  # their rows stay in the cache between the two halves of a step
_THINNEST_SLAB = 2048  # voxels; less is not worth a task
_PREFETCH_AHEAD = 4  # voxels; the sweep would otherwise wait for memory
_NEW_NEIGHBOURS = (3, 7, 9)  # those that no earlier voxel has brought into the cache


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


@dataclass(frozen=True)
class Deconvolution:
    """The data of the objective that `admm_steps` minimises.

    Attributes
    ----------
    atoms : ndarray, shape (N, K)
        A.
    signal : ndarray of float32, shape (V, N)
        y times `unit`.
    unit : float
    costs : ndarray, shape (K,)
        The l1 weight of each atom.
    graph : Graph
        The pairs of voxels, their weights, and the gains g.
    """

    atoms: NDArray
    signal: NDArray
    unit: float
    costs: NDArray
    graph: Graph


def zero_state(problem: Deconvolution) -> NDArray[np.float32]:
    """Return the state of a cold start, (2, V, K)."""
    state = aligned((2, len(problem.signal), len(problem.costs)), np.float32)
    map_items(lambda part: part.fill(0), state)  # the first touch of memory is slow
    return state


def admm_steps(
    problem: Deconvolution,
    penalty: float,
    state: NDArray | None = None,
    relaxation: float = RELAXATION,
) -> Iterator[NDArray]:
    """Take steps of ADMM without end.

    Parameters
    ----------
    problem : Deconvolution
    penalty, relaxation : float
        ADMM's parameters, which change only the speed.
    state : ndarray of float32, shape (2, V, K), optional
        The start: ``g w``, and ``g w`` less the duals. The steps work in it. By
        default it is zero.

    Yields
    ------
    ndarray of float32, shape (V, K)
        ``g w`` after each step; it is always the same array.
    """
    # With A = U S V^T and v = w - duals, the data's copy of w is
    #     v + V (S^2 + penalty)^-1 (S U^T y - S^2 V^T v),
    # which is v + (targets - v @ analysis) @ synthesis for rows.
    U, S, Vt = np.linalg.svd(problem.atoms, full_matrices=False)
    rank = np.sum(_MIN_ENERGY * penalty < S**2)
    U = U[:, :rank]
    S = S[:rank]
    Vt = Vt[:rank]
    graph = problem.graph
    targets = problem.signal @ (U * S / problem.unit).astype(np.float32)
    targets *= graph.gains[:, None]
    analysis = np.ascontiguousarray(Vt.T * S**2, np.float32)
    synthesis = np.ascontiguousarray(Vt / (S**2 + penalty)[:, None], np.float32)

    weights, less_duals = zero_state(problem) if state is None else state
    costs = problem.costs.astype(np.float32)
    sweep = _sweep if len(costs) % _VECTOR == 0 else _plain_sweep
    # Numba finds the type of a plain tuple much sooner than that of a named one.
    arrays: tuple = tuple(graph)
    constants = (arrays, costs, np.float32(penalty), relaxation)

    def step_slab(slab: slice) -> None:
        for first in range(slab.start, slab.stop, _VOXELS_AT_ONCE):
            rows = slice(first, min(first + _VOXELS_AT_ONCE, slab.stop))
            changes = (targets[rows] - less_duals[rows] @ analysis) @ synthesis
            sweep(weights, less_duals, first, changes, *constants)

    # Slabs that run at the same time are no neighbours, so threads change no result.
    reach = (graph.neighbours.max(axis=1) - np.arange(len(weights))).max()
    slabs = blocks(len(weights), max(int(reach), _THINNEST_SLAB))
    while True:
        map_items(step_slab, slabs[0::2])
        map_items(step_slab, slabs[1::2])
        yield weights


def _plain_sweep(
    weights: NDArray,
    less_duals: NDArray,
    first: int,
    changes: NDArray,
    graph: tuple[NDArray, ...],
    costs: NDArray,
    penalty: np.float32,
    relaxation: float,
) -> None:
    """Finish the step of the voxels from `first` on, whose data asks for `changes`.

    Each moves to its minimum with the neighbours held still. With the pairs' weights p,
    its gain g and the relaxed data's copy plus the duals t, that is::

        max(penalty t + g (g sum p_j weights[j] - costs), 0) / (penalty + g^2 sum p_j)
    """
    neighbours, kinds, table, gains = graph
    for voxel, change in enumerate(changes, start=first):
        gain = gains[voxel]
        pairs = table[kinds[voxel]]
        total = np.sum(pairs * weights[neighbours[voxel]], axis=0)
        duals = weights[voxel] - less_duals[voxel]
        target = weights[voxel] + duals + relaxation * (change - duals)
        numerator = np.maximum(penalty * target + gain * (gain * total - costs), 0)
        weights[voxel] = numerator / (penalty + gain**2 * pairs.sum(axis=0))
        less_duals[voxel] = 2 * weights[voxel] - target


@tuned_kernel
def _sweep(
    weights: NDArray,
    less_duals: NDArray,
    first: int,
    changes: NDArray,
    graph: tuple[NDArray, ...],
    costs: NDArray,
    penalty: float,
    relaxation: float,
) -> None:
    """Do what `_plain_sweep` does, for a multiple of `_VECTOR` atoms."""
    neighbours, kinds, table, gains = graph
    width = len(costs)
    for index in range(len(changes)):
        voxel = first + index
        gain = gains[voxel]
        for start in range(0, width, _VECTOR):
            total = count = zeros(weights, _VECTOR)
            for k in range(N_NEIGHBOURS):
                pair = load(table, np.int64(kinds[voxel, k]) * width + start, _VECTOR)
                other = np.int64(neighbours[voxel, k]) * width + start
                total += pair * load(weights, other, _VECTOR)
                count += pair
            place = voxel * width + start
            prefetch(less_duals, place + changes.size)
            for k in _NEW_NEIGHBOURS:
                prefetch(
                    weights, (neighbours[voxel, k] + _PREFETCH_AHEAD) * width + start
                )
            own = load(weights, place, _VECTOR)
            duals = own - load(less_duals, place, _VECTOR)
            change = load(changes, index * width + start, _VECTOR)
            target = own + duals + (change - duals) * relaxation
            pull = total * gain - load(costs, start, _VECTOR)
            numerator = target * penalty + pull * gain
            store(weights, place, numerator / (count * (gain * gain) + penalty))
            store(less_duals, place, target)
        row = weights[voxel]
        for atom in range(width):
            row[atom] = row[atom] if row[atom] > 0 else np.float32(0)
        for start in range(0, width, _VECTOR):  # the duals need the clipped weights
            place = voxel * width + start
            own = load(weights, place, _VECTOR)
            store(less_duals, place, own + own - load(less_duals, place, _VECTOR))
