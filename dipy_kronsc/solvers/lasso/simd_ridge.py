"""The tuned ridge fit on short supports; `active_set.ridge_rows` is the plain one.

The systems are too small for BLAS, so several go side by side on the last axis, and
every step of their factorisation is one vector operation.
"""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import dot, load, store, zeros

_VECTOR = 8  # systems side by side
_LARGEST = 48  # a longer support is declined, so that the systems stay in the cache
# The share of an atom's energy that must lie outside the atoms before it.
_NEARLY_DEPENDENT = 1e-6


def make_systems() -> NDArray:
    """Return one thread's scratch: the matrices, and a last row for their targets."""
    return aligned((_LARGEST + 1, _LARGEST + 1, _VECTOR), np.float64)


@tuned_kernel
def short_ridges(
    targets: NDArray,
    atoms: NDArray,
    gram: NDArray,
    indptr: NDArray,
    indices: NDArray,
    weights: NDArray,
    out: NDArray,
    systems: NDArray,
    target: NDArray,
) -> bool:
    """Solve ``(Gram + diag(weights)) x = Gamma^T target`` on each row's support.

    Parameters
    ----------
    targets : ndarray, shape (n, G)
    atoms : ndarray, shape (N_angular, padded G)
        Gamma^T, with rows padded to a multiple of `simd.DOUBLES`.
    gram : ndarray, shape (N_angular, N_angular)
    indptr, indices, weights : ndarray
        The supports as a CSR matrix, with the ridge weight of each entry.
    out : ndarray, like `weights`
        Gets x. A row that is too long or nearly dependent is declined, and gets NaN.
    systems : ndarray
        From `make_systems`.
    target : ndarray, shape (padded G,)
        Scratch that starts as zeros.

    Returns
    -------
    bool
        Whether no row was declined.
    """
    is_complete = True
    for first in range(0, len(targets), _VECTOR):
        n_slots = min(_VECTOR, len(targets) - first)
        size = 0
        for row in range(first, first + n_slots):
            count = indptr[row + 1] - indptr[row]
            if count <= _LARGEST:
                size = max(size, count)

        _clear(systems, size)
        for slot in range(n_slots):
            start = indptr[first + slot]
            stop = indptr[first + slot + 1]
            if not 0 < stop - start <= size:
                continue
            for sample in range(targets.shape[1]):
                target[sample] = targets[first + slot, sample]
            support = indices[start:stop]
            ridge = weights[start:stop]
            for i in range(len(support)):
                overlaps = gram[np.uint32(support[i])]
                for j in range(i + 1):
                    systems[i, j, slot] = overlaps[np.uint32(support[j])]
                systems[i, i, slot] += ridge[i]
                systems[size, i, slot] = dot(atoms, support[i], target)

        _solve(systems, size)

        for slot in range(n_slots):
            start = indptr[first + slot]
            count = indptr[first + slot + 1] - start
            is_solved = count <= size
            for i in range(min(count, size)):
                atom = np.uint32(indices[start + i])
                least_pivot = _NEARLY_DEPENDENT * gram[atom, atom]
                is_solved &= least_pivot < systems[i, i, slot] < np.inf
            for i in range(count):
                out[start + i] = systems[size, i, slot] if is_solved else np.nan
            is_complete &= is_solved
    return is_complete


@subroutine
def _place(i: int, j: int) -> int:
    """Return the flat position of entry (i, j) of the first system."""
    return (i * (_LARGEST + 1) + j) * _VECTOR


@subroutine
def _clear(systems: NDArray, size: int) -> None:
    """Make each system the identity, so that a shorter support ends in zeros."""
    nothing = zeros(systems, _VECTOR)
    for i in range(size + 1):
        for j in range(i):
            store(systems, _place(i, j), nothing)
        store(systems, _place(i, i), nothing + 1)


@subroutine
def _solve(systems: NDArray, size: int) -> None:
    """Overwrite the right-hand sides, in row `size`, with the solutions.

    Of ``L D L^T``, D ends on the diagonal, L below it, and ``D L^T`` above it.
    """
    for j in range(size):
        inverse = zeros(systems, _VECTOR)
        for i in range(j, size + 1):
            entry = load(systems, _place(i, j), _VECTOR)
            for k in range(j):
                above = load(systems, _place(k, j), _VECTOR)
                entry -= load(systems, _place(i, k), _VECTOR) * above
            store(systems, _place(j, i), entry)
            if i == j:
                inverse = 1 / entry
            else:
                store(systems, _place(i, j), entry * inverse)
    for j in range(size - 1, -1, -1):
        value = load(systems, _place(size, j), _VECTOR)
        for i in range(size - 1, j, -1):
            later = load(systems, _place(size, i), _VECTOR)
            value -= load(systems, _place(i, j), _VECTOR) * later
        store(systems, _place(size, j), value)
