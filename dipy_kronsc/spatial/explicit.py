"""Spatial dictionaries given as matrices."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from dipy_kronsc._utils.checks import finite_matrix
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._utils.saving import Arrays, saved_as
from dipy_kronsc.spatial.base import SpatialDictionary, as_channels, check_claims

_ROWS_PER_TASK = 512


@saved_as("matrix")
class Matrix(SpatialDictionary):
    """An explicit Psi, used as given.

    Tight and orthonormal matrices are recognised, and get the faster solvers.

    Parameters
    ----------
    matrix : array_like or scipy.sparse array, shape (V, N)
        One atom per column; under- or overcomplete.
    """

    def __init__(self, matrix: Any) -> None:
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix)
            finite_matrix("The spatial matrix", np.append(matrix.data, 0)[None])
        else:
            matrix = finite_matrix("The spatial matrix", matrix)
        self.matrix = matrix.astype(np.float64)
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.tight = _is_tight(self.matrix, matrix.dtype)
        self.orthonormal = self.tight and self.shape[0] == self.shape[1]

    def synthesis(self, coef: NDArray) -> NDArray:
        """Return ``Psi @ coef``: (N, K) to (V, K)."""
        return _multiply(self.matrix, as_channels(coef, self.shape[1]))

    def analysis(self, signal: NDArray) -> NDArray:
        """Return ``Psi.T @ signal``: (V, K) to (N, K)."""
        return _multiply(self.matrix.T, as_channels(signal, self.shape[0]))

    def _to_arrays(self) -> Arrays:
        return {"sparse" if sparse.issparse(self.matrix) else "dense": self.matrix}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays["sparse" if "sparse" in arrays else "dense"])


@saved_as("separable")
class Separable(SpatialDictionary):
    """``Psi_x (x) Psi_y (x) Psi_z`` on a full box, applied by mode products.

    Parameters
    ----------
    *factors : array_like
        One matrix (axis length, atoms) per axis of the box, in order.
    """

    def __init__(self, *factors: ArrayLike) -> None:
        if not factors:
            raise ValueError("Separable needs one matrix per axis, and got none.")
        given = [finite_matrix("Each factor", factor) for factor in factors]
        self.factors = [factor.astype(np.float64) for factor in given]
        self.shape = (
            math.prod(factor.shape[0] for factor in given),
            math.prod(factor.shape[1] for factor in given),
        )
        self.tight = all(_is_tight(factor, factor.dtype) for factor in given)
        self.orthonormal = self.tight and self.shape[0] == self.shape[1]
        self.norm_bound = math.prod(float(np.linalg.norm(f, 2)) for f in self.factors)

    def synthesis(self, coef: NDArray) -> NDArray:
        """Return ``Psi @ coef``: (N, K) to (V, K)."""
        return _mode_products(self.factors, as_channels(coef, self.shape[1]))

    def analysis(self, signal: NDArray) -> NDArray:
        """Return ``Psi.T @ signal``: (V, K) to (N, K)."""
        transposed = [factor.T for factor in self.factors]
        return _mode_products(transposed, as_channels(signal, self.shape[0]))

    def _to_arrays(self) -> Arrays:
        return {"factors": {str(axis): f for axis, f in enumerate(self.factors)}}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        factors = arrays["factors"]
        return cls(*(factors[str(axis)] for axis in range(len(factors))))


def as_spatial(dictionary: Any) -> SpatialDictionary:
    """Wrap a matrix in `Matrix`; test a dictionary object and pass it through."""
    if isinstance(dictionary, SpatialDictionary):
        check_claims(dictionary)
        return dictionary
    if sparse.issparse(dictionary) or np.ndim(dictionary) == 2:
        return Matrix(dictionary)
    raise ValueError(
        "spatial must be a V x N matrix or a SpatialDictionary, such as "
        f"dipy_kronsc.spatial.Haar(mask), not {dictionary!r:.60}."
    )


def _multiply(matrix: NDArray | sparse.sparray, values: NDArray) -> NDArray:
    """Return ``matrix @ values`` in the dtype of `values`; a dense one in threads."""
    if sparse.issparse(matrix):
        return (matrix @ values).astype(values.dtype, copy=False)
    parts = map_blocks(lambda rows: matrix[rows] @ values, len(matrix), _ROWS_PER_TASK)
    return np.concatenate(parts, dtype=values.dtype)


def _mode_products(factors: Sequence[NDArray], values: NDArray) -> NDArray:
    """Return ``kron(*factors) @ values``, by one product along each axis."""
    n_channels = values.shape[1]
    finished = 1  # the size of the axes that are done
    for factor in factors:
        lines = values.reshape(finished, factor.shape[1], -1)
        values = factor.astype(values.dtype) @ lines
        finished *= len(factor)
    return values.reshape(finished, n_channels)


def _is_tight(matrix: NDArray | sparse.sparray, dtype: np.dtype) -> bool:
    """Return whether ``Psi Psi^T = I`` to the precision of `dtype`, by probing."""
    probes = np.random.default_rng(0).standard_normal((matrix.shape[0], 4))
    error = abs(matrix @ (matrix.T @ probes) - probes).max()
    return bool(error < (2e-6 if dtype == np.float32 else 1e-10))
