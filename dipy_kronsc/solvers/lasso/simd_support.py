"""The support of one short code, as the tuned lasso grows and prunes it.

The inverse of the support's Gram matrix is kept in place of a Cholesky factor, a row in
one SIMD vector, so that no step waits for a triangular solve. The values, `x`, are
a vector too. An atom that leaves frees its slot, whose value is zero, as are its row
and column of the inverse. `size` counts the slots up to the last that was ever taken.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned
from dipy_kronsc._utils.kernels.compiler import subroutine
from dipy_kronsc._utils.kernels.simd import (
    any_negative,
    first_zero,
    load,
    put,
    store,
    top_key,
    total,
    zeros,
)

SLOTS, _SLOT_MASK = 32, 31
# An explicit inverse loses its accuracy on atoms with less energy outside the support.
_NEARLY_DEPENDENT = 1e-6


class Support(NamedTuple):
    """Each slot's atom, the inverse, and scratch in which to read single entries."""

    atoms: NDArray
    inverse: NDArray
    x: NDArray
    scratch: NDArray


def make_support() -> Support:
    """Return one thread's support."""
    rows = aligned((SLOTS + 2, SLOTS), np.float64)
    return Support(np.zeros(SLOTS, np.uint32), rows[:SLOTS], rows[-2], rows[-1])


@subroutine
def _project(gram: NDArray, support: Support, size: int, atom: int) -> tuple[Any, Any]:
    """Return the overlaps of `atom` with the support, and its fit on the support."""
    overlaps = fit = zeros(support.inverse, SLOTS)
    for slot in range(size):
        overlap = np.float64(gram[support.atoms[slot], np.uint32(atom)])
        overlaps = put(overlaps, slot, overlap)
        fit += load(support.inverse, slot * SLOTS, SLOTS) * overlap
    return overlaps, fit


@subroutine
def _occupy(support: Support, size: int, slot: int, fit: Any, outside: float) -> None:
    """Border the inverse at the free `slot`; `size` counts that slot."""
    inverse, border = support.inverse, put(fit, slot, -1.0)
    store(support.scratch, 0, border)
    store(inverse, slot * SLOTS, zeros(inverse, SLOTS))
    border *= 1 / outside
    for row in range(size):
        change = border * support.scratch[row]
        store(inverse, row * SLOTS, load(inverse, row * SLOTS, SLOTS) + change)


@subroutine
def _vacate(inverse: NDArray, size: int, slot: int) -> Any:
    """Take `slot` out of the inverse; return its former row over its diagonal."""
    leaving = load(inverse, slot * SLOTS, SLOTS) * (1 / inverse[slot, slot])
    for row in range(size):
        rest = load(inverse, row * SLOTS, SLOTS) - leaving * inverse[row, slot]
        store(inverse, row * SLOTS, put(rest, slot, 0.0))
    store(inverse, slot * SLOTS, zeros(inverse, SLOTS))
    return leaving


@subroutine
def start(
    gram: NDArray,
    support: Support,
    correlation: NDArray,
    lam: float,
    indices: NDArray,
    values: NDArray,
) -> tuple[int, Any]:
    """Solve on a warm support, drop the wrong signs; return the size and values."""
    size, x = np.int64(0), zeros(support.x, SLOTS)
    signs = x
    for entry in range(len(indices)):
        atom, sign = np.int64(indices[entry]), np.copysign(1.0, values[entry])
        overlaps, fit = _project(gram, support, size, atom)
        outside = gram[atom, atom] - total(overlaps * fit)
        if size < SLOTS and outside > _NEARLY_DEPENDENT * gram[atom, atom]:
            step = (correlation[atom] - total(overlaps * x) - lam * sign) / outside
            x, signs = put(x - fit * step, size, step), put(signs, size, sign)
            support.atoms[size] = atom
            _occupy(support, size + 1, size, fit, outside)
            size += 1
    for _ in range(size):
        if not any_negative(x * signs):
            break
        slot = np.int64(top_key(0.0 - x * signs, 0, _SLOT_MASK, False) & _SLOT_MASK)
        store(support.x, 0, x)
        x = put(x - _vacate(support.inverse, size, slot) * support.x[slot], slot, 0.0)
    return int(size), x


@subroutine
def admit(
    gram: NDArray,
    support: Support,
    size: int,
    x: Any,
    atom: int,
    correlation: float,
    lam: float,
) -> tuple[int, Any, bool]:
    """Grow `atom` until its `correlation` is down to `lam`, dropping what reaches zero.

    Returns the size, the values, and whether a slot was free for the atom.
    """
    inverse = support.inverse
    overlaps, fit = _project(gram, support, size, atom)
    sign, violation = np.copysign(1.0, correlation), abs(correlation) - lam
    outside, grown = gram[atom, atom] - total(overlaps * fit), 0.0
    for _ in range(size):
        # The values after a whole step, times `outside`: this test needs no division.
        after = x * outside - fit * (sign * violation)
        if outside > 0 and not any_negative(after * x):
            break
        key = top_key(fit * sign / (x + 1e-300), 0, _SLOT_MASK, False)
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
    support.atoms[slot], size = atom, max(size, int(slot) + 1)
    _occupy(support, size, slot, fit, outside)
    return size, x, True


@subroutine
def pack(support: Support, size: int, x: Any, indices: NDArray, values: NDArray) -> int:
    """Write the occupied slots in the order of their atoms; return their count."""
    store(support.x, 0, x)
    atoms, kept, count = support.atoms, support.x, np.int64(0)
    for slot in range(size):
        kept[count], atoms[count] = kept[slot], atoms[slot]
        count += kept[slot] != 0
    for slot in range(count):
        rank = 0
        for other in range(count):
            rank += atoms[other] * SLOTS + other < atoms[slot] * SLOTS + slot
        indices[rank], values[rank] = atoms[slot], kept[slot]
    return int(count)
