"""The decorators that compile a function with Numba, and keep the result on disk.

A `kernel` is ordinary Numba code, and may call `inlined` functions. A `tuned_kernel`
allocates no array, may use the vectors of `simd`, and may call each `subroutine`. Both
compile at their first call, and let other threads run.

The cache uses Numba's internals, so setup.cfg bounds Numba's version.
"""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps
from numba.extending import register_jitable

from dipy_kronsc._utils.warn import logger

Function = Callable[..., Any]

_OPTIONS: dict[str, object] = {
    # Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    # Or a kernel's callee rounds differently when fresh and when from the cache.
    "forceinline": True,
    "no_cfunc_wrapper": True,
}
# Tuned kernels allocate nothing, and so need not count references.
_TUNED_OPTIONS = _OPTIONS | {"_nrt": False}


def kernel(function: Function) -> Function:
    """Compile `function` for calls from Python; it may call `inlined` functions."""
    return _compile(function, _OPTIONS)


def tuned_kernel(function: Function) -> Function:
    """Compile `function`, which may use `simd` and call each `subroutine`."""
    return _compile(function, _TUNED_OPTIONS)


def inlined(function: Function) -> Function:
    """Let a `kernel` call `function`. For Python it stays as it is."""
    return register_jitable(**_OPTIONS)(function)


def subroutine(function: Function) -> Function:
    """Let a `tuned_kernel` call `function`."""
    return register_jitable(**_TUNED_OPTIONS)(function)


def _compile(function: Function, options: dict[str, object]) -> Function:
    if numba.config.DISABLE_JIT:
        return _refuse_without_jit
    dispatcher = numba.njit(function, nogil=True, **options)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def _refuse_without_jit(*_: object) -> NoReturn:
    raise RuntimeError(
        "dipy_kronsc needs Numba to compile its kernels, but Numba's JIT is switched "
        "off. Unset the environment variable NUMBA_DISABLE_JIT, and start again."
    )


@cache  # once in a process
def _explain_the_wait() -> None:
    logger.info("Compiling kernels, for up to about 15 s. Later runs reuse them.")


class _ForgivingCache(FunctionCache):
    """Numba's disk cache, but a damaged entry is dropped and a full disk is ignored."""

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._function = function
        self._cache_file: _CheckedFiles = _CheckedFiles(self._cache_file)

    def _index_key(self, signature: tuple, codegen: object) -> tuple:
        # Numba watches the kernel's own file, but not those of what gets inlined.
        package = self._function.__module__.partition(".")[0] + "."
        imported = self._function.__globals__.values()
        modules = {str(getattr(item, "__module__", "")) for item in imported}
        checksums = tuple(
            zlib.crc32(Path(str(sys.modules[module].__file__)).read_bytes())
            for module in sorted(modules)
            if module.startswith(package)
        )
        return super()._index_key(signature, codegen), checksums

    def load_overload(self, signature: tuple, context: object) -> object:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # unpickling rubbish can raise anything
            with suppress(OSError):
                self.flush()
            compiled = None
        if compiled is None:
            _explain_the_wait()
        return compiled

    def save_overload(self, signature: tuple, compiled: object) -> None:
        with suppress(Exception):  # saving reads the index too, which may be rubbish
            super().save_overload(signature, compiled)


class _CheckedFiles:
    """Cache files that refuse machine code which would crash the process.

    That is damaged code, and the code of another signature or processor: two processes
    that compile at the same time can pick the same file name.
    """

    def __init__(self, files: IndexDataCacheFile) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: tuple, compiled: object) -> None:
        payload = dumps(compiled)
        self._files.save(key, (key, zlib.crc32(payload), payload))

    def load(self, key: tuple) -> object:
        stored = self._files.load(key)
        if stored is None:
            return None
        stored_key, checksum, payload = stored
        if stored_key != key or checksum != zlib.crc32(payload):
            raise ValueError("The cached kernel is damaged.")
        return pickle.loads(payload)
