"""Whether a new result would change the file that is in its place."""

import filecmp
import os
from pathlib import Path

import h5py

from dipy_kronsc._utils.annex import is_annexed, key_matches
from dipy_kronsc._utils.deflate import DEFLATE_ERRORS, gzip_stream

_BYTES_AT_ONCE = 2**20


def is_unchanged(final: Path, draft: Path) -> bool:
    """Return whether `final` holds what `draft` does."""
    if not final.is_file():
        return is_annexed(final) and key_matches(final, draft)
    if not os.access(final, os.R_OK):
        return False
    filecmp.clear_cache()  # it trusts times, which are coarse
    if filecmp.cmp(final, draft, shallow=False):
        return True
    # Now and then, ISA-L compresses the same content to other bytes.
    compare = {".gz": _same_when_unzipped, ".pam5": _same_peaks}.get(draft.suffix)
    try:
        return compare is not None and compare(final, draft)
    except (OSError, EOFError, KeyError, RuntimeError, *DEFLATE_ERRORS):
        return False  # a damaged file is replaced


def _same_when_unzipped(final: Path, draft: Path) -> bool:
    with (
        final.open("rb") as first,
        draft.open("rb") as second,
        gzip_stream(first, "rb") as old,
        gzip_stream(second, "rb") as new,
    ):
        while (part := old.read(_BYTES_AT_ONCE)) == new.read(_BYTES_AT_ONCE):
            if not part:
                return True
    return False


def _same_peaks(final: Path, draft: Path) -> bool:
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
