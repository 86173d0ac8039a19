"""A sparse matrix of small whole numbers in HDF5, at about five bits for each."""

import zlib

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.io.hdf5 import MAY_BE_DAMAGED, get, put_record
from dipy_kronsc.reconst.coded import DensityCode

# One byte holds a gap and a value up to these, and Huffman's code then sees how the two
# go together. What exceeds them is stored apart.
_LONGEST_GAP = 7  # 3 bits
_LARGEST_VALUE = 31  # 5 bits
_BYTES_PER_ENTRY = 80  # at the peak of reading and expanding them


def put_counts(group: h5py.Group, counts: sparse.sparray) -> None:
    """Store a sparse matrix of whole numbers, column by column.

    Each entry is the byte ``32 gap + value``. The gap is the number of zeros before
    it, and the values 0, 1, 2, 3, ... stand for 1, -1, 2, -2, ...
    """
    columns = sparse.csc_array(counts)
    starts = np.arange(columns.shape[1], dtype=np.int64) * columns.shape[0]
    places = np.repeat(starts, np.diff(columns.indptr)) + columns.indices
    gaps = np.diff(places, prepend=-1) - 1
    values = np.where(columns.data > 0, 2 * columns.data - 2, -2 * columns.data - 1)
    symbols = gaps.clip(max=_LONGEST_GAP) * (_LARGEST_VALUE + 1)
    symbols += values.clip(max=_LARGEST_VALUE)
    long_gaps = gaps[gaps >= _LONGEST_GAP]
    large_values = values[values >= _LARGEST_VALUE]
    _put_deflated(group, "symbols", symbols.astype("u1"))
    _put_deflated(group, "gaps", (long_gaps - _LONGEST_GAP).astype("<u8"))
    _put_deflated(group, "values", (large_values - _LARGEST_VALUE).astype("<u4"))


def get_counts(group: h5py.Group, shape: tuple[int, int]) -> sparse.csr_array:
    """Read the matrix that `put_counts` stored, which has the given `shape`."""
    n_entries = group["symbols"].size
    size = shape[0] * shape[1]
    if not max(group["gaps"].size, group["values"].size) <= n_entries <= size:
        raise ValueError("the code has more entries than it can hold")
    require_memory(_BYTES_PER_ENTRY * n_entries, "The code", MAY_BE_DAMAGED)
    gaps, values = np.divmod(get(group, "symbols").astype(int), _LARGEST_VALUE + 1)
    gaps[gaps == _LONGEST_GAP] += get(group, "gaps").clip(0, size).astype(int)
    values[values == _LARGEST_VALUE] += get(group, "values")
    places = np.cumsum(gaps + 1) - 1
    if not ((places >= 0) & (places < size)).all():
        raise ValueError("the code is larger than its dictionaries")
    counts = (values // 2 + 1) * (1 - 2 * (values % 2))
    columns, rows = np.divmod(places, shape[0])
    indices = rows.astype(np.int32), columns.astype(np.int32)
    return sparse.csr_array((counts, indices), shape)


def put_density(file: h5py.File, density: DensityCode | None) -> None:
    """Store the code from which a compressed fit gets its density, if it has one."""
    if density is not None:
        put_record(file, {"density": vars(density) | {"counts": None}})
        put_counts(file["density"], density.counts)


def get_density(
    file: h5py.File, mask: NDArray[np.bool_], angular: AngularDictionary
) -> DensityCode | None:
    """Read what `put_density` stored, for a fit with this `mask` and dictionary."""
    if "density" not in file:
        return None
    group = file["density"]
    atoms = get(group, "atoms")
    residual_atoms = get(group, "residual_atoms")
    step = get(group, "step").item()
    n_samples, n_atoms = residual_atoms.shape
    if atoms.shape != angular.matrix.shape or n_samples != len(atoms):
        raise ValueError("the density's atoms and the learned ones differ in size")
    if not np.isfinite(step * np.c_[atoms, residual_atoms].astype(float)).all():
        raise ValueError("the density's code is not finite")
    counts = get_counts(group, (len(CoarseGrid(mask).counts), n_atoms))
    return DensityCode(atoms, counts, residual_atoms, step)


def _put_deflated(group: h5py.Group, name: str, array: NDArray) -> None:
    """Store a vector as HDF5's own filters would, but with no search for repeats.

    That search is slow, and finds only accidents that cost more than they save.
    """
    if not array.size:
        group.create_dataset(name, data=array)
        return
    coder = zlib.compressobj(memLevel=7, strategy=zlib.Z_RLE)
    byte_planes = array.view("u1").reshape(len(array), -1).T
    content = b"".join(
        coder.compress(plane.tobytes()) + coder.flush(zlib.Z_BLOCK)
        for plane in byte_planes
    )
    dataset = group.create_dataset(
        name, array.shape, array.dtype, chunks=array.shape, shuffle=True, compression=1
    )
    dataset.id.write_direct_chunk((0,), content + coder.flush())
