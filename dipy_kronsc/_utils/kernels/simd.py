"""SIMD vectors, for use inside tuned kernels.

A processor can add or multiply several numbers with one instruction, if they sit side
by side in one register. Numba uses this for long loops, but ours have only a few steps,
so we say it ourselves. Think of a vector as a tiny NumPy array of fixed length that is
never written to memory until you ask::

    x = load(array, 32, 16)       # like array.ravel()[32:48]
    store(out, 0, 2 * x + 1)      # like out.ravel()[:16] = 2 * x + 1
    total(x)                      # like x.sum()

Vectors add, subtract, multiply and divide with each other and with numbers, in the
precision and width of the first that is a vector; a narrower second one is repeated.
Widths are constants and powers of two. Positions count through a C-ordered array as if
it were flat, and only NUMBA_BOUNDSCHECK=1 checks them.

`intrinsics` describes each operation to LLVM, the compiler behind Numba, which picks
the instructions for the processor at hand. You need not read it to use them.
"""

from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.compiler import give_up_tuning, subroutine

try:
    from dipy_kronsc._utils.kernels.intrinsics import (
        HAS_WIDE_REGISTERS,
        SQUARE,
        any_negative,
        first_zero,
        folded,
        load,
        prefetch,
        put,
        store,
        top_key,
        total,
        transpose,
        zeros,
    )
except Exception as error:  # it uses Numba's internals, which may have changed
    give_up_tuning(error)
    HAS_WIDE_REGISTERS, SQUARE = False, 16
    any_negative = first_zero = folded = load = prefetch = put = None
    store = top_key = total = transpose = zeros = None


# The width of float32 vectors of which four fit in the registers, with some to spare.
WIDE = 64 if HAS_WIDE_REGISTERS else 16
# Rows that are read `WIDE` numbers at a time are padded to a multiple of this.
PADDING = 64
# The multiple that `dot` needs.
DOUBLES = 16


@subroutine
def dot(matrix: NDArray, row: int, vector: NDArray) -> float:
    """Return ``matrix[row] @ vector``, whose length is a multiple of `DOUBLES`."""
    sums = zeros(matrix, DOUBLES)
    for first in range(0, len(vector), DOUBLES):
        entries = load(matrix, row * len(vector) + first, DOUBLES)
        sums += entries * load(vector, first, DOUBLES)
    return total(sums)
