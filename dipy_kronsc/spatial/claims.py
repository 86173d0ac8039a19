"""A quick random test of what a spatial dictionary says about itself."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.spatial.base import SpatialDictionary

_PROBES = 2
_TOLERANCE = 1e-4  # a transform may work in float32 inside


def check_claims(dictionary: SpatialDictionary) -> None:
    """Raise unless `analysis` is the adjoint, and each guarantee holds."""
    name, (n_voxels, n_atoms) = type(dictionary).__name__, dictionary.shape
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((n_voxels, _PROBES))
    coef = rng.standard_normal((n_atoms, _PROBES))
    analysed = _apply(dictionary, "analysis", signal, n_atoms)
    synthesised = _apply(dictionary, "synthesis", coef, n_voxels)
    rebuilt = _apply(dictionary, "synthesis", analysed, n_voxels)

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


def _apply(
    dictionary: SpatialDictionary, method: str, values: NDArray, n_rows: int
) -> NDArray:
    result = np.asarray(getattr(dictionary, method)(values.copy()))
    expected, name = (n_rows, values.shape[1]), type(dictionary).__name__
    if result.shape != expected or np.iscomplexobj(result):
        raise ValueError(
            f"{name}.{method} must turn shape {values.shape} into real numbers of "
            f"shape {expected}, but gave {result.dtype} of shape {result.shape}."
        )
    if not np.isfinite(result).all():
        raise ValueError(f"{name}.{method} gave NaN or infinity for finite input.")
    return result
