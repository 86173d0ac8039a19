"""Checksummed arrays and sparse matrices in HDF5."""

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.saving import Arrays

MAY_BE_DAMAGED = "The file may be damaged."
_FILTERS = {"compression": "gzip", "shuffle": True, "fletcher32": True}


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
