"""From a scan, a mask and weights to the samples that get fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import boolean_mask, real_array
from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.axes import VoxelOrder
from dipy_kronsc.core.masked_series import MaskedSeries
from dipy_kronsc.core.rows import copy_masked

_VOXELS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Samples:
    """The usable voxels of a scan, in the order of ``data[mask]``.

    Attributes
    ----------
    signal, references : ndarray of float32, shapes (V, G) and (V, n_b0)
        The diffusion-weighted samples and the b0s; zero where their weight is.
    mask : ndarray of bool
        Where they lie.
    weights, reference_weights : ndarray of float32, or None
        Their weights; None if all are 1.
    """

    signal: NDArray
    references: NDArray
    mask: NDArray[np.bool_]
    weights: NDArray | None = None
    reference_weights: NDArray | None = None

    def reordered(self, order: VoxelOrder) -> "Samples":
        """Return these samples with their voxels and mask in the coded `order`."""
        rows = order.rows(self.mask)
        mask = np.ascontiguousarray(order.coded(self.mask))
        weights = [
            None if part is None else part[rows]
            for part in (self.weights, self.reference_weights)
        ]
        return Samples(self.signal[rows], self.references[rows], mask, *weights)


def check_scan(
    data: ArrayLike, mask: ArrayLike | None, gtab: GradientTable
) -> tuple[NDArray, NDArray[np.bool_]]:
    """Return the data, (X, Y, Z, N) or (X, Y, N), and a boolean mask that fits it."""
    volume: Any = data
    if not isinstance(data, MaskedSeries):
        volume = np.asarray(data) if np.iscomplexobj(data) else real_array("data", data)
    if volume.ndim == 5 and 1 in volume.shape[3:]:
        volume = volume.reshape(*volume.shape[:3], -1)
    if volume.ndim > 4 or volume.shape[-1] != len(gtab.bvals):
        raise ValueError(
            f"data has shape {volume.shape}, but the gradient table has "
            f"{len(gtab.bvals)} rows. Expected (X, Y, Z, {len(gtab.bvals)}) or (X, Y, "
            f"{len(gtab.bvals)})."
        )
    grid = volume.shape[:-1]
    inside = boolean_mask(np.ones(grid, bool) if mask is None else mask)
    if _without_trailing_ones(inside.shape) != _without_trailing_ones(grid):
        raise ValueError(
            f"The mask has shape {inside.shape}, but the data's grid is {grid}. "
            "Resample the mask to that grid."
        )
    return volume, inside.reshape(grid)


def _without_trailing_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    while shape[-1:] == (1,):
        shape = shape[:-1]
    return shape


def check_weights(
    weights: ArrayLike, shape: tuple[int, ...], mask: NDArray[np.bool_]
) -> NDArray:
    """Return `weights`, which broadcast to the data's `shape`, as a view (*grid, N)."""
    if isinstance(weights, MaskedSeries):  # they were checked before they were cut
        return weights
    array = real_array("weights", weights)
    try:
        full = np.broadcast_to(array, shape).reshape(*mask.shape, -1)
    except ValueError:
        raise ValueError(
            f"weights have shape {array.shape}, which does not broadcast to the data's "
            f"{shape}. Give one per volume (N,), per slice and volume (Z, N), per "
            "voxel (X, Y, Z, 1) or per sample."
        ) from None
    if not 0 <= array.min() <= array.max() <= 1:
        inside = full[mask]
        is_valid = (inside >= 0) & (inside <= 1)
        wrong = inside[~is_valid]
        if len(wrong):
            raise ValueError(
                f"weights must be from 0 to 1, but {len(wrong)} in the mask are not, "
                f"such as {wrong[0]:g}. Rescale them; 0 leaves a sample out."
            )
    return full


def b0_rows(volume: NDArray, mask: NDArray[np.bool_], gtab: GradientTable) -> NDArray:
    """Return the b0s of `volume`, (..., N), in `mask`, (V, n_b0)."""
    b0s = np.flatnonzero(gtab.b0s_mask)
    if isinstance(volume, MaskedSeries):
        return copy_masked(volume, mask, [b0s])[0]
    voxels = np.nonzero(mask)
    return np.stack(map_items(lambda b0: volume[..., b0][voxels], b0s), axis=1)


