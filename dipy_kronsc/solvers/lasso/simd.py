"""The tuned lasso for the usual column, whose code has only a few atoms.

It takes the steps of `active_set`, which is its plain reference and finishes every
column that it declines. The steps see Gamma only in float32, which halves what must
stay in the cache. Their result is then refined against the residual in float64, and a
column counts as solved only if its optimality conditions hold beyond the rounding error
of the search.

Inside, the atoms are divided by the length of the longest.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned, padded
from dipy_kronsc._utils.kernels.compiler import subroutine, tuned_kernel
from dipy_kronsc._utils.kernels.simd import (
    DOUBLES,
    PADDING,
    WIDE,
    dot,
    load,
    prefetch,
    store,
    top_key,
    total,
    zeros,
)
from dipy_kronsc.solvers.lasso.simd_support import (
    SLOTS,
    Support,
    admit,
    make_support,
    pack,
    start,
)

_TILE, _WIDEST, _CACHE_LINE = 4, 4 * WIDE, 16
_MOST_STEPS, _MOST_REFINEMENTS = 8 * SLOTS, 6


class Tables(NamedTuple):
    """Gamma over `longest`, as the kernel reads it, padded with zeros.

    Attributes
    ----------
    atoms : ndarray of float64
        Its transpose.
    search, gram : ndarray of float32
        Itself, and its Gram matrix.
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
        padded(gamma.T / longest, DOUBLES, np.float64),
        padded(gamma / longest, PADDING, np.float32),
        padded(gram / longest**2, PADDING, np.float32),
        longest,
        2.0**-24 * (len(gamma) + SLOTS + 4),
        2 ** (max(len(gram), PADDING) - 1).bit_length() - 1,
    )


class Work(NamedTuple):
    """One thread's scratch."""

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
    return Work(
        live=np.zeros(n_rows + _TILE, np.int64),
        energies=np.empty(n_rows),
        correlations=single[:_TILE],
        gradient=single[-2],
        weights=single[-1],
        residual=aligned(tables.atoms.shape[1:], np.float64),
        support=make_support(),
    )


@subroutine
def _correlate(
    targets: NDArray, rows: NDArray, first: int, search: NDArray, out: NDArray
) -> None:
    """Correlate `_TILE` of the `rows` with all atoms, in float32."""
    width = search.shape[1]
    a, b = targets[rows[first]], targets[rows[first + 1]]
    c, d = targets[rows[first + 2]], targets[rows[first + 3]]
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
def _top(values: NDArray, mask: int) -> tuple[int, float]:
    """Return about where `values` are largest in size, and a little more than that."""
    key = 0
    for first in range(0, len(values), WIDE):
        key = max(key, top_key(load(values, first, WIDE), 0, mask, True) | first)
    return key & mask, float(np.int32(key | mask).view(np.float32))


@subroutine
def _search(tables: Tables, work: Work, initial: NDArray, size: int, x: Any) -> int:
    """Fill in the gradient, in float32; return about where it is largest in size."""
    store(work.weights, 0, x)
    gram, mask, atoms = tables.gram, tables.index_mask, work.support.atoms
    key, width = 0, len(initial)
    whole = width - width % _WIDEST
    for first in range(0, whole, _WIDEST):
        many = load(initial, first, _WIDEST)
        for slot in range(size):
            overlaps = load(gram, atoms[slot] * width + first, _WIDEST)
            many -= overlaps * work.weights[slot]
        store(work.gradient, first, many)
        key = max(key, top_key(many, 0, mask, True) | first)
    for first in range(whole, width, WIDE):
        rest = load(initial, first, WIDE)
        for slot in range(size):
            rest -= load(gram, atoms[slot] * width + first, WIDE) * work.weights[slot]
        store(work.gradient, first, rest)
        key = max(key, top_key(rest, 0, mask, True) | first)
    return key & mask


@subroutine
def _subtract(atoms: NDArray, work: Work, size: int, x: Any) -> tuple[float, float]:
    """Take the support times `x` off the residual; return the energies of both."""
    support, residual = work.support, work.residual
    store(support.scratch, 0, x)
    left = taken = zeros(atoms, DOUBLES)
    for first in range(0, len(residual), DOUBLES):
        part = zeros(atoms, DOUBLES)
        for slot in range(size):
            position = support.atoms[slot] * len(residual) + first
            part += load(atoms, position, DOUBLES) * support.scratch[slot]
        rest = load(residual, first, DOUBLES) - part
        store(residual, first, rest)
        left, taken = left + rest * rest, taken + part * part
    return total(taken), total(left)


@subroutine
def _refine(
    atoms: NDArray, work: Work, size: int, x: Any, lam: float, slack: float
) -> tuple[Any, float, float, float, float, float]:
    """Correct `x` until every correlation on the support is `lam`, within `slack`.

    The residual starts as the target. After `x` comes what the certificate needs: the
    most by which such a correlation differs from `lam`; the values' l1 norm, and their
    product with the correlations; the residual's squared norm, and how far it moved.
    """
    support, change, moved = work.support, x, 0.0
    for refinement in range(_MOST_REFINEMENTS):
        taken, energy = _subtract(atoms, work, size, change)
        moved += np.sqrt(taken) * (refinement > 0)
        store(support.x, 0, x)
        change, error, mass, gain = zeros(atoms, SLOTS), 0.0, 0.0, 0.0
        for slot in range(size):
            value = support.x[slot]
            correlation = dot(atoms, support.atoms[slot], work.residual)
            excess = (correlation - np.copysign(lam, value)) * (value != 0)
            change += load(support.inverse, slot * SLOTS, SLOTS) * excess
            error = max(error, abs(excess))
            mass, gain = mass + abs(value), gain + value * correlation
        if error <= slack:
            break
        x += change
    return x, error, mass, gain, energy, moved


