"""Deflate and gzip by ISA-L, which is several times faster than zlib."""

import struct
import zlib
from collections.abc import Iterable
from typing import IO, Any

from dipy_kronsc._utils.parallel import blocks, map_items

try:
    from isal import isal_zlib as fast_zlib
    from isal.igzip import IGzipFile as GzipFile
except ImportError:  # a platform without its wheels
    import zlib as fast_zlib  # type: ignore[no-redef]
    from gzip import GzipFile  # type: ignore[assignment]

_FAST_ERROR: Any = fast_zlib.error  # a class, which ISA-L's stubs call an instance
DEFLATE_ERRORS = (zlib.error, _FAST_ERROR)

_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # without a name or time that would vary
_LAST_BLOCK = b"\x03\0"  # which is empty
_BYTES_AT_ONCE = 2**21


def deflate(content: Any) -> bytes:
    """Return a buffer as a zlib stream. Other threads run meanwhile."""
    return fast_zlib.compress(content, 1)


def gzip_reader(file: IO[bytes]) -> Any:
    """Return the content of an open gzip file, as a stream."""
    return GzipFile(mode="rb", fileobj=file)


def write_gzip(file: IO[bytes], parts: Iterable[memoryview]) -> None:
    """Write the bytes of all `parts` as one gzip member, deflated in threads."""
    checksum = 0
    length = 0
    file.write(_GZIP_HEADER)
    for part in parts:
        pieces = [part[block] for block in blocks(len(part), _BYTES_AT_ONCE)]
        file.writelines(map_items(_deflated_blocks, pieces))
        checksum = fast_zlib.crc32(part, checksum)
        length += len(part)
    file.write(_LAST_BLOCK + struct.pack("<II", checksum, length % 2**32))


def _deflated_blocks(piece: memoryview) -> bytes:
    """Return `piece` deflated, so that more blocks can follow."""
    coder = fast_zlib.compressobj(1, wbits=-zlib.MAX_WBITS)
    return coder.compress(piece) + coder.flush(zlib.Z_SYNC_FLUSH)
