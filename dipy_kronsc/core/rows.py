"""Arrays with a row for each masked voxel, and the way between them and a scan."""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dipy_kronsc._utils.parallel import map_blocks

BLOCK = 4096  # rows for a thread at a time, which stay in its cache
_ENOUGH_ROWS = 16_000  # a variance over so many is good to about 1%
_COPIED_AT_ONCE = 2000  # with a power of two, all volumes would share cache lines
_SAFE_IN_FLOAT32 = 1e-25, 1e35  # sums of squares beyond these lose their digits


def file_order(mask: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
    """Return the voxels' places in ``mask.T``, and their rows in ``data[mask]``.

    A NIfTI's array is several times as fast to visit in this order, which is its own.
    """
    numbers = np.zeros(mask.shape, np.int32)
    numbers[mask] = np.arange(np.count_nonzero(mask))
    return np.flatnonzero(mask.T), numbers.T[mask.T]


def copy_masked(
    volume: NDArray,
    mask: NDArray[np.bool_],
    groups: list[NDArray],
    dtype: DTypeLike = np.float32,
) -> list[NDArray]:
    """Return ``volume[mask][:, group]`` for each of the `groups`, which are sorted."""
    places, rows = file_order(mask)
    parts = [np.empty((len(rows), len(group)), dtype) for group in groups]

    def copy_block(block: slice) -> None:
        if isinstance(volume, np.ndarray) and volume.flags.f_contiguous:
            images = volume.T.reshape(-1, mask.size)
            values = images.take(places[block], axis=1)
            columns = (values[group].T for group in groups)
        else:
            values = volume[np.unravel_index(places[block], mask.shape, "F")]
            columns = (take_columns(values, group) for group in groups)
        with np.errstate(over="ignore", invalid="ignore"):
            for part, chosen in zip(parts, columns, strict=True):
                part[rows[block]] = chosen

    map_blocks(copy_block, len(rows), _COPIED_AT_ONCE)
    return parts


def paste_masked(values: NDArray, mask: NDArray[np.bool_], out: NDArray) -> None:
    """Do ``out[mask] = values``, for `out` in NIfTI's order."""
    places, rows = file_order(mask)
    images = out.T.reshape(-1, mask.size)

    def paste_block(block: slice) -> None:
        images[:, places[block]] = values[rows[block]].T

    map_blocks(paste_block, len(rows), _COPIED_AT_ONCE)


def some_rows(values: NDArray) -> NDArray:
    """Return evenly spaced rows: enough for a statistic over the voxels."""
    return values[:: 1 + len(values) // _ENOUGH_ROWS]


def row_means(values: NDArray) -> NDArray:
    """Return the mean of each row, (V, 1); on short rows a product beats `mean`."""
    return values @ np.full((values.shape[1], 1), 1 / values.shape[1], np.float32)


def take_columns(rows: NDArray, columns: NDArray) -> NDArray:
    """Return some `columns`, in increasing order; no copy if they are all."""
    return rows if len(columns) == rows.shape[1] else rows.take(columns, axis=1)


def put_columns(rows: NDArray, columns: NDArray, values: NDArray) -> None:
    """Do ``rows[:, columns] = values``, in blocks that stay in the cache."""

    def put(block: slice) -> None:
        rows[block, columns] = values[block]

    map_blocks(put, len(rows), _COPIED_AT_ONCE // 4)


def bounding_box(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the smallest part of `mask` that holds all its voxels."""
    for axis in range(mask.ndim):
        others = (*range(axis), *range(axis + 1, mask.ndim))
        used = np.flatnonzero(mask.any(axis=others))
        mask = mask[(slice(None),) * axis + (slice(used[0], used[-1] + 1),)]
    return mask


def box_coordinates(mask: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Return each masked voxel's position in the bounding box, (ndim, V)."""
    box = bounding_box(mask)
    places = np.indices(box.shape, np.int32).reshape(box.ndim, -1)
    return places.compress(box.ravel(), axis=1)


def row_energies(rows: NDArray) -> NDArray[np.float64]:
    """Return the squared norm of each row."""
    energies = np.einsum("ij,ij->i", rows, rows).astype(np.float64, copy=False)
    least, most = _SAFE_IN_FLOAT32
    if rows.dtype == np.float32 and not least < energies.max(initial=0) < most:
        return np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
    return energies


def energy(rows: NDArray) -> float:
    """Return the squared Frobenius norm, summed in double precision."""
    return float(row_energies(rows).sum())
