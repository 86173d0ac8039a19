"""The tuned Haar transform, which reads and writes each row once.

The merges of a cell run on a copy of its rows in the nearest cache, and cells go to
different threads. `plain_analysis` states the same transform in a few lines.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.kernels.arrays import padded
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import PADDING, load, store, zeros
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.spatial.haar_plan import HaarLevel, Plan

_CELLS_PER_TASK = 2048
_VECTOR = 16  # channels at a time
# CSR arrays without a row, which tell `_split_cells` that the coefficients are dense.
_NO_CODE = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)


def plain_analysis(
    mask: NDArray[np.bool_], offset: tuple[int, ...], signal: NDArray
) -> NDArray:
    """Return ``Psi.T @ signal``, (V, K), by merging one pair of cells at a time."""
    voxels = np.argwhere(mask)
    places = voxels - voxels.min(axis=0) + offset
    cells = {tuple(place): row for row, place in enumerate(places)}
    counts = np.ones(len(voxels))
    coef = signal.copy()
    while np.any(list(cells)):
        for axis in range(mask.ndim):
            for odd in [place for place in cells if place[axis] % 2]:
                even = (*odd[:axis], odd[axis] - 1, *odd[axis + 1 :])
                if even not in cells:
                    cells[even] = cells.pop(odd)
                    continue
                # The average goes to the even cell, and the detail to the odd one.
                rows = [cells[even], cells[odd]]
                a, b = np.sqrt(counts[rows] / counts[rows].sum())
                coef[rows] = [[a, b], [b, -a]] @ coef[rows]
                counts[rows] = counts[rows].sum()
        cells = {
            tuple(np.floor_divide(place, 2)): row
            for place, row in cells.items()
            if not np.remainder(place, 2).any()
        }
    return coef


class _Cell(NamedTuple):
    """One thread's scratch.

    Attributes
    ----------
    corners : ndarray, shape (2^d, padded K)
    pairs, weights : ndarray, shape (n, 2)
        The corners of each merge, in order, and their weights.
    holders, counts : ndarray, shape (2^d,)
        Which corner holds each average so far, and how many voxels are below it.
    """

    corners: NDArray
    pairs: NDArray
    weights: NDArray
    holders: NDArray
    counts: NDArray


def analyse(plan: Plan, signal: NDArray) -> NDArray:
    """Return ``Psi.T @ signal``, (V, K)."""
    below = np.ascontiguousarray(signal)
    coef = np.empty_like(below)
    for level in plan.levels:
        averages = np.empty((len(level.rows), coef.shape[1]), coef.dtype)
        _on_cells(_merge_cells, level, averages, below, coef)
        below = averages
    coef[plan.scales.argmax()] = below[0]
    return coef


def synthesise(plan: Plan, coef: NDArray) -> NDArray:
    """Return ``Psi @ coef``, (V, K)."""
    coef = np.ascontiguousarray(coef)
    root = coef[[plan.scales.argmax()]]
    return _descend(plan, root, coef, _NO_CODE, None)


def add_synthesis(
    plan: Plan, code: sparse.csr_array, atoms: NDArray, total: NDArray | None
) -> NDArray:
    """Return ``Psi @ code @ atoms``, (V, K), added to the C-ordered `total` if given.

    ``code @ atoms`` is never stored whole.
    """
    root_row = plan.scales.argmax()
    entries = slice(code.indptr[root_row], code.indptr[root_row + 1])
    root = code.data[None, entries] @ atoms[code.indices[entries]]
    table = padded(atoms, PADDING, atoms.dtype)
    arrays = code.indptr, code.indices, code.data
    return _descend(plan, root.astype(atoms.dtype), table, arrays, total)


def _descend(
    plan: Plan,
    averages: NDArray,
    table: NDArray,
    code: tuple[NDArray, ...],
    total: NDArray | None,
) -> NDArray:
    """Split the overall average, level by level, down to the voxels, (V, K).

    The coefficients are ``code @ table``, or with `_NO_CODE` the `table` itself. The
    result is added to `total` if that is given.
    """
    sizes = [len(plan.scales), *(len(level.rows) for level in plan.levels)]
    for depth, level in reversed(list(enumerate(plan.levels))):
        if depth == 0 and total is not None:
            _on_cells(_split_cells, level, averages, total, True, table, code)
            return total
        below = np.empty((sizes[depth], averages.shape[1]), averages.dtype)
        _on_cells(_split_cells, level, averages, below, False, table, code)
        averages = below
    return averages


def _on_cells(
    function: Callable[..., None], level: HaarLevel, averages: NDArray, *others: object
) -> None:
    """Call one of the two kernels on all cells of `level`, in threads."""
    n_corners = level.rows.shape[1]
    dtype = averages.dtype

    def run(cells: slice) -> None:
        scratch = _Cell(
            padded(np.zeros((n_corners, averages.shape[1])), PADDING, dtype),
            np.empty((n_corners**2, 2), np.int64),
            np.empty((n_corners**2, 2), dtype),
            *np.empty((2, n_corners), np.int64),
        )
        some = HaarLevel(*(part[cells] for part in level))
        function(some, scratch, averages[cells], *others)

    map_blocks(run, len(averages), _CELLS_PER_TASK)


@subroutine
def _copy_row(source: NDArray, row: int, out: NDArray, to: int, add: bool) -> None:
    """Copy or `add` ``source[row]`` to ``out[to]``, in the channels that both have."""
    n_channels = min(source.shape[1], out.shape[1])
    whole = n_channels - n_channels % _VECTOR
    for first in range(0, whole, _VECTOR):
        values = load(source, row * source.shape[1] + first, _VECTOR)
        position = to * out.shape[1] + first
        store(out, position, values + load(out, position, _VECTOR) if add else values)
    for channel in range(whole, n_channels):
        out[to, channel] = source[row, channel] + (out[to, channel] if add else 0)


@subroutine
def _list_merges(counts: NDArray, cell: int, scratch: _Cell, n_merges: int) -> int:
    """List the merges of `cell` in `scratch`, axis by axis; return how many.

    The list, of length `n_merges`, is kept if the cell before had the same counts.
    """
    n_corners = counts.shape[1]
    if cell > 0:
        is_same = True
        for corner in range(n_corners):
            is_same &= counts[cell, corner] == counts[cell - 1, corner]
        if is_same:  # as everywhere but at the edge of the mask
            return n_merges
    _, pairs, weights, holder, count = scratch
    for corner in range(n_corners):
        holder[corner] = corner
        count[corner] = counts[cell, corner]
    n_merges = 0
    axis_bit = 1
    while axis_bit < n_corners:
        for even in range(n_corners):
            odd = even | axis_bit
            if even == odd or count[odd] == 0:
                continue
            both = count[even] + count[odd]
            if count[even] > 0:
                pairs[n_merges, 0] = holder[even]
                pairs[n_merges, 1] = holder[odd]
                weights[n_merges, 0] = np.sqrt(count[even] / both)
                weights[n_merges, 1] = np.sqrt(count[odd] / both)
                count[even] = count[odd] = both
                n_merges += 1
            else:  # a lone corner passes up
                holder[even] = holder[odd]
                count[even] = both
                count[odd] = 0
        axis_bit *= 2
    return n_merges


@subroutine
def _merge(scratch: _Cell, merge: int, n_channels: int) -> None:
    """Turn the two corners of a `merge` into ``a x1 + b x2`` and ``b x1 - a x2``."""
    corners = scratch.corners
    a = scratch.weights[merge, 0]
    b = scratch.weights[merge, 1]
    first = scratch.pairs[merge, 0] * corners.shape[1]
    second = scratch.pairs[merge, 1] * corners.shape[1]
    for channel in range(0, n_channels, _VECTOR):
        x1 = load(corners, first + channel, _VECTOR)
        x2 = load(corners, second + channel, _VECTOR)
        store(corners, first + channel, x1 * a + x2 * b)
        store(corners, second + channel, x1 * b - x2 * a)


@tuned_kernel
def _merge_cells(
    level: HaarLevel, scratch: _Cell, averages: NDArray, below: NDArray, coef: NDArray
) -> None:
    """Turn each cell's members of `below` into its average and its rows of `coef`."""
    rows, members, counts = level
    corners = scratch.corners
    n_merges = np.int64(0)
    for cell in range(len(rows)):
        n_merges = _list_merges(counts, cell, scratch, n_merges)
        for corner in range(len(corners)):
            if counts[cell, corner]:
                _copy_row(
                    below, np.int64(members[cell, corner]), corners, corner, False
                )
        for merge in range(n_merges):
            _merge(scratch, merge, below.shape[1])
        for corner in range(len(corners)):
            if corner == scratch.holders[0]:
                _copy_row(corners, corner, averages, cell, False)
            elif counts[cell, corner]:
                _copy_row(corners, corner, coef, np.int64(rows[cell, corner]), False)


