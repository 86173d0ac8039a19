"""Write files so that they appear whole or not at all."""

import errno
import hashlib
import os
import re
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import (
    AbstractContextManager,
    ExitStack,
    contextmanager,
    nullcontext,
    suppress,
)
from pathlib import Path

from dipy_kronsc._utils.annex import destination
from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc._utils.unchanged import Comparisons, is_unchanged

Around = Callable[[], AbstractContextManager[Callable[[bool], None]]]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LONGEST_RUN = 7 * 24 * 3600  # seconds


@contextmanager
def staged(
    targets: Mapping[str, PathLike],
    *,
    confirm: Callable[[], None] | None = None,
    around: Around = lambda: nullcontext(lambda _: None),
    optional: Collection[str] = (),
    comparisons: Comparisons | None = None,
) -> Iterator[dict[str, Path]]:
    """Yield a draft path for each target; move them into place, in order, on success.

    Drafts keep their names, since writers go by suffix, inside a hidden folder
    beside the target. What a killed run left there is cleared by the next one.
    `confirm` is called just before the first move, and may raise to prevent it. The
    moves happen within `around`, whose value is first called with whether there are
    any. Ctrl-C and SIGTERM wait for their end.
    An `optional` draft may be left unwritten. A file whose content would not change is
    left alone; `comparisons` tell that for kinds whose bytes may differ.
    """
    # A link is written through. But an annexed object is a saved version, so there the
    # link is replaced.
    finals = {key: destination(Path(target)) for key, target in targets.items()}
    drafts: dict[str, Path] = {}
    try:
        for key, final in finals.items():
            if not final.parent.is_dir():
                raise FileNotFoundError(
                    f"Cannot write {final}: its folder does not exist. Create it first."
                )
            if final.is_dir():
                raise IsADirectoryError(
                    f"Cannot write {final}: it is a folder. Name a file."
                )
            clear_abandoned_drafts([final])
            folder = tempfile.mkdtemp(
                prefix=f"{_prefix(final)}{_machine()}-{os.getpid()}-", dir=final.parent
            )
            drafts[key] = Path(folder, Path(targets[key]).name)
        yield drafts
        absent = {key for key in optional if not drafts[key].exists()}
        for key in drafts.keys() - absent:
            with drafts[key].open("rb+") as file:
                os.fsync(file.fileno())  # a full disk may only show here
        if confirm is not None:
            confirm()
        with signals_deferred(), around() as begin:
            moved = [
                key
                for key, draft in drafts.items()
                if key not in absent
                and not is_unchanged(finals[key], draft, comparisons or {})
            ]
            begin(bool(moved))
            for key in moved:
                drafts[key].replace(finals[key])
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(
            error.errno,
            f"There is no room in {next(iter(finals.values())).parent} "
            f"({os.strerror(error.errno)}). Free some space, or write elsewhere.",
        ) from error
    finally:
        for draft in drafts.values():
            shutil.rmtree(draft.parent, ignore_errors=True)


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Act on Ctrl-C or a request to terminate only once this block has ended."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [
        n
        for n in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(n) is not None
    ]
    before = [signal.signal(n, lambda n, _: received.append(n)) for n in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out of this block, where the file system has locks."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            import fcntl  # which Windows lacks

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def clear_abandoned_drafts(targets: Iterable[Path]) -> None:
    """Remove what killed runs left for these files, and no draft of a live run."""
    for final in map(destination, targets):
        for folder in filter(_is_abandoned, final.parent.glob(f"{_prefix(final)}*")):
            shutil.rmtree(folder, ignore_errors=True)


def _prefix(final: Path) -> str:
    return f".kronsc-{_digest(final.name)}-"


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:12]


def _machine() -> str:
    """Name the place where our process id means something."""
    namespace = ""
    with suppress(OSError):  # containers may share a host name
        namespace = os.readlink("/proc/self/ns/pid")
    return _digest(socket.gethostname() + namespace)


def _is_abandoned(folder: Path) -> bool:
    """Return whether a draft's writer is dead; from another machine only age tells."""
    owner = re.search(rf"-{_machine()}-(\d+)-", folder.name)
    try:
        if owner and os.name == "posix":
            os.kill(int(owner[1]), 0)  # signal 0 only asks whether it exists
        return time.time() - folder.stat().st_mtime > _LONGEST_RUN
    except OSError as error:
        return isinstance(error, ProcessLookupError)


def require_room(draft: Path, n_bytes: int) -> None:
    """Raise unless `draft` can grow to `n_bytes`, for writers that crash if not."""
    if hasattr(os, "posix_fallocate"):  # this also sees quotas
        with draft.open("wb") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, n_bytes)
            except OSError as error:
                if error.errno in _NO_ROOM:
                    raise
        draft.unlink()
    if shutil.disk_usage(draft.parent).free < n_bytes:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
