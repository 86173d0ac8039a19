"""Arrays and sparse matrices in HDF5, and whole numbers at about five bits each."""

import zlib

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.saving import Arrays

MAY_BE_DAMAGED = "The file may be damaged."
_FILTERS = {"compression": "gzip", "shuffle": True, "fletcher32": True}

# One byte holds a gap and a value up to these, and Huffman's code then sees how the two
# go together. What exceeds them is stored apart.
_LONGEST_GAP = 7  # 3 bits
_LARGEST_VALUE = 31  # 5 bits
_BYTES_PER_ENTRY = 80  # at the peak of reading and expanding them


def get(group: h5py.Group, name: str) -> NDArray:
    """Read an array that `put_record` stored."""
    dataset = group[name]
    require_memory(dataset.nbytes, f"The array {dataset.name}", MAY_BE_DAMAGED)
    return dataset[()]


def get_text(group: h5py.Group, name: str) -> str:
    """Read text that `put_record` stored."""
    text = group.attrs[name]
    return text.decode("ascii") if isinstance(text, bytes) else str(text)


def _put_sparse(group: h5py.Group, matrix: sparse.csr_array) -> None:
    """Store a CSR matrix, with its indices in the smallest type that holds them."""
    counts = np.diff(matrix.indptr)
    record = {
        "shape": matrix.shape,
        "counts": counts.astype(np.min_scalar_type(counts.max())),
        "indices": matrix.indices.astype(np.min_scalar_type(matrix.shape[1])),
        "values": matrix.data,
    }
    put_record(group, record)


def get_sparse(group: h5py.Group) -> sparse.csr_array:
    """Read a CSR matrix, checking its indices: the kernels trust them."""
    values = get(group, "values")
    index_type = np.int32 if len(values) < 2**31 else np.int64
    stops = np.cumsum(get(group, "counts"), dtype=np.int64)
    indptr = np.r_[0, stops].astype(index_type)
    matrix = sparse.csr_array(
        (values, get(group, "indices").astype(index_type), indptr),
        shape=tuple(get(group, "shape")),
    )
    matrix.check_format(full_check=True)
    if matrix.nnz != len(values) or not np.isfinite(values).all():
        raise ValueError(f"{group.name} is inconsistent")
    return matrix


def put_record(group: h5py.Group, record: Arrays) -> None:
    """Store text as attributes, and sparse matrices and inner records as groups.

    Arrays are compressed and get a checksum. What is None is left out.
    """
    for name, item in record.items():
        if isinstance(item, str):
            # ASCII at a fixed length, which HDF5's own checksums cover.
            group.attrs[name] = np.bytes_(item)
        elif isinstance(item, dict):
            put_record(group.create_group(name), item)
        elif sparse.issparse(item):
            _put_sparse(group.create_group(name), item)
        elif item is not None:
            array = np.atleast_1d(item)
            filters = _FILTERS if array.size else {}  # an empty array has no chunks
            group.create_dataset(name, data=array, **filters)


def get_record(group: h5py.Group) -> Arrays:
    """Read what `put_record` stored."""
    record: Arrays = {name: get_text(group, name) for name in group.attrs}
    for name, item in group.items():
        if isinstance(item, h5py.Dataset):
            record[name] = get(group, name)
        elif "counts" in item:
            record[name] = get_sparse(item)
        else:
            record[name] = get_record(item)
    return record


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
