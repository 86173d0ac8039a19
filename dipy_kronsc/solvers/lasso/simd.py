"""The tuned lasso for the usual column, whose code has only a few atoms.

It takes the steps of `active_set`, which is its plain version and finishes every column
that it declines. The steps see Gamma only in float32, which halves what must stay in
the cache. Their result is then refined against the residual in float64, and a column
counts as solved only if its optimality conditions hold beyond the rounding error of the
search. Inside, the atoms are divided by the length of the longest.

The support has `SLOTS` slots. The inverse of its Gram matrix is kept in place of a
Cholesky factor, a row in one SIMD vector, so that no step waits for a triangular solve.
The coefficients, `x`, are a vector too. An atom that leaves frees its slot, whose
coefficient is zero, as are its row and column of the inverse. `size` counts the slots
up to the last that was ever taken.

Read from `short_lassos` downwards.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned, padded
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import (
    DOUBLES,
    PADDING,
    WIDE,
    Vector,
    any_negative,
    dot,
    first_zero,
    load,
    prefetch,
    put,
    store,
    top_key,
    total,
    zeros,
)

SLOTS = 32  # a longer code is declined
_SLOT_MASK = SLOTS - 1
_TILE = 4  # targets that share one pass over Gamma
_WIDEST = 4 * WIDE  # as many float32 as the registers hold
_CACHE_LINE = 16  # in float32
_MOST_STEPS = 8 * SLOTS  # beyond this, rounding has made the search go in circles
_MOST_REFINEMENTS = 6  # each gains several digits, unless the inverse has drifted
# An explicit inverse loses its accuracy on atoms with less energy outside the support.
_NEARLY_DEPENDENT = 1e-6


class Tables(NamedTuple):
    """Gamma over `longest`, as the kernel reads it, padded with zeros.

    Attributes
    ----------
    atoms : ndarray of float64
        Gamma^T.
    search, gram : ndarray of float32
        Gamma, and Gamma^T Gamma.
    longest : float
        The largest norm of an atom.
    rounding : float
        A bound on the search's error, relative to the size of its terms.
    index_mask : int
        The low bits that can hold the index of any atom.
    """

    atoms: NDArray
    search: NDArray
    gram: NDArray
    longest: float
    rounding: float
    index_mask: int


def make_tables(gamma: NDArray, gram: NDArray, longest: float) -> Tables:
    """Lay out `gamma`, (G, N_angular), and its Gram matrix for the kernel."""
    return Tables(
        atoms=padded(gamma.T / longest, DOUBLES, np.float64),
        search=padded(gamma / longest, PADDING, np.float32),
        gram=padded(gram / longest**2, PADDING, np.float32),
        longest=longest,
        rounding=2.0**-24 * (len(gamma) + SLOTS + 4),
        index_mask=2 ** (max(len(gram), PADDING) - 1).bit_length() - 1,
    )


class Support(NamedTuple):
    """The atoms of the lasso that is being solved.

    Attributes
    ----------
    atoms : ndarray, shape (SLOTS,)
        The atom in each slot.
    inverse : ndarray, shape (SLOTS, SLOTS)
        The inverse of their Gram matrix.
    x, scratch : ndarray, shape (SLOTS,)
        Where a vector is stored so that its entries can be read one by one.
    """

    atoms: NDArray
    inverse: NDArray
    x: NDArray
    scratch: NDArray


class Work(NamedTuple):
    """One thread's scratch.

    Attributes
    ----------
    live, energies : ndarray
        The rows whose code may not be empty, and their squared norms.
    correlations : ndarray of float32, shape (_TILE, padded N_angular)
        Those of the present targets with every atom.
    gradient : ndarray of float32, shape (padded N_angular,)
        The correlation of every atom with the residual.
    weights : ndarray of float32
        The coefficients, rounded for the search.
    residual : ndarray of float64, shape (padded G,)
    support : Support
    """

    live: NDArray
    energies: NDArray
    correlations: NDArray
    gradient: NDArray
    weights: NDArray
    residual: NDArray
    support: Support


def make_work(tables: Tables, n_rows: int) -> Work:
    """Return the scratch for `n_rows` targets."""
    single = aligned((_TILE + 2, tables.search.shape[1]), np.float32)
    rows = aligned((SLOTS + 2, SLOTS), np.float64)
    return Work(
        live=np.zeros(n_rows + _TILE, np.int64),
        energies=np.empty(n_rows),
        correlations=single[:_TILE],
        gradient=single[-2],
        weights=single[-1],
        residual=aligned(tables.atoms.shape[1:], np.float64),
        support=Support(np.zeros(SLOTS, np.uint32), rows[:SLOTS], rows[-2], rows[-1]),
    )


@tuned_kernel
def short_lassos(
    targets: NDArray,
    lams: NDArray,
    tables: Tables,
    work: Work,
    warm: tuple[NDArray, NDArray, NDArray],
    out: tuple[NDArray, NDArray, NDArray],
    declined: NDArray,
) -> tuple[int, float, float]:
    """Minimise ``1/2 ||Gamma x - target||^2 + lam ||x||_1`` for each row of `targets`.

    Parameters
    ----------
    targets : ndarray, shape (n, G)
    lams : ndarray, shape (n,)
    tables : Tables
    work : Work
    warm : tuple of ndarray
        The indptr, indices and values of the code to start from.
    out : tuple of ndarray
        Gets each row's atom count, the indices and the values. It starts with zero
        counts, and space for `SLOTS` entries a row.
    declined : ndarray of bool, shape (n,)
        Is set for the rows whose entries are only a start for `active_set.lasso_rows`.

    Returns
    -------
    n_entries : int
    misfit, gap : float
        Half the squared residual and the duality gap, of the rows that it solved.
    """
    warm_indptr, warm_indices, warm_values = warm
    counts, indices, values = out
    misfit = gap = 0.0

    # No atom correlates with a target by more than the product of their norms.
    n_live = 0
    for row in range(len(targets)):
        energy = 0.0
        for sample in range(targets.shape[1]):
            energy += np.float64(targets[row, sample]) ** 2
        # Without a branch, which the processor could not foresee.
        work.energies[n_live] = energy
        work.live[n_live] = row
        is_live = not energy * tables.longest**2 <= lams[row] ** 2
        n_live += is_live
        misfit += 0.0 if is_live else 0.5 * energy

    stored = 0
    for rank in range(n_live):
        if rank % _TILE == 0:
            _correlate(targets, work.live, rank, tables.search, work.correlations)
        row = work.live[rank]
        lam = lams[row] / tables.longest
        norm = np.sqrt(work.energies[rank])
        if not (1e-20 < norm < 1e25 and lam > tables.rounding * norm):  # beyond float32
            declined[row] = True
            continue
        entries = slice(warm_indptr[row], warm_indptr[row + 1])
        size, x, row_misfit, row_gap = _solve(
            tables,
            work,
            targets[row],
            work.correlations[rank % _TILE],
            lam,
            norm,
            warm_indices[entries],
            warm_values[entries],
        )
        counts[row] = _pack(
            work.support, size, x / tables.longest, indices[stored:], values[stored:]
        )
        stored += counts[row]
        if np.isnan(row_gap):
            declined[row] = True
        else:
            misfit += row_misfit
            gap += row_gap
    return stored, misfit, gap


@subroutine
def _solve(
    tables: Tables,
    work: Work,
    target: NDArray,
    initial: NDArray,
    lam: float,
    norm: float,
    warm_indices: NDArray,
    warm_values: NDArray,
) -> tuple[int, Vector, float, float]:
    """Return one lasso's size, coefficients, misfit and duality gap; NaN if declined.

    `initial` is the target's correlation with every atom, and `norm` its length. Any
    other correlation is that of one atom with the residual.
    """
    gram = tables.gram
    support = work.support
    gradient = work.gradient
    atom, peak = _largest(initial, tables.index_mask)
    if peak + tables.rounding * norm <= lam:
        return 0, zeros(support.x, SLOTS), 0.5 * norm**2, 0.0
    slack = 1e-9 * lam + 1e-13 * peak  # what float64 cannot tell from lam
    rough_lam = (1 + 1e-5) * lam + 1e-6 * norm  # what float32 cannot tell from it
    size, x = _warm_start(gram, support, initial, lam, warm_indices, warm_values)
    for _ in range(_MOST_STEPS):
        correlation = np.float64(initial[atom])
        if size > 0 or abs(correlation) <= rough_lam:
            atom = _search(tables, work, initial, size, x)
            correlation = np.float64(gradient[atom])
        if abs(correlation) <= rough_lam:
            for sample in range(len(work.residual)):
                work.residual[sample] = target[sample] if sample < len(target) else 0
            refined = _refine(tables.atoms, work, size, x, lam, slack)
            x, error, l1_norm, gain, energy, moved = refined
            # An atom with a smaller gradient is within lam, whatever the rounding.
            safe = lam - moved - tables.rounding * (norm + l1_norm)
            if not (error <= slack and safe > 1e-30):
                break
            atom, correlation = _hidden_violator(tables, work, size, safe, lam + slack)
            if abs(correlation) <= lam + slack:
                # The residual, scaled until it is feasible, is the dual point.
                scale = lam / max(abs(correlation), lam + error)
                gap = 0.5 * (1 - scale) ** 2 * energy + lam * l1_norm - scale * gain
                return size, x, 0.5 * energy, gap
        for first in range(0, len(gradient), _CACHE_LINE):  # for the next search
            prefetch(gram, atom * len(gradient) + first)
        size, x, admitted = _admit(gram, support, size, x, atom, correlation, lam)
        if not admitted:
            break
    return size, x, np.nan, np.nan


# The search for the next atom, in float32.


@subroutine
def _correlate(
    targets: NDArray, rows: NDArray, first: int, search: NDArray, out: NDArray
) -> None:
    """Correlate `_TILE` of the `rows` of `targets`, from `first` on, with all atoms."""
    width = search.shape[1]
    a = targets[rows[first]]
    b = targets[rows[first + 1]]
    c = targets[rows[first + 2]]
    d = targets[rows[first + 3]]
    for atom in range(0, width, WIDE):
        sum_a = sum_b = sum_c = sum_d = zeros(search, WIDE)
        for sample in range(len(search)):
            atoms = load(search, sample * width + atom, WIDE)
            sum_a += atoms * a[sample]
            sum_b += atoms * b[sample]
            sum_c += atoms * c[sample]
            sum_d += atoms * d[sample]
        store(out, atom, sum_a)
        store(out, width + atom, sum_b)
        store(out, 2 * width + atom, sum_c)
        store(out, 3 * width + atom, sum_d)


@subroutine
def _largest(values: NDArray, mask: int) -> tuple[int, float]:
    """Return about where `values` are largest in size, and a bound on that size."""
    key = 0
    for first in range(0, len(values), WIDE):
        key = max(key, top_key(load(values, first, WIDE), mask, True) | first)
    return key & mask, float(np.int32(key | mask).view(np.float32))


@subroutine
def _search(tables: Tables, work: Work, initial: NDArray, size: int, x: Vector) -> int:
    """Set the gradient to ``initial - Gram x``; return about where it is largest."""
    store(work.weights, 0, x)
    gram = tables.gram
    mask = tables.index_mask
    atoms = work.support.atoms
    width = len(initial)
    whole = width - width % _WIDEST
    key = 0
    for first in range(0, whole, _WIDEST):
        many = load(initial, first, _WIDEST)
        for slot in range(size):
            overlaps = load(gram, atoms[slot] * width + first, _WIDEST)
            many -= overlaps * work.weights[slot]
        store(work.gradient, first, many)
        key = max(key, top_key(many, mask, True) | first)
    for first in range(whole, width, WIDE):
        rest = load(initial, first, WIDE)
        for slot in range(size):
            rest -= load(gram, atoms[slot] * width + first, WIDE) * work.weights[slot]
        store(work.gradient, first, rest)
        key = max(key, top_key(rest, mask, True) | first)
    return key & mask


# The proof of optimality, in float64.


@subroutine
def _refine(
    atoms: NDArray, work: Work, size: int, x: Vector, lam: float, slack: float
) -> tuple[Vector, float, float, float, float, float]:
    """Correct `x` until every correlation on the support is `lam`, within `slack`.

    The residual in `work` starts as the target.

    Returns
    -------
    x : Vector
    error : float
        The most by which such a correlation differs from `lam`.
    l1_norm, gain : float
        The l1 norm of `x`, and its product with the correlations.
    energy, moved : float
        The residual's squared norm, and how far the corrections moved the residual.
    """
    support = work.support
    change = x
    moved = 0.0
    for refinement in range(_MOST_REFINEMENTS):
        taken, energy = _subtract(atoms, work, size, change)
        if refinement > 0:
            moved += np.sqrt(taken)
        store(support.x, 0, x)
        change = zeros(atoms, SLOTS)
        error = l1_norm = gain = 0.0
        for slot in range(size):
            value = support.x[slot]
            correlation = dot(atoms, support.atoms[slot], work.residual)
            excess = correlation - np.copysign(lam, value) if value != 0 else 0.0
            change += load(support.inverse, slot * SLOTS, SLOTS) * excess
            error = max(error, abs(excess))
            l1_norm += abs(value)
            gain += value * correlation
        if error <= slack:
            break
        x += change
    return x, error, l1_norm, gain, energy, moved


@subroutine
def _subtract(atoms: NDArray, work: Work, size: int, x: Vector) -> tuple[float, float]:
    """Take ``Gamma x`` off the residual; return the energy taken and that left."""
    support = work.support
    residual = work.residual
    store(support.scratch, 0, x)
    left = taken = zeros(atoms, DOUBLES)
    for first in range(0, len(residual), DOUBLES):
        part = zeros(atoms, DOUBLES)
        for slot in range(size):
            position = support.atoms[slot] * len(residual) + first
            part += load(atoms, position, DOUBLES) * support.scratch[slot]
        rest = load(residual, first, DOUBLES) - part
        store(residual, first, rest)
        left += rest * rest
        taken += part * part
    return total(taken), total(left)


@subroutine
def _hidden_violator(
    tables: Tables, work: Work, size: int, safe: float, limit: float
) -> tuple[int, float]:
    """Return an atom off the support whose exact correlation is beyond `limit`.

    That correlation comes second. Only atoms with a gradient above `safe` are tried;
    if all are within the limit, the correlation is the strongest of theirs.
    """
    gradient = work.gradient
    support = work.support
    for slot in range(size):
        if support.x[slot] != 0:
            gradient[support.atoms[slot]] = 0
    strongest = 0.0
    while True:
        atom, bound = _largest(gradient, tables.index_mask)
        if not bound > safe:
            return atom, strongest
        gradient[atom] = 0
        correlation = dot(tables.atoms, atom, work.residual)
        if abs(correlation) > limit:
            return atom, correlation
        strongest = max(strongest, abs(correlation))


# Growing and pruning the support. An atom's `fit` is its least-squares fit by the atoms
# of the support, and `outside` is the energy that this fit leaves.


@subroutine
def _warm_start(
    gram: NDArray,
    support: Support,
    correlation: NDArray,
    lam: float,
    indices: NDArray,
    values: NDArray,
) -> tuple[int, Vector]:
    """Solve on the atoms `indices`, and drop wrong signs; return the size and `x`."""
    size = np.int64(0)
    x = signs = zeros(support.x, SLOTS)
    for entry in range(len(indices)):
        atom = np.int64(indices[entry])
        sign = np.copysign(1.0, values[entry])
        overlaps, fit = _project(gram, support, size, atom)
        outside = gram[atom, atom] - total(overlaps * fit)
        if size < SLOTS and outside > _NEARLY_DEPENDENT * gram[atom, atom]:
            step = (correlation[atom] - total(overlaps * x) - lam * sign) / outside
            x = put(x - fit * step, size, step)
            signs = put(signs, size, sign)
            support.atoms[size] = atom
            _occupy(support, size + 1, size, fit, outside)
            size += 1
    for _ in range(size):
        if not any_negative(x * signs):
            break
        worst = np.int64(top_key(0.0 - x * signs, _SLOT_MASK, False) & _SLOT_MASK)
        store(support.x, 0, x)
        leaving = _vacate(support.inverse, size, worst)
        x = put(x - leaving * support.x[worst], worst, 0.0)
    return int(size), x


@subroutine
def _admit(
    gram: NDArray,
    support: Support,
    size: int,
    x: Vector,
    atom: int,
    correlation: float,
    lam: float,
) -> tuple[int, Vector, bool]:
    """Grow `atom` until its `correlation` is down to `lam`, dropping what reaches zero.

    Returns the size, the coefficients, and whether a slot was free for the atom.
    """
    inverse = support.inverse
    overlaps, fit = _project(gram, support, size, atom)
    sign = np.copysign(1.0, correlation)
    violation = abs(correlation) - lam
    outside = gram[atom, atom] - total(overlaps * fit)
    grown = 0.0
    for _ in range(size):
        # The values after a whole step, times `outside`: this test needs no division.
        after = x * outside - fit * (sign * violation)
        if outside > 0 and not any_negative(after * x):
            break
        # Which coefficient reaches zero first?
        key = top_key(fit * sign / (x + 1e-300), _SLOT_MASK, False)
        if key <= _SLOT_MASK:
            break
        store(support.x, 0, x)
        store(support.scratch, 0, fit)
        slot = np.int64(key & _SLOT_MASK)
        share = support.scratch[slot]
        step = support.x[slot] / (sign * share)
        x = put(x - fit * (sign * step), slot, 0.0)
        grown += step
        violation -= step * outside
        outside += share**2 / inverse[slot, slot]
        fit = put(fit - _vacate(inverse, size, slot) * share, slot, 0.0)
    slot = first_zero(x)
    if slot == SLOTS or not outside > _NEARLY_DEPENDENT * gram[atom, atom]:
        return size, x, False
    step = violation / outside
    x = put(x - fit * (sign * step), slot, sign * (grown + step))
    support.atoms[slot] = atom
    size = max(size, int(slot) + 1)
    _occupy(support, size, slot, fit, outside)
    return size, x, True


@subroutine
def _project(
    gram: NDArray, support: Support, size: int, atom: int
) -> tuple[Vector, Vector]:
    """Return the overlaps of `atom` with the support, and its fit on the support."""
    overlaps = fit = zeros(support.inverse, SLOTS)
    for slot in range(size):
        overlap = np.float64(gram[support.atoms[slot], np.uint32(atom)])
        overlaps = put(overlaps, slot, overlap)
        fit += load(support.inverse, slot * SLOTS, SLOTS) * overlap
    return overlaps, fit


@subroutine
def _occupy(
    support: Support, size: int, slot: int, fit: Vector, outside: float
) -> None:
    """Give the inverse a row and a column at the free `slot`, which `size` counts.

    With b for `fit`, but -1 at that slot, the inverse gains ``b b^T / outside``.
    """
    inverse = support.inverse
    border = put(fit, slot, -1.0)
    store(support.scratch, 0, border)
    store(inverse, slot * SLOTS, zeros(inverse, SLOTS))
    border *= 1 / outside
    for row in range(size):
        change = border * support.scratch[row]
        store(inverse, row * SLOTS, load(inverse, row * SLOTS, SLOTS) + change)


@subroutine
def _vacate(inverse: NDArray, size: int, slot: int) -> Vector:
    """Take `slot` out of the inverse; return its former row over its diagonal."""
    leaving = load(inverse, slot * SLOTS, SLOTS) * (1 / inverse[slot, slot])
    for row in range(size):
        rest = load(inverse, row * SLOTS, SLOTS) - leaving * inverse[row, slot]
        store(inverse, row * SLOTS, put(rest, slot, 0.0))
    store(inverse, slot * SLOTS, zeros(inverse, SLOTS))
    return leaving


@subroutine
def _pack(
    support: Support, size: int, x: Vector, indices: NDArray, values: NDArray
) -> int:
    """Write the occupied slots in the order of their atoms; return their count."""
    store(support.x, 0, x)
    atoms = support.atoms
    kept = support.x
    count = np.int64(0)
    # Both loops count in place of branching, which is faster on so few entries.
    for slot in range(size):
        kept[count] = kept[slot]
        atoms[count] = atoms[slot]
        count += kept[slot] != 0
    for slot in range(count):
        rank = 0
        for other in range(count):
            rank += atoms[other] * SLOTS + other < atoms[slot] * SLOTS + slot
        indices[rank] = atoms[slot]
        values[rank] = kept[slot]
    return int(count)
