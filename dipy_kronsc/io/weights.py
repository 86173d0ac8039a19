"""Weights of samples: eddy's outlier map, SHARD's slice weights, or a 4D image."""

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc.io.images import ImageFile, is_image_name, read_beside
from dipy_kronsc.io.tables.text import Table, read_table

_ROUNDING = 1e-3  # of an image stored as scaled integers


def read_weights(
    path: PathLike, scan: ImageFile, kept: NDArray[np.bool_], slice_axis: int | None
) -> NDArray[np.float32]:
    """Return the weights of the `kept` volumes, (X, Y, Z, n) or one per slice."""
    if is_image_name(path):
        weights = read_beside(path, scan, scan.n_volumes, kept)
        weights[np.isnan(weights)] = 0
        _check_range(path, weights)
    else:
        table = read_table(path, fractions=True)
        _check_range(path, table.values)
        axis = _axis_of(table, scan, slice_axis)
        weights = _slice_weights(table, scan, axis)[:, kept].astype(np.float32)
        weights = np.moveaxis(weights[None, None], 2, axis)
    return weights.clip(0, 1, out=weights)


def _check_range(path: PathLike, values: NDArray) -> None:
    low, high = values.min(), values.max()
    if not -_ROUNDING <= low <= high <= 1 + _ROUNDING:
        raise ValueError(
            f"{path} holds values from {low:.4g} to {high:.4g}, but weights lie from 0 "
            "to 1. Of eddy's files, give the one that ends in .eddy_outlier_map."
        )


def _axis_of(table: Table, scan: ImageFile, slice_axis: int | None) -> int:
    """Return the voxel axis that `table` counts along, if it fits any that it could."""
    # MRtrix turns an image so that its third axis is the nearest to the world's.
    upright = int(np.argmax(nib.io_orientation(scan.affine)[:, 0] == 2))
    axes = [2, upright] if slice_axis is None else [slice_axis, 2, upright]
    if "command_history" in " ".join(table.heading):  # MRtrix wrote it
        axes.insert(0, upright)
    shape = sorted(table.values.shape)
    fitting = (a for a in axes if shape == sorted([scan.grid[a], scan.n_volumes]))
    return next(fitting, axes[0])


def _slice_weights(table: Table, scan: ImageFile, axis: int) -> NDArray:
    """Return (slices, volumes), where 1 is good."""
    values, n_slices, n_volumes = table.values, scan.grid[axis], scan.n_volumes
    row_per_volume = values.shape == (n_volumes, n_slices)
    if not (row_per_volume or values.shape == (n_slices, n_volumes)):
        raise ValueError(
            f"{table.path} has shape {values.shape}, but the {n_slices} slices and "
            f"{n_volumes} volumes of {scan.path} need {(n_volumes, n_slices)} from "
            f"eddy or {(n_slices, n_volumes)} from SHARD. Give this scan's file, with "
            f"all its volumes.{table.skipped}"
        )
    # Most slices are good, so where nothing else tells, the commonest value does.
    marks_outliers = "outlier" in " ".join(table.heading).lower() or values.mean() < 0.5
    marks_outliers &= np.isin(values, (0, 1)).all()
    if marks_outliers and row_per_volume:
        return 1 - values.T
    if marks_outliers and values.mean() < 0.5:
        raise ValueError(
            f"{table.path} has a row per slice, like SHARD's weights, but is mostly 0, "
            "like eddy's outlier map. Write 1 for the good slices, or a row per volume."
        )
    if values.shape != (n_slices, n_volumes):
        return values.T
    # SHARD counts as MRtrix does: upwards, forwards or to the right.
    return values[:: int(nib.io_orientation(scan.affine)[axis, 1])]
