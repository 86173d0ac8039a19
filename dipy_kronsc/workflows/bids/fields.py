"""Which files of a study can show the field that distorts a scan."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from nibabel import aff2axcodes

from dipy_kronsc.io.bids.files import BidsFile, Folders, subject_and_visit
from dipy_kronsc.io.bids.sidecar import merged_fields, phase_encoding, positive_number
from dipy_kronsc.io.images import ImageFile
from dipy_kronsc.workflows.bids.scans import BidsScan, other_kind
from dipy_kronsc.workflows.subject.job import split_runs

# A whole run comes first, since its weighted volumes show the field too.
_REVERSED, _MEASURED = ("dwi", "epi"), ("fieldmap", "phasediff", "phase1")
_SUFFIXES = {"dwi": _REVERSED[:1], "fmap": _REVERSED[1:] + _MEASURED}  # by folder
_IDENTIFIER = "B0FieldIdentifier"
_MOST_REVERSED = 3  # with the scan, that is both ways along two axes


class FieldSources(NamedTuple):
    """The `files`, as "reversed", "reversed 2", ... and "field_map"; and `warnings`."""

    files: dict[str, Path]
    warnings: list[str]


class _Candidate(NamedTuple):
    file: BidsFile
    fields: Mapping[str, Any]


def find_field_sources(folders: Folders, scan: BidsScan) -> FieldSources:
    """Find them by B0FieldIdentifier, or else by IntendedFor and within the visit."""
    runs, warnings = [files["dwi"] for files in split_runs(scan.inputs)], list[str]()
    subject, visit = subject_and_visit(runs[0])
    everything = list(_candidates(folders, subject, visit, warnings))
    own = [one for one in everything if one.file.path in runs]
    others = [one for one in everything if one.file.path not in runs]
    wanted = _names(scan.fields, "B0FieldSource") or _names(scan.fields, _IDENTIFIER)
    named = [one for one in everything if wanted & _names(one.fields, _IDENTIFIER)]
    here = [one for one in named if one.file.path.parents[1] == visit]
    if len(here) > len(own[:1]) or not all(one in own for one in here):
        chosen = [one for one in here if one not in own]
    else:
        aims = [(one, _targets(one.fields, folders.root, subject)) for one in others]
        meant = [one for one, targets in aims if targets & {*runs}]
        free = [one for one, targets in aims if not targets]
        chosen = [one for one in meant + free if one.file.path.parents[1] == visit]
        warnings += [
            f"{one.file.path.name} is not used for the field, since it is of another "
            "visit."
            for one in meant + named
            if one.file.path.parents[1] != visit
        ]

    # Each encoding is needed once, and from the image that is named most like the scan.
    entities, seen = scan.entities.items(), {_encoding(one) for one in own}
    files: dict[str, Path] = {}
    by_name = sorted(chosen, key=lambda one: len(entities ^ one.file.entities.items()))
    for suffix in _REVERSED:
        for one in (one for one in by_name if one.file.suffix == suffix):
            if (encoding := _encoding(one)) not in seen and len(files) < _MOST_REVERSED:
                files[f"reversed {len(files) + 1}".removesuffix(" 1")] = one.file.path
                seen.add(encoding)
    maps = [one.file.path for one in chosen if one.file.suffix in _MEASURED]
    return FieldSources(files | ({"field_map": maps[0]} if maps else {}), warnings)


def _candidates(
    folders: Folders, subject: Path, visit: Path, warnings: list[str]
) -> Iterator[_Candidate]:
    """Yield the raw magnitudes and field maps of a subject, with their sidecars."""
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
    """Return that field, which is a string or a list of them."""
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


def _encoding(one: _Candidate) -> tuple[Any, ...]:
    """Return what two images share if they are sure to be distorted alike."""
    if "PhaseEncodingDirection" not in one.fields:
        return (one.file.path,)
    axes = None
    with suppress(ValueError, OSError):
        axes = aff2axcodes(ImageFile(one.file.path).affine)
    seconds = round(positive_number(one.fields, "TotalReadoutTime") or 0, 3)
    return str(phase_encoding(one.fields)), seconds, axes, one.file.entities.get("dir")
