"""Weights of samples: eddy's outlier map, SHARD's slice weights, or a 4D image."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.atomic import PathLike
from dipy_kronsc.io._images import ImageFile, is_image_name, read_beside
from dipy_kronsc.io._tables.text import Table, read_table

_ROUNDING = 1e-3  # of an image stored as scaled integers


def read_weights(
    path: PathLike, scan: ImageFile, kept: NDArray[np.bool_]
) -> NDArray[np.float32]:
    """Return the weights of the `kept` volumes, (X, Y, Z, n) or (1, 1, Z, n)."""
    if is_image_name(path):
        weights = read_beside(path, scan, scan.n_volumes, kept)
        weights[np.isnan(weights)] = 0
        _check_range(path, weights)
    else:
        table = read_table(path, fractions=True)
        _check_range(path, table.values)
        weights = _slice_weights(table, scan)[None, None][..., kept].astype(np.float32)
    return weights.clip(0, 1, out=weights)


def _check_range(path: PathLike, values: NDArray) -> None:
    low, high = values.min(), values.max()
    if not -_ROUNDING <= low <= high <= 1 + _ROUNDING:
        raise ValueError(
            f"{path} holds values from {low:.4g} to {high:.4g}, but weights lie from 0 "
            "to 1. Of eddy's files, give the one that ends in .eddy_outlier_map."
        )


def _slice_weights(table: Table, scan: ImageFile) -> NDArray:
    """Return (slices, volumes), where 1 is good."""
    values, n_slices, n_volumes = table.values, scan.grid[2], scan.n_volumes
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
    return values if values.shape == (n_slices, n_volumes) else values.T
