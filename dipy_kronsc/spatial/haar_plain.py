"""One level of the Haar transform in NumPy: the plain reference of `_haar_kernel`."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.spatial.haar_plan import HaarLevel

# In some cells, (n,), the two corners that merge, (n,) each, and their weights, (n, 1).
_Merge = tuple[NDArray, NDArray, NDArray, NDArray, NDArray]


def plain_merge(
    level: HaarLevel, averages: NDArray, below: NDArray, coef: NDArray
) -> None:
    """Turn each cell's members of `below` into its average and its rows of `coef`."""
    merges, is_average = _list_merges(level.counts)
    corners = below[level.members]
    _rotate(corners, merges)
    averages[:] = corners[is_average]
    is_detail = (level.counts > 0) & ~is_average
    coef[level.rows[is_detail]] = corners[is_detail]


def plain_split(
    level: HaarLevel, averages: NDArray, below: NDArray, add: bool, coef: NDArray
) -> None:
    """Undo `plain_merge`, and write the result to `below`, or `add` it."""
    merges, is_average = _list_merges(level.counts)
    corners = coef[level.rows]
    corners[is_average] = averages
    _rotate(corners, merges[::-1])  # each merge is its own inverse
    rows, values = level.members[level.counts > 0], corners[level.counts > 0]
    below[rows] = below[rows] + values if add else values


def _list_merges(counts: NDArray) -> tuple[list[_Merge], NDArray[np.bool_]]:
    """Return the merges, axis by axis, and the corner at which each average ends."""
    corners, counts, merges = np.arange(counts.shape[1]), counts.copy(), []
    holders = np.tile(corners, (len(counts), 1))
    for axis in range(len(corners).bit_length() - 1):
        for even in corners[corners >> axis & 1 == 0]:
            odd = even | 1 << axis
            n_even, n_odd = counts[:, [even, odd]].T
            both, merging = n_even + n_odd, (n_even > 0) & (n_odd > 0)
            cells = np.flatnonzero(merging)
            a, b = (np.sqrt(n[cells] / both[cells])[:, None] for n in (n_even, n_odd))
            merges.append((cells, holders[cells, even], holders[cells, odd], a, b))
            holders[n_even == 0, even] = holders[n_even == 0, odd]
            counts[:, even], counts[:, odd] = both, both * merging
    return merges, holders[:, :1] == corners


def _rotate(corners: NDArray, merges: list[_Merge]) -> None:
    """Apply the `merges` to `corners`, (n_cells, 2^d, K), in place."""
    for cells, first, second, a, b in merges:
        x1, x2 = corners[cells, first], corners[cells, second]
        corners[cells, first], corners[cells, second] = a * x1 + b * x2, b * x1 - a * x2
