"""DIPY's PAM5 file, compressed, and written from the masked voxels alone."""

from pathlib import Path

import h5py
import numpy as np
from dipy.direction.peaks import PeaksAndMetrics
from numpy.typing import NDArray

from dipy_kronsc._utils.atomic import require_room
from dipy_kronsc._utils.deflate import deflate
from dipy_kronsc._utils.parallel import map_blocks

# The arrays over voxels, and their values outside the mask.
OUTSIDE = {
    "shm_coeff": 0,
    "peak_dirs": 0,
    "peak_values": 0,
    "peak_indices": -1,
    "qa": 0,
    "gfa": 0,
}
_CHUNK = 12  # voxels along each axis
_BYTES_PER_CHUNK, _BYTES_OF_HEADERS = 256, 100_000


def write_pam(
    path: Path, pam: PeaksAndMetrics, mask: NDArray[np.bool_], affine: NDArray
) -> None:
    """Write what `dipy.io.peaks.load_pam` opens as whole volumes.

    The arrays of `pam` are (V, ...), in the order of ``data[mask]``. Chunks
    outside the mask are never stored, and the others are compressed in threads.
    """
    chunk = tuple(min(_CHUNK, length) for length in mask.shape)
    rows = np.full(mask.shape, -1, np.int32)
    rows[mask] = np.arange(len(pam.gfa))
    rows = np.pad(rows, [(0, length) for length in chunk], constant_values=-1)
    occupied = np.zeros(np.array(mask.shape) // chunk + 1, bool)
    occupied[tuple((np.argwhere(mask) // chunk).T)] = True
    corners = np.argwhere(occupied) * chunk

    def compress(block: slice) -> dict[str, bytes]:
        (corner,) = corners[block]
        members = rows[tuple(map(slice, corner, corner + chunk))].ravel()
        streams = {}
        for name, outside in OUTSIDE.items():
            values = getattr(pam, name).take(members, axis=0)
            values[members < 0] = outside
            streams[name] = deflate(values)
        return streams

    chunks = map_blocks(compress, len(corners), 1)
    small = {
        "affine": affine,
        "sphere_vertices": pam.sphere.vertices,
        "B": pam.B,
        "total_weight": np.array([pam.total_weight]),
        "ang_thr": np.array([pam.ang_thr]),
    }
    n_bytes = _BYTES_OF_HEADERS + sum(array.nbytes for array in small.values())
    n_bytes += sum(len(s) + _BYTES_PER_CHUNK for c in chunks for s in c.values())
    require_room(path, n_bytes)  # HDF5 crashes on a full disk
    with h5py.File(path, "w") as file:
        file.attrs["version"] = "0.0.1"
        group = file.create_group("pam")
        group.update(small)
        for name, outside in OUTSIDE.items():
            array = getattr(pam, name)
            dataset = group.create_dataset(
                name,
                shape=mask.shape + array.shape[1:],
                dtype=array.dtype,
                chunks=chunk + array.shape[1:],
                compression="gzip",
                fillvalue=outside,
            )
            for corner, streams in zip(corners, chunks, strict=True):
                offsets = (*corner, *[0] * (array.ndim - 1))
                dataset.id.write_direct_chunk(offsets, streams[name])


def same_peaks(final: Path, draft: Path) -> bool:
    """Return whether two such files hold the same arrays, however compressed."""
    with h5py.File(final, "r") as first, h5py.File(draft, "r") as second:
        old, new = first["pam"], second["pam"]
        return (
            dict(first.attrs) == dict(second.attrs)
            and old.keys() == new.keys()
            and all(_same_array(old[name], new[name]) for name in new)
        )


def _same_array(old: h5py.Dataset, new: h5py.Dataset) -> bool:
    parts = new.iter_chunks() if new.chunks else [...]
    return (old.shape, old.dtype) == (new.shape, new.dtype) and all(
        old[part].tobytes() == new[part].tobytes() for part in parts
    )
