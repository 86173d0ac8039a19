"""The tuned ridge fit on short supports; `active_set.ridge_rows` is the plain one.

The systems are too small for BLAS, so several go side by side on the last axis, and
every step of their factorisation is one vector operation.
"""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import dot, load, store, zeros

_VECTOR, _LARGEST = 8, 48
# The share of an atom's energy that must lie outside the atoms before it.
_NEARLY_DEPENDENT = 1e-6


def make_systems() -> NDArray:
    """Return one thread's scratch."""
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
    """Write each row's ridge fit to `out`; return whether none is NaN, for declined.

    The rows of `atoms`, Gamma^T, are padded to a multiple of `simd.DOUBLES`. `target`
    is scratch of that length, and starts as zeros.
    """
    complete = True
    for first in range(0, len(targets), _VECTOR):
        n_slots, size = min(_VECTOR, len(targets) - first), 0
        for row in range(first, first + n_slots):
            count = indptr[row + 1] - indptr[row]
            size = max(size, count * (count <= _LARGEST))
        _clear(systems, size)
        for slot in range(n_slots):
            start, stop = indptr[first + slot], indptr[first + slot + 1]
            if not 0 < stop - start <= size:
                continue
            for sample in range(targets.shape[1]):
                target[sample] = targets[first + slot, sample]
            support, ridge = indices[start:stop], weights[start:stop]
            for i in range(len(support)):
                overlaps = gram[np.uint32(support[i])]
                for j in range(i + 1):
                    systems[i, j, slot] = overlaps[np.uint32(support[j])]
                systems[i, i, slot] += ridge[i]
                systems[size, i, slot] = dot(atoms, support[i], target)
        _solve(systems, size)
        for slot in range(n_slots):
            start, stop = indptr[first + slot], indptr[first + slot + 1]
            solved = stop - start <= size
            for i in range((stop - start) * solved):
                atom = np.uint32(indices[start + i])
                least = _NEARLY_DEPENDENT * gram[atom, atom]
                solved &= least < systems[i, i, slot] < np.inf
            for i in range(stop - start):
                out[start + i] = systems[size, i, slot] if solved else np.nan
            complete &= solved
    return complete


@subroutine
def _place(i: int, j: int) -> int:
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
