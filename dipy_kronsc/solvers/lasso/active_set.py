"""The plain kernels that solve one small lasso or ridge fit per spatial atom.

The lasso solver keeps a support on which the optimality conditions hold
exactly, with a Cholesky factor L of its Gram matrix. It lets the worst violator
in along the direction that preserves those conditions, dropping each atom
whose coefficient reaches zero on the way. That direction exists even when the
newcomer depends linearly on the support, so coherent and repeated atoms need
no special case.

A support is the first `size` slots of the arrays `support` (the atoms), `x` (their
coefficients) and `signs`, and `factor` is its L.
Codes are the (indptr, indices, values) of a CSR matrix with a row per target.
"""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import inlined, kernel

_SIGN_BIT_OFF = 0x7FFFFFFFFFFFFFFF
INDEX_MASK = 0xFFFFF  # `largest_entry` packs an atom's index into these bits
# An atom with less than this share of its energy outside the support is in it.
DEPENDENT = 1e-11
_MOST_RESTARTS = 4  # of one lasso whose factor has drifted; then the gap will tell


@inlined
def largest_entry(values: NDArray) -> int:
    """Return ``abs(values).argmax()`` of a float64 vector, judged by 9 digits."""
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


@inlined
def subtract_atoms(
    start: NDArray, rows: NDArray, support: NDArray, x: NDArray, size: int, out: NDArray
) -> None:
    """Set `out` to ``start - x[:size] @ rows[support[:size]]``."""
    for index in range(len(out)):
        out[index] = start[index]
    for slot in range(size):
        atom = support[slot]
        weight = x[slot]
        for index in range(len(out)):
            out[index] -= weight * rows[atom, index]


@inlined
def _drop(
    factor: NDArray, support: NDArray, x: NDArray, signs: NDArray, size: int, slot: int
) -> None:
    """Remove one slot, and make the factor triangular again by Givens rotations."""
    for row in range(slot, size - 1):
        support[row] = support[row + 1]
        x[row] = x[row + 1]
        signs[row] = signs[row + 1]
        for column in range(row + 2):
            factor[row, column] = factor[row + 1, column]
    for pivot in range(slot, size - 1):
        cos = factor[pivot, pivot]
        sin = factor[pivot, pivot + 1]
        length = np.sqrt(cos * cos + sin * sin)
        cos /= length
        sin /= length
        for row in range(pivot, size - 1):
            left = factor[row, pivot]
            right = factor[row, pivot + 1]
            factor[row, pivot] = cos * left + sin * right
            factor[row, pivot + 1] = cos * right - sin * left


@inlined
def _restart(
    factor: NDArray,
    gram: NDArray,
    correlation: NDArray,
    lam: float,
    support: NDArray,
    x: NDArray,
    signs: NDArray,
    size: int,
) -> int:
    """Factor the support afresh, and solve ``Gram x = correlation - lam signs`` on it.

    Dependent atoms and wrong signs are dropped. Returns the new size.
    """
    kept = np.int64(0)
    for slot in range(size):
        atom = np.int64(support[slot])
        if stage_atom(factor, gram, support, kept, atom) > DEPENDENT * gram[atom, atom]:
            support[kept] = atom
            signs[kept] = signs[slot]
            kept += 1
    while True:
        for slot in range(kept):
            x[slot] = correlation[support[slot]] - lam * signs[slot]
        solve_factored(factor, x, kept)
        worst = np.int64(-1)
        lowest = 0.0
        for slot in range(kept):
            if x[slot] * signs[slot] <= lowest:
                worst = np.int64(slot)
                lowest = x[slot] * signs[slot]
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
    sign = np.copysign(1.0, excess)
    violation = abs(excess)
    grown = 0.0
    while True:
        outside = stage_atom(factor, gram, support, size, atom)
        independent = outside > DEPENDENT * gram[atom, atom] and size < len(x) - 1
        step = violation / outside if independent else np.inf
        for slot in range(size):
            direction[slot] = sign * factor[size, slot]
        _solve_upper(factor, direction, size)
        # The step ends early at the first coefficient that reaches zero.
        blocking = np.int64(-1)
        for slot in range(size):
            if direction[slot] * signs[slot] > 0 and x[slot] / direction[slot] < step:
                blocking = np.int64(slot)
                step = x[slot] / direction[slot]
        if blocking < 0 and not independent:
            return size  # rounding has hidden the way on; the duality gap will tell
        for slot in range(size):
            x[slot] -= step * direction[slot]
        grown += step
        if blocking < 0:
            support[size] = atom
            x[size] = sign * grown
            signs[size] = sign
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
    """Minimise ``1/2 ||Gamma x - target||^2 + lam ||x||_1`` for each row of `targets`.

    Parameters
    ----------
    targets : ndarray, shape (n, G)
        Is overwritten with the residuals.
    correlations : ndarray, shape (n, N_angular)
        ``targets @ Gamma``.
    atoms, gram : ndarray
        Gamma^T, and Gamma^T Gamma.
    lams : ndarray, shape (n,)
    warm_start, warm_stop : ndarray, shape (n,)
        Each row's part of `warm_indices` and `warm_values`, the code to start from.

    Returns
    -------
    counts, indices, values : ndarray
        Each row's number of atoms, and the entries of all rows.
    gap : float
        The sum of the duality gaps.
    """
    n_rows, n_samples = targets.shape
    capacity = min(n_samples, len(gram)) + 1
    counts = np.empty(n_rows, np.int32)
    indices = np.empty(n_rows * capacity, np.int32)
    values = np.empty(n_rows * capacity)
    factor = np.empty((capacity, capacity))
    support = np.empty(capacity, np.int32)
    x = np.empty(capacity)
    signs = np.empty(capacity)
    direction = np.empty(capacity)
    gradient = np.empty(len(gram))
    stored = 0
    gap = 0.0
    for row in range(n_rows):
        correlation = correlations[row]
        lam = lams[row]
        # A warm support may hold more atoms than can be independent.
        size = np.int64(min(warm_stop[row] - warm_start[row], capacity - 1))
        for slot in range(size):
            support[slot] = warm_indices[warm_start[row] + slot]
            signs[slot] = 1.0 if warm_values[warm_start[row] + slot] > 0 else -1.0
        slack = 1e-8 * lam + 1e-13 * abs(correlation[largest_entry(correlation)])
        # `_restart` is called in one place, since each call is compiled anew.
        has_drifted = True
        n_restarts = 0
        steps_left = 100 * capacity
        while True:
            if has_drifted:
                size = _restart(factor, gram, correlation, lam, support, x, signs, size)
                n_restarts += 1
            subtract_atoms(correlation, gram, support, x, size, gradient)
            atom = largest_entry(gradient)
            violation = abs(gradient[atom]) - lam
            if violation <= slack or n_restarts > _MOST_RESTARTS or steps_left == 0:
                break
            steps_left -= 1
            # Only rounding can make an atom of the support the worst violator.
            has_drifted = False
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
            indices[stored] = support[slot]
            values[stored] = x[slot]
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
    """Solve ``(Gram + diag(weights)) x = Gamma^T target`` on each row's support.

    The supports are a CSR matrix with a weight for each entry, and so is the result.
    """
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
        start = indptr[row]
        size = np.int64(indptr[row + 1] - start)
        support = indices[start : start + size]
        for slot in range(size):
            atom = np.int64(support[slot])
            outside = stage_atom(factor, gram, support, slot, atom)
            pivot = outside + weights[start + slot]
            factor[slot, slot] = np.sqrt(max(pivot, DEPENDENT * gram[atom, atom]))
        solve_factored(factor, values[start : start + size], size)
