"""Whether a new result would change the file that is in its place."""

import filecmp
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from dipy_kronsc._utils.annex import is_annexed, key_matches
from dipy_kronsc._utils.deflate import DEFLATE_ERRORS, gzip_stream

# By suffix: whether two files of that kind have the same content.
Comparisons = Mapping[str, Callable[[Path, Path], bool]]

_BYTES_AT_ONCE = 2**20


def is_unchanged(final: Path, draft: Path, comparisons: Comparisons) -> bool:
    """Return whether `final` holds what `draft` does."""
    if not final.is_file():
        return is_annexed(final) and key_matches(final, draft)
    if not os.access(final, os.R_OK):
        return False
    filecmp.clear_cache()  # it trusts times, which are coarse
    if filecmp.cmp(final, draft, shallow=False):
        return True
    # Now and then, ISA-L compresses the same content to other bytes.
    compare = {".gz": _same_when_unzipped, **comparisons}.get(draft.suffix)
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
