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
    """Read the weights of the `kept` volumes of `scan`, from 0 to 1.

    They are (X, Y, Z, n) from an image. From a table they have length 1 along the two
    axes within a slice, as in (1, 1, Z, n).
    """
    if is_image_name(path):
        weights = read_beside(path, scan, scan.n_volumes, kept)
        weights[np.isnan(weights)] = 0
        _check_range(path, weights)
    else:
        table = read_table(path, fractions=True)
        _check_range(path, table.values)
        axis = _counted_axis(table, scan, slice_axis)
        weights = _slice_weights(table, scan, axis)[:, kept].astype(np.float32)
        weights = np.moveaxis(weights[None, None], 2, axis)
    return weights.clip(0, 1, out=weights)


def _check_range(path: PathLike, values: NDArray) -> None:
    low = values.min()
    high = values.max()
    if not -_ROUNDING <= low <= high <= 1 + _ROUNDING:
        raise ValueError(
            f"{path} holds values from {low:.4g} to {high:.4g}, but weights lie from 0 "
            "to 1. Of eddy's files, give the one that ends in .eddy_outlier_map."
        )


def _counted_axis(table: Table, scan: ImageFile, slice_axis: int | None) -> int:
    """Return the likeliest voxel axis that has as many slices as `table`."""
    # MRtrix turns an image so that its third axis is the nearest to the world's.
    upright = int(np.argmax(nib.io_orientation(scan.affine)[:, 0] == 2))
    axes = [2, upright]
    if slice_axis is not None:
        axes.insert(0, slice_axis)
    if "command_history" in " ".join(table.heading):  # MRtrix wrote it
        axes.insert(0, upright)
    for axis in axes:
        if sorted(table.values.shape) == sorted([scan.grid[axis], scan.n_volumes]):
            return axis
    return axes[0]


def _slice_weights(table: Table, scan: ImageFile, axis: int) -> NDArray:
    """Return eddy's or SHARD's table as weights, (slices, volumes), where 1 is good."""
    values = table.values
    eddy_shape = scan.n_volumes, scan.grid[axis]
    shard_shape = eddy_shape[::-1]
    if values.shape not in (eddy_shape, shard_shape):
        raise ValueError(
            f"{table.path} has shape {values.shape}, but the {scan.grid[axis]} slices "
            f"and {scan.n_volumes} volumes of {scan.path} need {eddy_shape} from eddy "
            f"or {shard_shape} from SHARD. Give this scan's file, with all its "
            f"volumes.{table.skipped}"
        )
    if np.isin(values, (0, 1)).all():
        # Most slices are good, so where no title tells, the commonest value does.
        is_mostly_zero = values.mean() < 0.5
        has_eddys_title = "outlier" in " ".join(table.heading).lower()
        if values.shape == eddy_shape and (has_eddys_title or is_mostly_zero):
            return 1 - values.T
        if is_mostly_zero:
            raise ValueError(
                f"{table.path} has a row per slice, like SHARD's weights, but is "
                "mostly 0, like eddy's outlier map. Write 1 for the good slices, or a "
                "row per volume."
            )
    if values.shape != shard_shape:
        return values.T
    # SHARD counts as MRtrix does: upwards, forwards or to the right.
    is_reversed = nib.io_orientation(scan.affine)[axis, 1] < 0
    return values[::-1] if is_reversed else values
