"""What a gradient table holds: directions, shells and reference volumes."""

from collections.abc import Callable

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import design_matrix, from_lower_triangular
from numpy.typing import NDArray

TENSOR_AXES = 6  # the fewest that determine a tensor
_SAME_AXIS_COSINE = np.cos(np.radians(2))
_ROUNDING = 1e-6  # between two writings of one b-value, or of one direction's cosine
_JITTER = 0.08  # of the b-value, within one shell
_MIN_JITTER = 20.0  # in s/mm^2, for the lowest shells
# Of the b-value. Imaging gradients add a few percent to a measured b-matrix.
_B_TENSOR_TOLERANCE = 0.1

# For the choice of a tensor's shells.
_MONOEXPONENTIAL_BVAL = 1500  # up to it, the decay is nearly one exponential
_USUAL_BVAL = 1000  # at which FA and MD are commonly stated
_DIFFUSIVITY = 0.9e-3  # in mm^2/s, between those of grey and white matter
_KURTOSIS = 0.9  # between those of grey and white matter
# The SNR of a b0 that is worth as much as the fitted signal, at raw SNRs of 17 to 40.
_SNR_OF_SIZE = 30
_SNR_OF_SHAPE = 75  # the fit takes far more noise from the anisotropy than from a mean
_FA_PER_BIAS = 0.25  # FA moves by 0.035 at b=2000, where MD falls by 14%


def weighted_bvals(gtab: GradientTable) -> NDArray:
    """Return the b-values of the diffusion-weighted volumes, (G,)."""
    return np.asarray(gtab.bvals, dtype=float)[~gtab.b0s_mask]


def weighted_directions(gtab: GradientTable) -> NDArray:
    """Return the weighted volumes' directions, (G, 3), at unit length.

    DIPY does not enforce that length.
    """
    bvecs = np.asarray(gtab.bvecs, dtype=float)[~gtab.b0s_mask]
    return bvecs / np.linalg.norm(bvecs, axis=1, keepdims=True)


def unit_directions(gtab: GradientTable) -> NDArray:
    """Return each volume's direction at unit length, and zeros for a b0: (N, 3)."""
    directions = np.zeros((len(gtab.bvals), 3))
    directions[~gtab.b0s_mask] = weighted_directions(gtab)
    return directions


def changed_table(
    gtab: GradientTable,
    *,
    bvecs: NDArray | None = None,
    volumes: NDArray | list[int] | slice = slice(None),
) -> GradientTable:
    """Return `gtab` with other `bvecs`, (N, 3), or with only some of its `volumes`."""
    return gradient_table(
        gtab.bvals[volumes],
        bvecs=(gtab.bvecs if bvecs is None else bvecs)[volumes],
        big_delta=gtab.big_delta,
        small_delta=gtab.small_delta,
        b0_threshold=gtab.b0_threshold,
        atol=1,  # their lengths are the caller's
    )


def on_shell(bvals: NDArray, bval: float) -> NDArray[np.bool_]:
    """Return which `bvals` differ from `bval` by scanner jitter alone."""
    return abs(bvals - bval) <= max(_MIN_JITTER, _JITTER * bval)


def find_shells(bvals: NDArray) -> list[NDArray]:
    """Group `bvals` into shells, lowest first."""
    shells = []
    remaining = np.sort(bvals)
    while len(remaining) > 0:
        members = on_shell(remaining, remaining[0])
        shells.append(remaining[members])
        remaining = remaining[~members]
    return shells


def shell_members(bvals: NDArray) -> NDArray[np.bool_]:
    """Return which of `bvals` each shell holds, (n_shells, G)."""
    return np.array([np.isin(bvals, shell) for shell in find_shells(bvals)])


def describe_shells(bvals: NDArray) -> str:
    """Return, for instance, "b=1000 (30 volumes), b=2000 (60 volumes)"."""
    return ", ".join(
        f"b={np.median(shell):.0f} ({len(shell)} volumes)"
        for shell in find_shells(bvals)
    )


def tensor_volumes(gtab: GradientTable) -> NDArray[np.bool_] | None:
    """Return the volumes that give a tensor's shape, and so its FA, best, (N,).

    It is None if all of them are too few.
    """
    return _best_volumes(gtab, _error_of_shape)


def diffusivity_volumes(gtab: GradientTable) -> NDArray[np.bool_] | None:
    """Return the volumes that give a tensor's size, its MD, best, (N,).

    It is None if all of them are too few.
    """
    return _best_volumes(gtab, _error_of_size)


def _best_volumes(
    gtab: GradientTable, error: Callable[[float, NDArray], float]
) -> NDArray[np.bool_] | None:
    """Return the volumes up to b=1500, and up to the shell with the least `error`.

    A higher shell lessens the noise, and adds the bias of a decay that slows down. Both
    are worked out for weighted least squares in typical tissue, over its usual MD.
    """
    design = design_matrix(gtab) * np.r_[np.full(6, 1 / _USUAL_BVAL), 1]
    log_signal = -_typical_decay(gtab.bvals)
    signal = np.exp(log_signal)  # its square weights the least squares
    usual_md = _typical_decay(_USUAL_BVAL)
    shells = find_shells(weighted_bvals(gtab))
    errors = {}
    for highest in {max(shell[-1], _MONOEXPONENTIAL_BVAL) for shell in shells}:
        used = gtab.bvals <= highest
        if np.linalg.matrix_rank(design[used]) == design.shape[1]:
            estimator = np.linalg.pinv(design[used] * signal[used, None])[:6] / usual_md
            # What a unit of each volume's signal adds to the tensor, (n, 3, 3).
            tensors = from_lower_triangular(estimator.T)
            bias = np.einsum("n,nii->", (signal * log_signal)[used], tensors) / 3 - 1
            errors[highest] = error(bias, tensors)
    if not errors:
        return None
    return gtab.bvals <= min(errors, key=lambda highest: errors[highest])