@subroutine
def _hidden_violator(
    tables: Tables, work: Work, size: int, safe: float, limit: float
) -> tuple[int, float]:
    """Return an atom off the support, and its exact correlation, if beyond `limit`.

    Only those with a gradient above `safe` can be. If none is, the strongest serves.
    """
    gradient, support, strongest = work.gradient, work.support, 0.0
    for slot in range(size):
        gradient[support.atoms[slot]] *= support.x[slot] == 0
    while True:
        atom, bound = _top(gradient, tables.index_mask)
        if not bound > safe:
            return atom, strongest
        gradient[atom], correlation = 0, dot(tables.atoms, atom, work.residual)
        if abs(correlation) > limit:
            return atom, correlation
        strongest = max(strongest, abs(correlation))


@subroutine
def _solve(
    tables: Tables,
    work: Work,
    target: NDArray,
    initial: NDArray,
    lam: float,
    norm: float,
    warm: tuple[NDArray, NDArray],
) -> tuple[int, Any, float, float]:
    """Return one lasso's size, values, misfit and duality gap; NaN if declined.

    `initial` is the target's correlation with every atom. Any other correlation is that
    of one atom with the residual.
    """
    gram, support, gradient = tables.gram, work.support, work.gradient
    atom, peak = _top(initial, tables.index_mask)
    if peak + tables.rounding * norm <= lam:
        return 0, zeros(support.x, SLOTS), 0.5 * norm**2, 0.0
    slack, rough = 1e-9 * lam + 1e-13 * peak, (1 + 1e-5) * lam + 1e-6 * norm
    size, x = start(gram, support, initial, lam, warm[0], warm[1])
    for _ in range(_MOST_STEPS):
        correlation = np.float64(initial[atom])
        if size or abs(correlation) <= rough:
            atom = _search(tables, work, initial, size, x)
            correlation = np.float64(gradient[atom])
        if abs(correlation) <= rough:  # float32 sees no more
            for sample in range(len(work.residual)):
                work.residual[sample] = target[sample] if sample < len(target) else 0
            refined = _refine(tables.atoms, work, size, x, lam, slack)
            x, error, mass, gain, energy, moved = refined
            safe = lam - moved - tables.rounding * (norm + mass)
            if not (error <= slack and safe > 1e-30):
                break
            atom, correlation = _hidden_violator(tables, work, size, safe, lam + slack)
            if abs(correlation) <= lam + slack:
                # The residual, scaled until it is feasible, is the dual point.
                scale = lam / max(abs(correlation), lam + error)
                gap = 0.5 * (1 - scale) ** 2 * energy + lam * mass - scale * gain
                return size, x, 0.5 * energy, gap
        for first in range(0, len(gradient), _CACHE_LINE):  # for the next search
            prefetch(gram, atom * len(gradient) + first)
        size, x, admitted = admit(gram, support, size, x, atom, correlation, lam)
        if not admitted:
            break
    return size, x, np.nan, np.nan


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
    """Solve a lasso for each row of `targets`, from its row of the CSR arrays `warm`.

    `out` gets each row's atom count, the indices and the values; it starts with zero
    counts and space for `SLOTS` entries a row. The entries of a row that gets marked as
    `declined` are only a start for `active_set.lasso_rows`. Returns the number of
    entries, and the other rows' half squared residual and duality gap.
    """
    counts, indices, values = out
    # No atom correlates with a target by more than the product of their norms.
    n_live, misfit, gap = 0, 0.0, 0.0
    for row in range(len(targets)):
        energy = 0.0
        for sample in range(targets.shape[1]):
            energy += np.float64(targets[row, sample]) ** 2
        work.energies[n_live], work.live[n_live] = energy, row
        is_live = not energy * tables.longest**2 <= lams[row] ** 2
        n_live += is_live
        misfit += 0.0 if is_live else 0.5 * energy

    stored = 0
    for rank in range(n_live):
        if rank % _TILE == 0:
            _correlate(targets, work.live, rank, tables.search, work.correlations)
        row, initial = work.live[rank], work.correlations[rank % _TILE]
        lam, norm = lams[row] / tables.longest, np.sqrt(work.energies[rank])
        if not (1e-20 < norm < 1e25 and lam > tables.rounding * norm):  # beyond float32
            declined[row] = True
            continue
        entries = slice(warm[0][row], warm[0][row + 1])
        before = warm[1][entries], warm[2][entries]
        size, x, row_misfit, row_gap = _solve(
            tables, work, targets[row], initial, lam, norm, before
        )
        counts[row] = pack(
            work.support, size, x / tables.longest, indices[stored:], values[stored:]
        )
        stored += counts[row]
        if not np.isnan(row_gap):
            misfit, gap = misfit + row_misfit, gap + row_gap
        else:
            declined[row] = True
    return stored, misfit, gap