def with_b0s(weighted: NDArray, b0s: NDArray, gtab: GradientTable) -> NDArray:
    """Return the rows, (n, N), of `weighted`, (n, G), and `b0s`, (n, n_b0 or 1)."""
    is_b0 = gtab.b0s_mask
    numbers = np.minimum(np.cumsum(is_b0), b0s.shape[1]) + weighted.shape[1]
    columns = np.where(is_b0, numbers, np.cumsum(~is_b0)) - 1
    return np.hstack([weighted, b0s]).take(columns, axis=1)


def is_usable(
    signal: NDArray,
    references: NDArray,
    lacks_signal: NDArray[np.bool_] | np.bool_ = np.False_,
    lacks_b0: NDArray[np.bool_] | np.bool_ = np.False_,
) -> NDArray[np.bool_]:
    """Return which voxels can be fitted: all is finite, and both parts have signal.

    `signal`, (..., G), and the b0s, (..., n_b0), are zero where their weight is. A part
    that a voxel lacks, having only weights of 0, needs none: the fit fills it in.
    """
    with np.errstate(invalid="ignore"):
        has_b0 = references.sum(axis=-1, dtype=float) > 0
    has_signal = (signal.any(axis=-1) | lacks_signal) & (has_b0 | lacks_b0)
    return has_signal & _is_finite(signal, references)


def usable_mask(
    volume: NDArray,
    mask: NDArray[np.bool_],
    gtab: GradientTable,
    weights: NDArray | None,
) -> NDArray[np.bool_]:
    """Return `mask` without the voxels of `volume`, (X, Y, Z, N), that no fit uses."""
    usable = np.zeros_like(mask)
    slabs = np.cumsum(mask.sum(axis=(0, 1))) // _VOXELS_AT_ONCE
    for slab in np.unique(slabs):  # a copy of all would be as large as the fit's
        part = mask & (slabs == slab)
        if part.any():
            usable[part] = _copy_and_judge(volume, part, gtab, weights)[-1]
    return usable


def _is_finite(signal: NDArray, references: NDArray) -> NDArray[np.bool_]:
    return np.isfinite(signal).all(axis=-1) & np.isfinite(references).all(axis=-1)


def _copy_and_judge(
    volume: NDArray,
    mask: NDArray[np.bool_],
    gtab: GradientTable,
    weights: NDArray | None,
) -> tuple[list[NDArray], list[NDArray], NDArray[np.bool_]]:
    """Return the weighted samples and the b0s, any weights of both, and `is_usable`."""
    groups = [np.flatnonzero(~gtab.b0s_mask), np.flatnonzero(gtab.b0s_mask)]
    parts = copy_masked(volume, mask, groups)
    trust = [] if weights is None else copy_masked(weights, mask, groups)

    def judge(block: slice) -> NDArray[np.bool_]:
        for part, weight in zip(parts, trust, strict=False):
            part[block][weight[block] == 0] = 0
        unmeasured = [~weight[block].any(axis=1) for weight in trust]
        return is_usable(parts[0][block], parts[1][block], *unmeasured)

    return parts, trust, np.concatenate(map_blocks(judge, len(parts[0]), 8192))


def gather_samples(
    volume: NDArray,
    mask: NDArray[np.bool_],
    gtab: GradientTable,
    weights: NDArray | None = None,
) -> Samples:
    """Copy out the masked voxels, leaving out unusable ones with one warning."""
    (signal, references), trust, usable = _copy_and_judge(volume, mask, gtab, weights)
    rows: slice | NDArray = slice(None)
    if not usable.all():
        _report_unusable(_is_finite(signal, references), usable)
        mask = mask.copy()
        rows = usable
        mask[mask] = usable
    kept = [None if part[rows].min() == 1 else part[rows] for part in trust]
    for part, name in zip(kept, ("diffusion-weighted", "b0"), strict=False):
        if part is not None and not part.any():
            raise ValueError(
                f"Every {name} sample in the mask has weight 0. Check the weights: 1 "
                "is a good sample."
            )
    return Samples(signal[rows], references[rows], mask, *kept)


def _report_unusable(finite: NDArray[np.bool_], usable: NDArray[np.bool_]) -> None:
    n_unusable = np.sum(~usable)
    reasons = (
        f"{np.sum(~finite)} with NaN or infinity, and {np.sum(finite & ~usable)} "
        "with no signal in the b0 or in the weighted volumes"
    )
    if n_unusable == len(finite):
        raise ValueError(
            f"No voxel in the mask is usable: there are {reasons}. Check that the mask "
            "belongs to this scan."
        )
    warn(
        f"{n_unusable} of {len(finite)} masked voxels were left out, and their "
        f"results are zero: {reasons}."
    )
