"""A disk cache for Numba whose failures cost only the time to compile."""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


class _CheckedFiles:
    """Refuses machine code that would load, and then crash the process.

    That is damaged code, and the code of another signature or processor: two processes
    that compile at the same time can pick the same file name.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, compiled: Any) -> None:
        payload = dumps(compiled)
        self._files.save(key, (key, zlib.crc32(payload), payload))

    def load(self, key: Any) -> Any:
        if (stored := self._files.load(key)) is None:
            return None
        if stored[:2] != (key, zlib.crc32(stored[2])):
            raise ValueError("The cached kernel is damaged.")
        return pickle.loads(stored[2])


class ForgivingCache(FunctionCache):
    """Numba's cache, but a damaged entry is dropped and a full disk is ignored."""

    def __init__(
        self, function: Callable[..., Any], on_miss: Callable[[], None]
    ) -> None:
        super().__init__(function)
        self._function, self._on_miss = function, on_miss
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba watches the kernel's own file, but not those of what gets inlined.
        used = self._function.__globals__.values()
        names = {str(getattr(item, "__module__", "")) for item in used}
        package = self._function.__module__.partition(".")[0] + "."
        checksums = tuple(
            zlib.crc32(Path(str(sys.modules[name].__file__)).read_bytes())
            for name in sorted(n for n in names if n.startswith(package))
        )
        return super()._index_key(signature, codegen), checksums

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling rubbish can raise anything
            with suppress(Exception):
                self.flush()
            return None
        if found is None:
            self._on_miss()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)
