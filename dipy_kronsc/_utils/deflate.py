"""Deflate and gzip by ISA-L, which is several times faster than zlib."""

import zlib
from typing import IO, Any

try:
    from isal import isal_zlib as fast_zlib
    from isal.igzip import IGzipFile as GzipFile
except ImportError:  # a platform without its wheels
    import zlib as fast_zlib  # type: ignore[no-redef]
    from gzip import GzipFile  # type: ignore[assignment]

_FAST_ERROR: Any = fast_zlib.error  # a class, which ISA-L's stubs call an instance
DEFLATE_ERRORS = (zlib.error, _FAST_ERROR)


def deflate(content: Any) -> bytes:
    """Return a buffer as a zlib stream. Other threads run meanwhile."""
    return fast_zlib.compress(content, 1)


def gzip_stream(file: IO[bytes], mode: str) -> Any:
    """Read or write an open file as gzip, without a name or time that would vary."""
    return GzipFile(filename="", mode=mode, compresslevel=1, fileobj=file, mtime=0)