@tuned_kernel
def _split_cells(
    level: HaarLevel,
    scratch: _Cell,
    averages: NDArray,
    below: NDArray,
    add: bool,
    table: NDArray,
    code: tuple[NDArray, NDArray, NDArray],
) -> None:
    """Turn each cell's average and coefficients into its members of `below`.

    The coefficients are as in `_descend`. With `add`, `below` is added to.
    """
    rows, members, counts = level
    corners = scratch.corners
    n_merges = np.int64(0)
    indptr, indices, values = code
    width = corners.shape[1]
    for cell in range(len(rows)):
        n_merges = _list_merges(counts, cell, scratch, n_merges)
        for corner in range(len(corners)):
            row = np.int64(rows[cell, corner])
            if corner == scratch.holders[0]:
                _copy_row(averages, cell, corners, corner, False)
            elif counts[cell, corner] and len(indptr) == 0:
                _copy_row(table, row, corners, corner, False)
            elif counts[cell, corner]:
                start = np.uint64(indptr[row])
                stop = np.uint64(indptr[row + 1])
                for first in range(0, width, PADDING):
                    sums = zeros(corners, PADDING)
                    for entry in range(start, stop):
                        atom = load(table, indices[entry] * width + first, PADDING)
                        sums += atom * values[entry]
                    store(corners, corner * width + first, sums)
        # Each merge is its own inverse, so the way down is the same list, reversed.
        for merge in range(n_merges - 1, -1, -1):
            _merge(scratch, merge, below.shape[1])
        for corner in range(len(corners)):
            if counts[cell, corner]:
                _copy_row(corners, corner, below, np.int64(members[cell, corner]), add)
