"""Files that git-annex keeps, as in a DataLad dataset.

Such a file is a link to an object that is named after its checksum, or else a small
pointer to it. The object may not have been fetched, and must never be changed.
"""

import hashlib
import os
import re
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_OBJECTS = "annex/objects/"
_KEY = re.compile(r"(MD5|SHA1|SHA256|SHA512)E?-s(\d+)--([0-9a-f]+)")
_POINTERS = {
    b"/annex/objects/": "datalad get",
    b"version https://git-lfs": "git lfs pull --include",
}
_LONGEST_POINTER, _MOST_LINKS = 1024, 40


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


def key_matches(link: Path, file: Path) -> bool:
    """Return whether `file` has the checksum in the name that `link` points to."""
    key = _KEY.match(Path(os.readlink(link)).name)
    if key is None or int(key[2]) != file.stat().st_size:
        return False
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, key[1].lower()).hexdigest() == key[3]


def claimed_content(path: Path) -> dict[str, Any]:
    """Return the "bytes" and any "sha256" that a link or a pointer gives its object."""
    link = destination(path)
    text = os.readlink(link) if link.is_symlink() else link.read_text(errors="replace")
    if (key := _KEY.search(text)) is None:
        return {}
    return {"bytes": int(key[2])} | ({"sha256": key[3]} if key[1] == "SHA256" else {})


def require_fetched(paths: Iterable[Path]) -> None:
    """Raise one error for all of `paths` whose content is not here."""
    absent = {path: line for path in paths if (line := _fetching_command(path))}
    if absent:
        names = ", ".join(map(str, absent))
        line = shlex.join(str(destination(path)) for path in absent)
        raise NotFetchedError(
            f"The content of {names} has not been fetched; only a link to it is here. "
            f"Run: {next(iter(absent.values()))} {line}"
        )


def _fetching_command(path: Path) -> str | None:
    if not path.exists():
        return "datalad get" if is_annexed(destination(path)) else None
    if not path.is_file() or path.stat().st_size > _LONGEST_POINTER:
        return None
    content = path.read_bytes()
    for start, command in _POINTERS.items():
        if content.startswith(start):
            return command
    return None
