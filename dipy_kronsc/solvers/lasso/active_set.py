"""The plain kernels that solve one small problem per spatial atom.

The lasso solver keeps a support on which the optimality conditions hold
exactly, with a Cholesky factor of its Gram matrix. It lets the worst violator
in along the direction that preserves those conditions, dropping each atom
whose coefficient reaches zero on the way. That direction exists even when the
newcomer depends linearly on the support, so coherent and repeated atoms need
no special case.

Codes are the (indptr, indices, values) of a CSR matrix with a row per target.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import compiled_form_of, inlined, kernel

_SIGN_BIT_OFF = 0x7FFFFFFFFFFFFFFF
INDEX_MASK = 0xFFFFF  # `largest_entry` packs an atom's index into these bits
# An atom with less than this share of its energy outside the support is in it.
DEPENDENT = 1e-11


def largest_entry(values: NDArray) -> int:
    """Return where a float64 vector is largest in size; compiled, to 9 digits."""
    return int(abs(values).argmax())


@compiled_form_of(largest_entry)
def _largest_entry(values: NDArray) -> int:
    # Integer maxima vectorise; a floating-point argmax does not.
    bits = values.view(np.int64)
    best = 0
    for index in range(len(bits)):
        size = bits[index] & (_SIGN_BIT_OFF ^ INDEX_MASK)
        best = max(best, size | (INDEX_MASK - index))
    return INDEX_MASK - (best & INDEX_MASK)


@inlined
def solve_lower(factor: NDArray, vector: NDArray, size: int) -> None:
    """Overwrite `vector` with ``L^-1 vector``."""
    for row in range(size):
        total = vector[row]
        for column in range(row):
            total -= factor[row, column] * vector[column]
        vector[row] = total / factor[row, row]


@inlined
def _solve_upper(factor: NDArray, vector: NDArray, size: int) -> None:
    """Overwrite `vector` with ``L^-T vector``."""
    for row in range(size - 1, -1, -1):
        solved = vector[row] / factor[row, row]
        vector[row] = solved
        for column in range(row):
            vector[column] -= factor[row, column] * solved


@inlined
def solve_factored(factor: NDArray, vector: NDArray, size: int) -> None:
    """Overwrite `vector` with ``(L L^T)^-1 vector``."""
    solve_lower(factor, vector, size)
    _solve_upper(factor, vector, size)


@inlined
def stage_atom(
    factor: NDArray, gram: NDArray, support: NDArray, size: int, atom: int
) -> float:
    """Write the factor's next row; return the atom's energy outside the support."""
    outside = gram[atom, atom]
    for row in range(size):
        total = gram[atom, support[row]]
        for column in range(row):
            total -= factor[row, column] * factor[size, column]
        factor[size, row] = total / factor[row, row]
        outside -= factor[size, row] ** 2
    factor[size, size] = np.sqrt(max(outside, 0.0))
    return outside


def subtract_atoms(
    start: NDArray, rows: NDArray, support: NDArray, x: NDArray, size: Any, out: NDArray
) -> None:
    """Set `out` to `start` less the first `size` atoms of the support, times `x`."""
    out[:] = start - x[:size] @ rows[support[:size]]


@compiled_form_of(subtract_atoms)
def _subtract_atoms(
    start: NDArray, rows: NDArray, support: NDArray, x: NDArray, size: int, out: NDArray
) -> None:
    for index in range(len(out)):
        out[index] = start[index]
    for slot in range(size):
        atom, weight = support[slot], x[slot]
        for index in range(len(out)):
            out[index] -= weight * rows[atom, index]


@inlined
def _drop(
    factor: NDArray, support: NDArray, x: NDArray, signs: NDArray, size: int, slot: int
) -> None:
    """Remove one slot, and make the factor triangular again by rotations."""
    for row in range(slot, size - 1):
        support[row], x[row], signs[row] = support[row + 1], x[row + 1], signs[row + 1]
        for column in range(row + 2):
            factor[row, column] = factor[row + 1, column]
    for pivot in range(slot, size - 1):
        a, b = factor[pivot, pivot], factor[pivot, pivot + 1]
        length = np.sqrt(a * a + b * b)
        a, b = a / length, b / length
        for row in range(pivot, size - 1):
            left, right = factor[row, pivot], factor[row, pivot + 1]
            factor[row, pivot] = a * left + b * right
            factor[row, pivot + 1] = a * right - b * left


@inlined
def _settle(
    factor: NDArray,
    gram: NDArray,
    correlation: NDArray,
    lam: float,
    support: NDArray,
    x: NDArray,
    signs: NDArray,
    size: int,
) -> int:
    """Solve afresh on the support, dropping wrong signs; return the new size."""
    kept = np.int64(0)
    for slot in range(size):
        atom = np.int64(support[slot])
        if stage_atom(factor, gram, support, kept, atom) > DEPENDENT * gram[atom, atom]:
            support[kept], signs[kept] = atom, signs[slot]
            kept += 1
    while True:
        for slot in range(kept):
            x[slot] = correlation[support[slot]] - lam * signs[slot]
        solve_factored(factor, x, kept)
        worst, lowest = np.int64(-1), 0.0
        for slot in range(kept):
            if x[slot] * signs[slot] <= lowest:
                worst, lowest = np.int64(slot), x[slot] * signs[slot]
        if worst < 0:
            return int(kept)
        _drop(factor, support, x, signs, kept, worst)
        kept -= 1


@inlined
def _admit(
    factor: NDArray,
    gram: NDArray,
    support: NDArray,
    x: NDArray,
    signs: NDArray,
    direction: NDArray,
    size: int,
    atom: int,
    excess: float,
) -> int:
    """Grow `atom` until its signed `excess` over lam is gone; return the new size."""
    sign, violation, grown = np.copysign(1.0, excess), abs(excess), 0.0
    while True:
        outside = stage_atom(factor, gram, support, size, atom)
        independent = outside > DEPENDENT * gram[atom, atom] and size < len(x) - 1
        step = violation / outside if independent else np.inf
        for slot in range(size):
            direction[slot] = sign * factor[size, slot]
        _solve_upper(factor, direction, size)
        blocking = np.int64(-1)
        for slot in range(size):
            if direction[slot] * signs[slot] > 0 and x[slot] / direction[slot] < step:
                blocking, step = np.int64(slot), x[slot] / direction[slot]
        if blocking < 0 and not independent:
            return size  # rounding has hidden the way on; the duality gap will tell
        for slot in range(size):
            x[slot] -= step * direction[slot]
        grown += step
        if blocking < 0:
            support[size], x[size], signs[size] = atom, sign * grown, sign
            return size + 1
        violation -= step * outside
        _drop(factor, support, x, signs, size, blocking)
        size -= 1


@kernel
def lasso_rows(
    targets: NDArray,
    correlations: NDArray,
    atoms: NDArray,
    gram: NDArray,
    lams: NDArray,
    warm_start: NDArray,
    warm_stop: NDArray,
    warm_indices: NDArray,
    warm_values: NDArray,
) -> tuple[NDArray, NDArray, NDArray, float]:
    """Solve a lasso for each row of `targets`, and leave its residual there.

    `atoms` is Gamma^T and `correlations` is ``targets @ Gamma``. Returns each
    row's atom count, the indices and values, and the summed duality gap.
    """
    n_rows, n_samples = targets.shape
    capacity = min(n_samples, len(gram)) + 1
    counts = np.empty(n_rows, np.int32)
    indices, values = np.empty(n_rows * capacity, np.int32), np.empty(n_rows * capacity)
    factor, support = np.empty((capacity, capacity)), np.empty(capacity, np.int32)
    x, signs, direction = np.empty(capacity), np.empty(capacity), np.empty(capacity)
    gradient = np.empty(len(gram))
    stored, gap = 0, 0.0
    for row in range(n_rows):
        correlation, lam = correlations[row], lams[row]
        # A warm support may hold more atoms than can be independent.
        size = np.int64(min(warm_stop[row] - warm_start[row], capacity - 1))
        for slot in range(size):
            support[slot] = warm_indices[warm_start[row] + slot]
            signs[slot] = 1.0 if warm_values[warm_start[row] + slot] > 0 else -1.0
        slack = 1e-8 * lam + 1e-13 * abs(correlation[largest_entry(correlation)])
        # `_settle` is called in one place, since each call is compiled anew.
        has_drifted, n_settled, steps_left = True, 0, 100 * capacity
        while True:
            if has_drifted:
                size = _settle(factor, gram, correlation, lam, support, x, signs, size)
                n_settled += 1
            subtract_atoms(correlation, gram, support, x, size, gradient)
            atom = largest_entry(gradient)
            violation = abs(gradient[atom]) - lam
            if violation <= slack or n_settled > 4 or not steps_left:
                break
            has_drifted, steps_left = False, steps_left - 1
            for slot in range(size):
                has_drifted |= support[slot] == atom
            if not has_drifted:
                excess = np.copysign(violation, gradient[atom])
                size = _admit(
                    factor, gram, support, x, signs, direction, size, atom, excess
                )
        # The certificate: the residual, scaled until it is feasible for the dual.
        scale = lam / max(lam, abs(gradient[atom]))
        residual = targets[row]
        subtract_atoms(residual, atoms, support, x, size, residual)
        for sample in range(n_samples):
            gap += 0.5 * ((1 - scale) * residual[sample]) ** 2
        for slot in range(size):
            gap += lam * abs(x[slot]) - scale * x[slot] * gradient[support[slot]]
            indices[stored], values[stored] = support[slot], x[slot]
            stored += 1
        counts[row] = size
    return counts, indices[:stored], values[:stored], gap


def ridge_rows(
    targets: NDArray,
    atoms: NDArray,
    gram: NDArray,
    indptr: NDArray,
    indices: NDArray,
    weights: NDArray,
) -> NDArray:
    """Return the values of each row's ridge fit on its support."""
    rows = np.repeat(np.arange(len(targets)), np.diff(indptr))
    values = np.einsum("ij,ij->i", targets[rows], atoms[indices])
    solve_on_supports(gram, indptr, indices, weights, values)
    return values


@kernel
def solve_on_supports(
    gram: NDArray, indptr: NDArray, indices: NDArray, weights: NDArray, values: NDArray
) -> None:
    """Overwrite each row's `values` with ``(Gram + diag(weights))^-1 values``."""
    capacity = 0
    for row in range(len(indptr) - 1):
        capacity = max(capacity, indptr[row + 1] - indptr[row])
    factor = np.empty((capacity, capacity))
    for row in range(len(indptr) - 1):
        start, size = indptr[row], np.int64(indptr[row + 1] - indptr[row])
        support, x = indices[start : start + size], values[start : start + size]
        for slot in range(size):
            atom = np.int64(support[slot])
            outside = stage_atom(factor, gram, support, slot, atom)
            pivot = outside + weights[start + slot]
            factor[slot, slot] = np.sqrt(max(pivot, DEPENDENT * gram[atom, atom]))
        solve_factored(factor, x, size)
