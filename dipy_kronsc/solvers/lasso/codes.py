"""Sparse codes, and the dense rows that they stand for.

Inside the package arrays are stored transposed, so that the samples of one
voxel or spatial atom are contiguous: targets are (N_spatial, G), and a code is
C^T as a CSR matrix (N_spatial, N_angular).
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.parallel import map_blocks

Code: TypeAlias = sparse.csr_array
# Spatial atoms in increasing order, or the slice of them all.
Rows: TypeAlias = NDArray[np.intp] | slice
# Some rows of a code: the number of atoms in each, their indices and their values.
Entries: TypeAlias = tuple[NDArray, NDArray, NDArray]

BLOCK = 2048  # rows for a thread at a time
_CACHED_VALUES = 2**17  # as many as stay in the cache of one core


def accumulate(out: NDArray, code: Code, atoms: NDArray, gain: float = 1.0) -> NDArray:
    """Add ``gain * code @ atoms`` to the C-ordered `out`, and return it."""
    scaled = gain * atoms

    def add_block(block: slice) -> None:
        out[block] += code[block] @ scaled

    map_blocks(add_block, len(out), 4 * BLOCK)
    return out


def expand(code: Code, atoms: NDArray, dtype: np.dtype | type) -> NDArray:
    """Return ``code @ atoms`` as a dense (N_spatial, K) array."""
    return accumulate(np.zeros((code.shape[0], atoms.shape[1]), dtype), code, atoms)


def empty_code(n_spatial: int, n_angular: int) -> Code:
    """Return the all-zero code."""
    return Code((n_spatial, n_angular), dtype=np.float64)


def with_values(code: Code, values: NDArray) -> Code:
    """Return a code with the support of `code` and other `values`."""
    return Code((values, code.indices, code.indptr), shape=code.shape)


def used_rows(code: Code) -> NDArray[np.bool_]:
    """Return which spatial atoms `code` uses, (N_spatial,)."""
    return code.indptr[1:] > code.indptr[:-1]


def narrowed(code: Code, rows: Rows) -> Code:
    """Return the `rows` of a code, which include all that it uses."""
    if isinstance(rows, slice):
        return code
    indptr = np.append(code.indptr[rows], code.indptr[-1:])
    return Code((code.data, code.indices, indptr), (len(rows), code.shape[1]))


def widened(code: Code, rows: Rows, n_spatial: int) -> Code:
    """Return a code of `n_spatial` rows that holds `code` in `rows`, and else zeros."""
    if isinstance(rows, slice):
        return code
    indptr = np.repeat(code.indptr, np.diff(rows, prepend=-1, append=n_spatial))
    return Code((code.data, code.indices, indptr), (n_spatial, code.shape[1]))


def combine(a: float, x: NDArray, b: float, y: NDArray) -> NDArray:
    """Return ``a x + b y``, in threads and without large temporaries."""
    out = np.empty(x.shape, np.result_type(x, y))

    def fill(block: slice) -> None:
        np.multiply(x[block], a, out=out[block])
        out[block] += b * y[block]

    map_blocks(fill, len(out), 1 + _CACHED_VALUES // x.shape[1])
    return out


def per_entry(code: Code, row_values: NDArray) -> NDArray:
    """Repeat one value per spatial atom for each of its stored entries."""
    return np.repeat(row_values, np.diff(code.indptr))


def l1_penalty(code: Code, lams: NDArray) -> float:
    """Return the l1 norm of `code`, with the weight `lams` for each spatial atom."""
    if lams.min() == lams.max():
        return float(lams[0] * abs(code.data).sum())
    return float(per_entry(code, lams) @ abs(code.data))


def stack_rows(parts: Sequence[Entries], n_angular: int) -> Code:
    """Join blocks of (atom counts, indices, values) into one code."""
    counts, indices, values = map(np.concatenate, zip(*parts, strict=True))
    indptr = np.zeros(len(counts) + 1, np.int32 if len(values) < 2**31 else np.int64)
    np.cumsum(counts, out=indptr[1:])
    return Code((values, indices, indptr), shape=(len(counts), n_angular))
