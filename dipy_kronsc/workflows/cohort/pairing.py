"""Expand wildcards, and pair each image with the files that matched the same text."""

import glob
import os
import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations
from pathlib import Path
from string import digits
from typing import NamedTuple

from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc._utils.warn import listed

_WILDCARDS = re.compile(r"((?:[*?]|\[!?\]?[^\]/]*\])+)")
_ENTITY = re.compile(r"(?<![a-zA-Z0-9])(sub|ses|task|acq|rec|dir|run)-([a-zA-Z0-9+]+)")
# These say what a file holds, or what follows, but never whose it is.
_ROLE_WORDS = re.compile(
    r"(?<![a-z])(b0|bv[ae][lc]s?|bet|brain|data|diff|dti|dwi|eddy|grad|gz|mag|map|mask|"
    r"nii|nodif|noise|outlier|part|phase|ses|sigma|sub|txt|weights?)(?![a-z])"
)

Words = tuple[str | int, ...]


class Match(NamedTuple):
    """A file, the text of each wildcard, and the BIDS entities that those touch."""

    path: Path
    texts: tuple[str, ...]
    entities: dict[str, str]


def is_one_file(pattern: PathLike) -> bool:
    """Return whether `pattern` names a file, or a link that leads nowhere."""
    return os.path.lexists(pattern) and not Path(pattern).is_dir()


def expand(pattern: PathLike) -> list[Match]:
    """Return the file of that very name, or else the wildcard's matches."""
    if is_one_file(pattern):
        return [Match(Path(pattern).absolute(), (), {})]
    names = [Path(name) for name in glob.glob(str(pattern)) if not Path(name).is_dir()]
    if not names:
        raise FileNotFoundError(f"No file matches {pattern}. Check the path.")
    parts = _WILDCARDS.split(Path(pattern).as_posix())
    # glob has checked the names; this only finds where each wildcard's text lies.
    groups = (
        f"({_as_regex(part)})" if index % 2 else re.escape(part)
        for index, part in enumerate(parts)
    )
    regex = re.compile("".join(groups), re.IGNORECASE)
    return [_describe(name, regex) for name in sorted(names, key=_by_numbers)]


def pair(
    images: list[Match], partners: list[Match], patterns: tuple[PathLike, PathLike]
) -> list[Path]:
    """Return each image's partner, or raise and name the files that have none."""
    mismatches = []
    for image_keys, partner_keys in _ways_to_identify(images, partners):
        image_of = dict(zip(image_keys, images, strict=True))
        partner_of = dict(zip(partner_keys, partners, strict=True))
        if len(image_of) < len(images) or len(partner_of) < len(partners):
            continue
        if image_of.keys() == partner_of.keys():
            return [partner_of[key].path for key in image_keys]
        lacking = [m.path for key, m in image_of.items() if key not in partner_of]
        spare = [m.path for key, m in partner_of.items() if key not in image_of]
        mismatches.append((lacking, spare))

    # Tell of the way that leaves the fewest images alone.
    lacking, spare = min(mismatches, key=lambda both: len(both[0]), default=([], []))
    message = (
        f"{patterns[0]} matches {len(images)} images, but {patterns[1]} matches "
        f"{len(partners)} files, and they do not pair up by what the wildcards matched."
    )
    if lacking:
        message += f" There is no such file for {listed(lacking, 3)}."
    if spare:
        message += f" Left over, as if from another subject: {listed(spare, 3)}."
    raise ValueError(
        f"{message} Give each subject one file, and let the wildcards match its name "
        "alone; or name a single file, without wildcards, for all."
    )


def _by_numbers(path: Path) -> list[str]:
    """Return a key that sorts s2 before s10."""
    return [
        part.zfill(20) if part.isdigit() else part
        for part in re.split(r"(\d+)", str(path))
    ]


def _as_regex(wildcards: str) -> str:
    one_each = re.sub(r"\[!?\]?[^\]]*\]", "?", wildcards)
    return one_each.replace("?", "[^/]").replace("*", "[^/]*")


def _describe(path: Path, regex: re.Pattern[str]) -> Match:
    """Return what the wildcards, which are the groups of `regex`, matched in `path`."""
    name = path.as_posix()
    found = regex.fullmatch(name)
    if found is None:
        spans = [(0, len(name))]
    else:
        spans = [found.span(group + 1) for group in range(regex.groups)]
    texts = tuple(_with_whole_numbers(name, start, stop) for start, stop in spans)
    entities = {
        entity[1]: entity[2]
        for entity in _ENTITY.finditer(name)
        if any(
            start < entity.end(2) and entity.start(2) < stop for start, stop in spans
        )
    }
    return Match(path.absolute(), texts, entities)


def _with_whole_numbers(name: str, start: int, stop: int) -> str:
    """Return ``name[start:stop]`` and the digits around it: s1[0-2] gives 10, not 0."""
    first = len(name[:start].rstrip(digits))
    return name[first:].removesuffix(name[stop:].lstrip(digits))


def _ways_to_identify(
    images: list[Match], partners: list[Match]
) -> Iterator[tuple[Sequence[Hashable], Sequence[Hashable]]]:
    """Yield a key for each image and each partner, the strictest way first."""
    if all("sub" in match.entities for match in images + partners):
        of_images = {name for match in images for name in match.entities}
        of_partners = {name for match in partners for name in match.entities}
        shared = sorted(of_images & of_partners)
        image_keys = [tuple(map(m.entities.get, shared)) for m in images]
        partner_keys = [tuple(map(m.entities.get, shared)) for m in partners]
        if all(len(set(keys)) == len(keys) for keys in (image_keys, partner_keys)):
            yield image_keys, partner_keys
            return
    yield [match.texts for match in images], [match.texts for match in partners]
    # One side may say more than the other, but never may both be cut short.
    whole_images, *short_images = _spellings(images)
    whole_partners, *short_partners = _spellings(partners)
    yield whole_images, whole_partners
    yield from ((short, whole_partners) for short in short_images)
    yield from ((whole_images, short) for short in short_partners)


def _spellings(matches: list[Match]) -> Iterator[list[Words]]:
    """Yield each file's words from all the wildcards, and then from fewer."""
    by_wildcard = zip(*(map(_words, match.texts) for match in matches), strict=True)
    trimmed = (_without_common(column, -1) for column in by_wildcard)
    columns = [column for column in dict.fromkeys(trimmed) if any(column)]
    for count in range(len(columns), -1, -1):
        for chosen in combinations(columns, count):
            for kept in (chosen, [_without_common(column, 0) for column in chosen]):
                yield [
                    tuple(word for column in kept for word in column[row])
                    for row in range(len(matches))
                ]


def _words(text: str) -> Words:
    """Return the words and the numbers of `text` that may tell whose file it is."""
    found = re.findall(r"\d+|[^\W\d_]+", _ROLE_WORDS.sub(" ", text.lower()))
    return tuple(int(word) if word.isdecimal() else word for word in found)


def _without_common(column: tuple[Words, ...], end: int) -> tuple[Words, ...]:
    """Drop the words, but no number, that all files have at their `end`, 0 or -1."""
    while len(set(column)) > 1 and all(column):
        word, *others = {words[end] for words in column}
        if others or isinstance(word, int):
            break
        column = tuple(words[:-1] if end else words[1:] for words in column)
    return column
