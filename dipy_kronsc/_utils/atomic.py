"""Write files so that they appear whole or not at all.

Each is drafted in a hidden folder beside its target, and then renamed.
"""

import errno
import hashlib
import os
import shutil
import signal
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import (
    AbstractContextManager,
    ExitStack,
    contextmanager,
    nullcontext,
    suppress,
)
from pathlib import Path
from tempfile import TemporaryDirectory

from dipy_kronsc._utils.annex import destination
from dipy_kronsc._utils.checks import PathLike

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def staged(
    targets: Mapping[str, PathLike],
    *,
    optional: Collection[str] = (),
    around_moves: AbstractContextManager[None] | None = None,
) -> Iterator[dict[str, Path]]:
    """Yield a draft path for each target; move them into place, in order, on success.

    Ctrl-C and SIGTERM wait for the end of the moves.

    Parameters
    ----------
    targets : mapping of str to path
        An ordinary link is written through. A link into an annex is replaced, since its
        object is a saved version.
    optional : collection of str, optional
        The keys of the drafts that may be left unwritten.
    around_moves : context manager, optional
        Entered once all drafts are on the disk. It may raise to prevent the moves.
    """
    finals = {key: destination(Path(target)) for key, target in targets.items()}
    try:
        with ExitStack() as stack:
            folders = {}
            drafts = {}
            for key, final in finals.items():
                _check_target(final)
                if final.parent not in folders:  # a rename stays on one file system
                    hidden = _draft_folder(final.parent, _prefix(targets))
                    folders[final.parent] = stack.enter_context(hidden)
                # Writers choose the format by the name.
                drafts[key] = folders[final.parent] / Path(targets[key]).name
            yield drafts

            written = [k for k in drafts if k not in optional or drafts[k].exists()]
            for key in written:
                with drafts[key].open("rb+") as file:
                    os.fsync(file.fileno())  # a full disk may only show here
            with signals_deferred(), around_moves or nullcontext():
                for key in written:
                    os.replace(drafts[key], finals[key])
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(
            error.errno,
            f"There is no room in {next(iter(finals.values())).parent} "
            f"({os.strerror(error.errno)}). Free some space, or write elsewhere.",
        ) from error


def clear_abandoned_drafts(targets: Mapping[str, Path]) -> None:
    """Remove the drafts that a killed process left for these targets.

    A live process holds a lock on its drafts, so those stay.
    """
    for parent in {destination(target).parent for target in targets.values()}:
        for folder in parent.glob(f"{_prefix(targets)}*"):
            with locked(folder, wait=False) as is_abandoned:
                if is_abandoned:
                    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def locked(folder: Path, wait: bool = True) -> Iterator[bool]:
    """Lock `folder` for this block, and yield whether that succeeded.

    It fails where the file system has no locks, and without `wait` also if another
    process holds the lock.
    """
    with ExitStack() as stack:
        is_locked = False
        with suppress(OSError, ImportError):
            import fcntl  # which Windows lacks

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_locked = True
        yield is_locked


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Act on Ctrl-C or a request to terminate only once this block has ended."""
    received: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not None:  # or it could not be restored
                handlers[number] = signal.signal(
                    number, lambda caught, _: received.append(caught)
                )
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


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


def _check_target(final: Path) -> None:
    if not final.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {final}: its folder does not exist. Create it first."
        )
    if final.is_dir():
        raise IsADirectoryError(f"Cannot write {final}: it is a folder. Name a file.")


@contextmanager
def _draft_folder(parent: Path, prefix: str) -> Iterator[Path]:
    with (
        TemporaryDirectory(
            prefix=prefix, dir=parent, ignore_cleanup_errors=True
        ) as name,
        locked(Path(name)),
    ):
        yield Path(name)


def _prefix(targets: Mapping[str, PathLike]) -> str:
    """Return the start of the draft folders' names, which the last target decides."""
    *_, last = targets.values()
    digest = hashlib.sha256(os.fsencode(Path(last).name)).hexdigest()
    return f".kronsc-{digest[:12]}-"
