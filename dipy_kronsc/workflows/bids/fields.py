"""Which files of a study can show the field that distorts a scan."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from nibabel import aff2axcodes

from dipy_kronsc.io.bids.files import BidsFile, Folders, subject_and_visit
from dipy_kronsc.io.bids.sidecar import (
    has_other_shim,
    merged_fields,
    phase_encoding,
    positive_number,
)
from dipy_kronsc.io.images import ImageFile
from dipy_kronsc.workflows.bids.scans import BidsScan, other_kind

# A whole run comes first, since its weighted volumes show the field too.
_REVERSED = ("dwi", "epi", "sbref")
_MEASURED = ("fieldmap", "phasediff", "phase1")
_SUFFIXES = {"dwi": ("dwi", "sbref"), "fmap": ("epi", *_MEASURED)}  # by folder
_IDENTIFIER = "B0FieldIdentifier"
_MOST_REVERSED = 3  # with the scan, that is both ways along two axes


class FieldSources(NamedTuple):
    """The images that may show a scan's field, and warnings of those left out."""

    reversed_runs: list[Path]
    field_maps: list[Path]
    warnings: list[str]


class _Candidate(NamedTuple):
    """An image of the subject, and the fields of its sidecars."""

    file: BidsFile
    fields: Mapping[str, Any]


def find_field_sources(folders: Folders, scan: BidsScan) -> FieldSources:
    """Find the runs with other phase encodings, and the measured maps, best first."""
    runs = {files["dwi"] for files in scan.runs}
    subject, visit = subject_and_visit(scan.image)
    warnings: list[str] = []
    candidates = list(_candidates(folders, subject, visit, warnings))
    own = [one for one in candidates if one.file.path in runs]
    # The sbref of a run is encoded as that is.
    names = [one.file.entities for one in own]
    others = [
        one
        for one in candidates
        if one not in own
        and (one.file.suffix != "sbref" or one.file.entities not in names)
    ]

    def is_of_visit(one: _Candidate) -> bool:
        return one.file.path.parents[1] == visit

    # An identifier rules out all else, once it links the scan with a second image.
    wanted = _names(scan.fields, "B0FieldSource") or _names(scan.fields, _IDENTIFIER)
    named = [one for one in candidates if wanted & _names(one.fields, _IDENTIFIER)]
    named_here = list(filter(is_of_visit, named))
    chosen = [one for one in named_here if one in others]
    if not chosen and sum(one in own for one in named_here) < 2:
        aims = [(one, _targets(one.fields, folders.root, subject)) for one in others]
        intended = [one for one, targets in aims if targets & runs]
        unclaimed = [one for one, targets in aims if not targets]
        chosen = list(filter(is_of_visit, intended + unclaimed))
        warnings += [
            f"{one.file.path.name} is not used for the field, since it is of another "
            "visit."
            for one in intended + named
            if not is_of_visit(one)
        ]

    source = ", ".join(sorted(_names(scan.fields, "B0FieldSource")))
    if source and not (chosen or named):
        warnings.append(f"No image in dwi/ or fmap/ has the {_IDENTIFIER} {source}.")

    def rank(one: _Candidate) -> tuple[bool, int, int]:
        return (
            has_other_shim(scan.fields, one.fields),
            (*_REVERSED, *_MEASURED).index(one.file.suffix),
            len(scan.entities.items() ^ one.file.entities.items()),
        )

    chosen.sort(key=rank)
    maps = [one.file.path for one in chosen if one.file.suffix in _MEASURED]
    # Joined runs that surely differ show the field more exactly. Beside a reversed run
    # the map stays, for the case that the run turns out to be of no use.
    directions = {
        str(phase_encoding(one.fields))
        for one in own
        if "PhaseEncodingDirection" in one.fields
    }
    if len(directions) > 1:
        maps = []
    return FieldSources(_of_other_encodings(chosen, own), maps, warnings)


def _of_other_encodings(ranked: list[_Candidate], own: list[_Candidate]) -> list[Path]:
    """Return the best run of each encoding but the `own`, and b0s in reserve for it."""
    own_encodings = set(map(_encoding, own))
    best: dict[tuple[object, ...], dict[str, Path]] = {}
    for one in ranked:
        if one.file.suffix in _REVERSED and _encoding(one) not in own_encodings:
            by_suffix = best.setdefault(_encoding(one), {})
            by_suffix.setdefault(one.file.suffix, one.file.path)
    encodings = list(best.values())[:_MOST_REVERSED]
    return [path for by_suffix in encodings for path in by_suffix.values()]


def _candidates(
    folders: Folders, subject: Path, visit: Path, warnings: list[str]
) -> Iterator[_Candidate]:
    """Yield the raw magnitudes and field maps of a subject, with their sidecars.

    A field map of the `visit` whose sidecar is unreadable adds to the `warnings`.
    """
    for folder in sorted([*subject.glob("*"), *subject.glob("ses-*/*")]):
        suffixes = _SUFFIXES.get(folder.name, ())
        for file in (f for kind in suffixes for f in folders.images_in(folder, kind)):
            if file.is_preprocessed or file.entities.get("part", "mag") != "mag":
                continue
            try:
                fields = merged_fields(f.path for f in folders.inherited(file, ".json"))
            except (ValueError, OSError) as error:
                if folder == visit / "fmap":  # a run's own fit tells of its sidecar
                    name = file.path.name
                    warnings.append(f"{name} is not used for the field. {error}")
                continue
            if file.suffix in _MEASURED or not other_kind(file, fields):
                yield _Candidate(file, fields)


def _names(fields: Mapping[str, Any], key: str) -> set[str]:
    """Return the names in a sidecar's field, which is a string or a list of them."""
    value = fields.get(key) or []
    names = value if isinstance(value, list) else [value]
    return {str(name).strip() for name in names}


def _targets(fields: Mapping[str, Any], root: Path, subject: Path) -> set[Path]:
    """Return the images of IntendedFor that exist; renaming often leaves none."""
    names = (name.replace("\\", "/") for name in _names(fields, "IntendedFor"))
    stems = [n.removeprefix("bids::").lstrip("/").removesuffix(".gz") for n in names]
    files = [stem + end for stem in stems for end in ("", ".gz")]
    paths = (top / file for top in (root, subject) for file in files)
    return {path for path in paths if os.path.lexists(path) and not path.is_dir()}


def _encoding(one: _Candidate) -> tuple[object, ...]:
    """Return what two images share if they are sure to be distorted alike."""
    if "PhaseEncodingDirection" not in one.fields:
        return (one.file.path,)
    axes = None
    with suppress(ValueError, OSError):
        axes = aff2axcodes(ImageFile(one.file.path).affine)
    seconds = round(positive_number(one.fields, "TotalReadoutTime") or 0, 3)
    return str(phase_encoding(one.fields)), seconds, axes, one.file.entities.get("dir")