def _typical_decay(bvals: NDArray | float) -> NDArray:
    """Return ``-log(S / S0) = 3 / K log(1 + b D K / 3)`` for typical tissue.

    It is the decay of gamma-distributed diffusivities with the mean D and kurtosis K.
    """
    return 3 / _KURTOSIS * np.log1p(bvals * _DIFFUSIVITY * _KURTOSIS / 3)


def _error_of_size(bias: float, noise: NDArray) -> float:
    """Return the squared relative error of MD.

    `bias` is MD's relative bias, and `noise`, (n, 3, 3), what each volume's noise adds
    to the tensor at an SNR of 1.
    """
    variance = np.sum((np.einsum("nii->n", noise) / 3) ** 2)
    return bias**2 + variance / _SNR_OF_SIZE**2


def _error_of_shape(bias: float, noise: NDArray) -> float:
    """Return the squared error of FA, for the arguments of `_error_of_size`.

    A low FA squared is half the anisotropy's energy, and of the five components of that
    anisotropy's noise, one lies along it.
    """
    anisotropy = np.sum(noise**2) - np.sum(np.einsum("nii->n", noise) ** 2) / 3
    return (_FA_PER_BIAS * bias) ** 2 + anisotropy / (2 * 5 * _SNR_OF_SHAPE**2)


def count_axes(directions: NDArray) -> int:
    """Count the directions that are neither repeated nor opposite."""
    repeats = np.tril(abs(directions @ directions.T) > _SAME_AXIS_COSINE, -1)
    return int((~repeats.any(axis=1)).sum())


def matching_volumes(measured: GradientTable, wanted: GradientTable) -> NDArray:
    """Return each measured volume's share in each wanted one, (G, K).

    On the scan's own table, repeats keep apart. On any other they are averaged.
    """
    own = weighted_bvals(measured)
    other = weighted_bvals(wanted)
    cosines = weighted_directions(measured) @ weighted_directions(wanted).T
    same = (abs(cosines) > 1 - _ROUNDING) & np.isclose(own[:, None], other, _ROUNDING)
    if len(own) == len(other) and same.diagonal().all():
        return np.eye(len(own))
    return same / np.maximum(same.sum(axis=0), 1)


def check_table(gtab: GradientTable) -> None:
    """Raise on what DIPY lets into a gradient table but nothing can use."""
    if not isinstance(gtab, GradientTable):
        raise TypeError(
            f"gtab must be a GradientTable, not {type(gtab).__name__}. Make one with "
            "dipy.core.gradients.gradient_table(bvals, bvecs=bvecs)."
        )
    invalid = np.flatnonzero(~np.isfinite(gtab.bvals) | (gtab.bvals < 0))
    if len(invalid) > 0:
        raise ValueError(
            f"Volume {invalid[0]} (counting from 0) has the b-value "
            f"{gtab.bvals[invalid[0]]}. Correct it in the gradient table."
        )
    has_direction = np.linalg.norm(gtab.bvecs, axis=1) > 0
    undirected = np.flatnonzero(~gtab.b0s_mask & ~has_direction)
    if len(undirected) > 0:
        raise ValueError(
            f"Volume {undirected[0]} (counting from 0) has "
            f"b={gtab.bvals[undirected[0]]:g} but no direction. If it is a derived "
            "trace image, remove it; if it is a true b0, set its b-value to 0."
        )
    _check_linear_encoding(gtab)


def _check_linear_encoding(gtab: GradientTable) -> None:
    """Raise unless each b-tensor is what its b-value and b-vector already say."""
    if getattr(gtab, "btens", None) is None:
        return
    axes = weighted_directions(gtab)
    bvals = weighted_bvals(gtab)
    shapes = np.asarray(gtab.btens)[~gtab.b0s_mask] / bvals[:, None, None]
    misfit = np.linalg.norm(shapes - axes[:, :, None] * axes[:, None], axis=(1, 2))
    others = np.flatnonzero(~gtab.b0s_mask)[~(misfit <= _B_TENSOR_TOLERANCE)]
    if len(others) > 0:
        raise ValueError(
            f"gtab.btens gives {len(others)} volumes, first volume {others[0]} "
            "(counting from 0), a b-tensor that is not linear along their b-vector "
            "at their b-value. Planar and spherical encodings are not modelled: keep "
            "the b0 and the linear (LTE) volumes only."
        )


def check_weighted(gtab: GradientTable) -> None:
    """Raise unless the table is valid and has diffusion-weighted volumes."""
    check_table(gtab)
    if gtab.b0s_mask.all():
        raise ValueError(
            "No volume is diffusion-weighted: the highest b-value is "
            f"{gtab.bvals.max():g} and b0_threshold is {gtab.b0_threshold:g}. b-values "
            "must be in s/mm^2; multiply ms/um^2 by 1000. A series of b0s alone has "
            "nothing to fit."
        )


def check_reference(gtab: GradientTable) -> None:
    """Raise unless the table has a b0 volume."""
    if not gtab.b0s_mask.any():
        raise ValueError(
            f"There is no b0 volume: the lowest b-value is {gtab.bvals.min():g} and "
            f"b0_threshold is {gtab.b0_threshold:g}. If that is the reference image, "
            "raise b0_threshold above it."
        )
