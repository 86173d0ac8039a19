"""Keeping BLAS on one thread while fits run, also when they overlap.

Some BLAS libraries have a limit for each thread, and most have one for the process. If
each of several overlapping fits put back the limit that it had found, the last to end
could leave that of another in place for good. So the process's limit is held by a
thread of its own, from the start of the first fit to the end of the last.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Run the body with BLAS on one thread."""
    user = object()
    try:
        _shared_limit.join(user)
        with _limit():
            yield
    finally:
        _shared_limit.leave(user)


class _SharedLimit:
    """The limit of the process, held for as long as it has users."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), set[object]()
        self._holder: threading.Thread | None = None

    def join(self, user: object) -> None:
        with self._lock:
            self._users.add(user)
            if self._holder is None:
                is_held, self._release = threading.Event(), threading.Event()
                self._holder = threading.Thread(
                    target=_hold, args=(is_held, self._release), daemon=True
                )
                self._holder.start()
                is_held.wait()

    def leave(self, user: object) -> None:
        with self._lock:
            self._users.discard(user)
            if not self._users and self._holder is not None:
                holder, self._holder = self._holder, None
                self._release.set()
                if holder.is_alive():
                    holder.join()


def _hold(is_held: threading.Event, release: threading.Event) -> None:
    try:
        with _limit():
            is_held.set()
            release.wait()
    finally:
        is_held.set()


def _limit() -> Any:
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_shared_limit = _SharedLimit()
