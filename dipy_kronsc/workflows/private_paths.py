"""How files are named in what is written.

Results get shared, and the folders above a scan hold the names of users and patients.
So a file is named from the scan's own folder or study, and else by its name alone.
"""

import os
import re
import shlex
import tempfile
from collections.abc import Iterable
from pathlib import Path

_ELSEWHERE = "..."  # stands for folders that are left out


def is_near(path: Path, base: Path) -> bool:
    """Return whether the way from the folder `base` to `path` names nothing private.

    It may go down from `base`, but not through the user's own folder; or straight up.
    """
    if path.is_relative_to(base):
        return _home().name not in path.relative_to(base).parts
    return base.is_relative_to(path.parent)


def public_name(path: Path, base: Path) -> str:
    """Return the way from the folder `base` to `path`, unless it names other folders.

    For the base /a/b, /a/b/c/x gives "c/x", /a/x gives "../x", and /a/d/x ".../x".
    """
    path = Path(os.path.abspath(path))
    base = Path(os.path.abspath(base))
    if is_near(path, base):
        return Path(os.path.relpath(path, base)).as_posix()
    return f"{_ELSEWHERE}/{path.name}"


def public_command(words: Iterable[object], base: Path) -> str:
    """Return the line of a command that is to be run in the folder `base`."""
    return shlex.join(_public_word(word, base) for word in words)


def _public_word(word: object, base: Path) -> str:
    if not isinstance(word, Path):
        return str(word)
    name = public_name(word, base)
    return f"./{name}" if name.startswith("-") else name


def _home() -> Path:
    return Path(os.path.expanduser("~"))  # `Path.home` raises in some containers


class PrivatePaths:
    """A filter that takes the absolute paths out of messages.

    Parameters
    ----------
    base : Path
        The folder that files are named from.
    known : iterable of Path
        Files and folders that may be mentioned. Other paths are found too, but only
        as far as they have no space.
    """

    def __init__(self, base: Path, known: Iterable[Path]) -> None:
        self._base = base
        usual = _home(), Path.cwd(), Path(tempfile.gettempdir())
        folders = {base, *usual, *(path.parent for path in known)}
        self._folders = {
            folder
            for given in folders
            for form in (given.absolute(), given.resolve())
            for folder in (form, *form.parents)
            if folder.name
        }
        longest_first = sorted(map(str, self._folders), key=len, reverse=True)
        start = "|".join(map(re.escape, longest_first))
        step = r"[/\\][^\s/\\]+"
        # A slash after a word is no path, as in "mm^2/s" and "https://".
        self._pattern = re.compile(
            rf"(?<![\w./:)\]*>])(?:(?:{start})(?!\.?[\w-])|/[^\s/]+)(?:{step})*"
        )

    def hide(self, text: str) -> str:
        """Return `text` with the `public_name` in the place of each absolute path."""
        return self._pattern.sub(self._replacement, text)

    def _replacement(self, match: re.Match[str]) -> str:
        written = match[0].rstrip(".,:;)'\"")
        punctuation = match[0].removeprefix(written)
        path = Path(written)
        is_inside = path.is_relative_to(self._base) and is_near(path, self._base)
        if path in self._folders and not is_inside:
            return _ELSEWHERE + punctuation
        return public_name(path, self._base) + punctuation
