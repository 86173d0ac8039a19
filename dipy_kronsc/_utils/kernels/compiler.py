"""The decorators that compile a function, and what happens when Numba cannot.

A plain `kernel` needs only Numba's public interface, and as a last resort runs as
Python. A `tuned_kernel` also leans on Numba's internals, which any release may change.
If it cannot be built it raises `KernelError`, and its caller takes the plain reference.
"""

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dipy_kronsc._utils.warn import warn

Function = Callable[..., Any]

# Why no kernel can be built, and why no tuned one can; None while all is well.
_obstacles: dict[str, str | None] = {"plain": None, "tuned": None}
try:
    import numba
    from numba.extending import overload
except ImportError as error:  # as beside a NumPy that is newer than Numba
    _obstacles["plain"] = f"Numba cannot be imported: {error}"
else:
    if numba.config.DISABLE_JIT:
        _obstacles["plain"] = "NUMBA_DISABLE_JIT is set"

_PLAIN: dict[str, Any] = {
    # Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    # Or a kernel's callee rounds differently when fresh and when from the cache.
    "forceinline": True,
    "no_cfunc_wrapper": True,
}
# Tuned kernels allocate nothing, and so need not count references.
_TUNED = _PLAIN | {"_nrt": False}
_first_warning, _building = threading.Lock(), threading.Lock()
# What is to be called when a kernel is first missing from a cache that could keep it.
on_first_miss: list[Callable[[], None]] = []


class KernelError(Exception):
    """A tuned kernel cannot be built here. It has written to none of its arguments."""


class Kernel:
    """A function that is compiled at its first call, and cached on disk if possible."""

    def __init__(self, function: Function, is_tuned: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._is_tuned = function, is_tuned
        self._obstacle: str | None = None
        self.compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        obstacle = _obstacles["plain"] or self._obstacle
        if self._is_tuned:
            obstacle = obstacle or _obstacles["tuned"]
        if obstacle is None:
            try:
                return (self.compiled or self._build())(*arguments)
            except Exception as error:  # a compiler that fails can raise anything
                if isinstance(error, MemoryError) or self._has_compiled(arguments):
                    raise
                obstacle = self._obstacle = _describe(error)
        if _first_warning.acquire(blocking=False):
            warn(
                f"dipy_kronsc cannot build its compiled kernels ({obstacle}), so it "
                "runs on plain code, which gives the same results far more slowly. "
                "Unset NUMBA_DISABLE_JIT if it is set, upgrade dipy_kronsc, or install "
                "an earlier Numba."
            )
        if self._is_tuned:
            raise KernelError(obstacle)
        with np.errstate(all="ignore"):
            return self._function(*arguments)

    def _build(self) -> Any:
        with _building:
            if self.compiled is None:
                options = _TUNED if self._is_tuned else _PLAIN
                compiled = numba.njit(nogil=True, **options)(self._function)
                with suppress(Exception):  # no writable folder, or other internals
                    from dipy_kronsc._utils.kernels.cache import ForgivingCache

                    compiled._cache = ForgivingCache(self._function, _note_miss)
                self.compiled = compiled
        return self.compiled

    def _has_compiled(self, arguments: tuple[Any, ...]) -> bool:
        """Return whether the machine code exists, so that an error was its own."""
        signatures = getattr(self.compiled, "signatures", [])
        return bool(signatures) and tuple(map(numba.typeof, arguments)) in signatures


def kernel(function: Function) -> Kernel:
    """Compile `function` for calls from Python; it may call `inlined` functions."""
    return Kernel(function, is_tuned=False)


def tuned_kernel(function: Function) -> Kernel:
    """Compile `function`, which may use `simd` and call each `subroutine`."""
    return Kernel(function, is_tuned=True)


def inlined(function: Function) -> Function:
    """Let plain kernels call `function`. For Python it stays as it is."""
    return _register(function, function, _PLAIN)


def subroutine(function: Function) -> Function:
    """Let tuned kernels call `function`."""
    return _register(function, function, _TUNED)


def compiled_form_of(reference: Function) -> Callable[[Function], Function]:
    """Let plain kernels run the decorated loops where they call NumPy's `reference`."""
    return lambda loops: _register(reference, loops, _PLAIN)


def can_compile() -> bool:
    """Return whether Numba works, so that a plain kernel need not run as Python."""
    return _obstacles["plain"] is None


def give_up_tuning(error: Exception) -> None:
    """Note that `error` leaves no tuned kernel possible; their first call will warn."""
    _obstacles["tuned"] = _describe(error)


def _note_miss() -> None:
    while on_first_miss:  # under Numba's own lock
        on_first_miss.pop()()


def _register(called: Function, body: Function, options: dict[str, Any]) -> Function:
    if _obstacles["plain"] is None:
        overload(called, jit_options=options, strict=False)(lambda *_: body)
    return body


def _describe(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"
