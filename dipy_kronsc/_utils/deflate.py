"""Deflate and gzip by ISA-L, which is several times faster than zlib."""

import gzip
import zlib
from typing import IO, Any

try:
    from isal import igzip, isal_zlib

    _zlib: Any = isal_zlib
    _GzipFile: Any = igzip.IGzipFile
except ImportError:  # a platform without its wheels
    _zlib, _GzipFile = zlib, gzip.GzipFile

DEFLATE_ERRORS = (zlib.error, _zlib.error)


def deflate(content: Any) -> bytes:
    """Return a buffer as a zlib stream. Other threads run meanwhile."""
    return _zlib.compress(content, 1)


def gzip_stream(file: IO[bytes], mode: str) -> Any:
    """Wrap an open file. No name or time is written, which would differ in a rerun."""
    return _GzipFile(filename="", mode=mode, compresslevel=1, fileobj=file, mtime=0)
