"""DIPY's PAM5 file, compressed, and written from the masked voxels alone."""

from pathlib import Path

import h5py
import numpy as np
from dipy.direction.peaks import PeaksAndMetrics
from numpy.typing import NDArray

from dipy_kronsc._utils.atomic import require_room
from dipy_kronsc._utils.deflate import deflate
from dipy_kronsc._utils.parallel import map_items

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
_BYTES_PER_CHUNK = 256  # at most, in HDF5's index of the chunks
_BYTES_OF_HEADERS = 100_000  # at most, in the rest of HDF5's own records


def write_pam(
    path: Path, pam: PeaksAndMetrics, mask: NDArray[np.bool_], affine: NDArray
) -> None:
    """Write what `dipy.io.peaks.load_pam` opens as whole volumes.

    The arrays of `pam` are (V, ...), in the order of ``data[mask]``. Chunks
    outside the mask are never stored, and the others are compressed in threads.
    """
    chunk = tuple(min(_CHUNK, length) for length in mask.shape)
    # For each voxel, its row in the arrays; -1 outside the mask, up to whole chunks.
    rows = np.full(mask.shape, -1, np.int32)
    rows[mask] = np.arange(len(pam.gfa))
    rows = np.pad(rows, [(0, length) for length in chunk], constant_values=-1)
    occupied = np.zeros(np.array(mask.shape) // chunk + 1, bool)
    occupied[tuple((np.argwhere(mask) // chunk).T)] = True
    corners = np.argwhere(occupied) * chunk

    def compress(corner: NDArray) -> dict[str, bytes]:
        members = rows[tuple(map(slice, corner, corner + chunk))].ravel()
        streams = {}
        for name, outside in OUTSIDE.items():
            values = getattr(pam, name).take(members, axis=0)
            values[members < 0] = outside
            streams[name] = deflate(values)
        return streams

    chunks = map_items(compress, corners)
    whole_arrays = {
        "affine": affine,
        "sphere_vertices": pam.sphere.vertices,
        "B": pam.B,
        "total_weight": np.array([pam.total_weight]),
        "ang_thr": np.array([pam.ang_thr]),
    }
    n_bytes = _BYTES_OF_HEADERS + sum(array.nbytes for array in whole_arrays.values())
    for streams in chunks:
        n_bytes += sum(len(stream) + _BYTES_PER_CHUNK for stream in streams.values())
    require_room(path, n_bytes)  # HDF5 crashes on a full disk
    with h5py.File(path, "w") as file:
        file.attrs["version"] = "0.0.1"
        group = file.create_group("pam")
        group.update(whole_arrays)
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
                offsets = tuple(corner) + (0,) * (array.ndim - 1)
                dataset.id.write_direct_chunk(offsets, streams[name])
