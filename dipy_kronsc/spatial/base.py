"""What every spatial dictionary provides, and a test of what it claims."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import check_count, real_array
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc._utils.saving import Arrays, Savable, from_arrays, saved_as, to_arrays

_CHANNELS_PER_TASK = 16  # of float32, one cache line
_N_PROBES = 2  # random vectors in `check_claims`; a false claim fails on almost any
_TOLERANCE = 1e-4  # of `check_claims`, since a transform may work in float32 inside


class SpatialDictionary(Savable, ABC):
    """A V x N matrix Psi, applied without being formed.

    To bring your own, set `shape` and what you can guarantee, and write
    `synthesis` and its exact adjoint `analysis`. Rows follow the order of
    ``data[mask]``. A random test checks all this before a fit.

    Attributes
    ----------
    shape : tuple of int
        (V, N): the numbers of voxels and of atoms.
    orthonormal : bool
        Whether Psi is square with ``Psi^T Psi = I``.
    tight : bool
        Whether ``Psi Psi^T = I``.
    norm_bound : float or None
        An upper bound on the largest singular value. When it is None and the
        dictionary is not tight, the solvers estimate it.
    """

    shape: tuple[int, int]
    orthonormal: bool = False
    tight: bool = False
    norm_bound: float | None = None

    def __repr__(self) -> str:
        n_voxels, n_atoms = self.shape
        return f"<{type(self).__name__}: {n_atoms} atoms, on {n_voxels} voxels>"

    @abstractmethod
    def synthesis(self, coef: NDArray) -> NDArray:
        """Return ``Psi @ coef``: (N, K) to a new (V, K) array of the same dtype."""

    @abstractmethod
    def analysis(self, signal: NDArray) -> NDArray:
        """Return ``Psi.T @ signal``: (V, K) to a new (N, K) array of the same dtype."""

    @property
    def scales(self) -> NDArray[np.integer]:
        """The scale of each atom, (N,); 0 is the finest."""
        return np.zeros(self.shape[1], dtype=np.int8)

    def shifted(self, offset: tuple[int, ...]) -> "SpatialDictionary":
        """Return this dictionary with its grid moved by `offset` voxels."""
        raise ValueError(
            f"shifts > 1 needs a wavelet, and {type(self).__name__} has no translated "
            "copies. Use shifts=1, or spatial='haar'."
        )


@saved_as("identity")
class Identity(SpatialDictionary):
    """One atom per voxel, which makes the fit voxel-wise (the paper's I-SR).

    Parameters
    ----------
    n_voxels : int
        V.
    """

    orthonormal = tight = True

    def __init__(self, n_voxels: int) -> None:
        n_voxels = check_count("n_voxels", n_voxels, low=0)
        self.shape = (n_voxels, n_voxels)

    def synthesis(self, coef: NDArray) -> NDArray:
        """Return a copy of `coef`, (V, K)."""
        return as_channels(coef, self.shape[1]).copy()

    def analysis(self, signal: NDArray) -> NDArray:
        """Return a copy of `signal`, (V, K)."""
        return self.synthesis(signal)

    def _to_arrays(self) -> Arrays:
        return {"n_voxels": self.shape[0]}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        return cls(arrays["n_voxels"].item())


@saved_as("restricted")
class Restricted(SpatialDictionary):
    """The rows of `parent` that `rows` picks: booleans, or distinct indices."""

    def __init__(self, parent: SpatialDictionary, rows: NDArray) -> None:
        self.parent = parent
        self.rows = rows
        self.shape = (len(np.arange(parent.shape[0])[rows]), parent.shape[1])
        self.tight = parent.tight or parent.orthonormal
        self.norm_bound = parent.norm_bound

    def __repr__(self) -> str:
        return super().__repr__().replace("Restricted", type(self.parent).__name__)

    def synthesis(self, coef: NDArray) -> NDArray:
        return self.parent.synthesis(coef)[self.rows]

    def analysis(self, signal: NDArray) -> NDArray:
        signal = as_channels(signal, self.shape[0])
        filled = np.zeros((self.parent.shape[0], signal.shape[1]), signal.dtype)
        filled[self.rows] = signal
        return self.parent.analysis(filled)

    @property
    def scales(self) -> NDArray[np.integer]:
        return self.parent.scales

    def shifted(self, offset: tuple[int, ...]) -> SpatialDictionary:
        return Restricted(self.parent.shifted(offset), self.rows)

    def _to_arrays(self) -> Arrays:
        return {"rows": self.rows, "parent": to_arrays(self.parent)}

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        return cls(from_arrays(arrays["parent"]), arrays["rows"])


def as_channels(values: ArrayLike, n_rows: int) -> NDArray:
    """Return `values` as an (n_rows, K) array of float32 or float64."""
    array = real_array("The input of a spatial dictionary", values)
    if array.ndim != 2 or len(array) != n_rows:
        raise ValueError(
            f"Expected an array of shape ({n_rows}, K), not {array.shape}."
        )
    return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)


def map_channels(
    transform: Callable[[NDArray, NDArray], None], given: NDArray, n_in: int, n_out: int
) -> NDArray:
    """Turn `given`, (n_in, K), into (n_out, K), a few columns at a time, in threads.

    ``transform(columns, out)`` writes the result for some columns to `out`.
    """
    values = as_channels(given, n_in)
    result = np.empty((n_out, values.shape[1]), values.dtype)

    def transform_chunk(chunk: slice) -> None:
        transform(values[:, chunk], result[:, chunk])

    map_blocks(transform_chunk, values.shape[1], _CHANNELS_PER_TASK)
    return result


def check_offset(offset: tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    """Return one non-negative whole number per axis; None means zeros."""
    if offset is None:
        return (0,) * ndim
    if len(offset) != ndim:
        raise ValueError(
            f"offset needs one entry per mask axis ({ndim}), not {offset}."
        )
    return tuple(check_count("offset", step, low=0, high=1023) for step in offset)


def check_claims(dictionary: SpatialDictionary) -> None:
    """Raise unless `analysis` is the adjoint, and each guarantee holds."""
    name = type(dictionary).__name__
    n_voxels, n_atoms = dictionary.shape
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((n_voxels, _N_PROBES))
    coef = rng.standard_normal((n_atoms, _N_PROBES))
    analysed = _checked_call(dictionary, "analysis", signal, n_atoms)
    synthesised = _checked_call(dictionary, "synthesis", coef, n_voxels)
    rebuilt = _checked_call(dictionary, "synthesis", analysed, n_voxels)

    # Products of random vectors grow only as the norm of one of them.
    scale = max(np.linalg.norm(analysed), np.linalg.norm(synthesised))
    if abs(synthesised.T @ signal - coef.T @ analysed).max() > _TOLERANCE * scale:
        raise ValueError(
            f"{name}.analysis is not the adjoint of its synthesis: <synthesis(c), s> "
            "differs from <c, analysis(s)>. Write Psi.T there, not the inverse of Psi."
        )
    is_tight = np.linalg.norm(rebuilt - signal) <= _TOLERANCE * np.linalg.norm(signal)
    for claim, holds, meaning in (
        ("orthonormal", is_tight and n_voxels == n_atoms, "square with Psi^T Psi = I"),
        ("tight", is_tight, "such that Psi Psi^T = I"),
    ):
        if getattr(dictionary, claim) and not holds:
            raise ValueError(
                f"{name} claims to be {claim}, but it is not {meaning}. Set {claim} = "
                "False, or mend its scaling."
            )
    gain = np.linalg.norm(rebuilt) / (np.linalg.norm(analysed) or 1)
    bound = dictionary.norm_bound
    if bound is not None and gain > (1 + _TOLERANCE) * bound:
        raise ValueError(
            f"{name} has norm_bound={bound:.4g}, but it lengthens a vector {gain:.4g} "
            "times. Raise norm_bound, or set it to None."
        )


def _checked_call(
    dictionary: SpatialDictionary, method: str, values: NDArray, n_rows: int
) -> NDArray:
    """Call a `method` of `dictionary`; raise unless it gives `n_rows` finite rows."""
    result = np.asarray(getattr(dictionary, method)(values.copy()))
    expected = (n_rows, values.shape[1])
    name = type(dictionary).__name__
    if result.shape != expected or np.iscomplexobj(result):
        raise ValueError(
            f"{name}.{method} must turn shape {values.shape} into real numbers of "
            f"shape {expected}, but gave {result.dtype} of shape {result.shape}."
        )
    if not np.isfinite(result).all():
        raise ValueError(f"{name}.{method} gave NaN or infinity for finite input.")
    return result
