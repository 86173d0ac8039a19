"""Files that git-annex keeps, as in a DataLad dataset.

Such a file is a link to an object that is named after its checksum, or else a small
pointer to it. The object may not have been fetched, and must never be changed.
"""

import os
import re
import shlex
from collections.abc import Iterable
from pathlib import Path

_OBJECTS = "annex/objects/"
_KEY = re.compile(r"(MD5|SHA1|SHA256|SHA512)E?-s(\d+)--([0-9a-f]+)")
_POINTERS = {
    b"/annex/objects/": "datalad get",
    b"version https://git-lfs": "git lfs pull --include",
}
_LONGEST_POINTER = 1024  # bytes
_MOST_LINKS = 40  # in a chain, as in Linux; more means a loop


class NotFetchedError(FileNotFoundError):
    """A file is in the dataset, but its content is not on this machine."""


def is_annexed(path: Path) -> bool:
    """Return whether `path` is itself a link into an annex."""
    return path.is_symlink() and _OBJECTS in Path(os.readlink(path)).as_posix()


def destination(path: Path) -> Path:
    """Return where `path` leads, but stop before a link into an annex."""
    for _ in range(_MOST_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        if not path.is_symlink() or is_annexed(path):
            break
        path = path.parent / os.readlink(path)
    return path


def claimed_content(path: Path) -> dict[str, int | str | None]:
    """Return the "bytes" and any "sha256" that a link or a pointer gives its object."""
    link = destination(path)
    text = os.readlink(link) if link.is_symlink() else link.read_text(errors="replace")
    key = _KEY.search(text)
    if key is None:
        return {}
    algorithm, size, digest = key.groups()
    if algorithm == "SHA256":
        return {"bytes": int(size), "sha256": digest}
    return {"bytes": int(size)}


def require_fetched(paths: Iterable[Path]) -> None:
    """Raise one error for all of `paths` whose content is not here."""
    commands = {path: _fetching_command(path) for path in paths}
    absent = [path for path, command in commands.items() if command]
    if absent:
        names = ", ".join(map(str, absent))
        arguments = shlex.join(str(destination(path)) for path in absent)
        raise NotFetchedError(
            f"The content of {names} has not been fetched; only a link to it is here. "
            f"Run: {commands[absent[0]]} {arguments}"
        )


def _fetching_command(path: Path) -> str | None:
    """Return the command that would fetch the content, or None if it is here."""
    if not path.exists():
        return "datalad get" if is_annexed(destination(path)) else None
    if not path.is_file() or path.stat().st_size > _LONGEST_POINTER:
        return None
    content = path.read_bytes()
    for start, command in _POINTERS.items():
        if content.startswith(start):
            return command
    return None
