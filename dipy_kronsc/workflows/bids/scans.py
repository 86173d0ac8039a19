"""Find the diffusion scans of a BIDS dataset, raw or preprocessed, and their files."""

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dipy_kronsc._utils.annex import require_fetched
from dipy_kronsc.io.bids.files import BidsFile, Folders, beside, find_mask, without
from dipy_kronsc.io.bids.sidecar import (
    is_saved_scan,
    merged_fields,
    read_json,
    steps_of,
)
from dipy_kronsc.io.bids.tables import holds_only_b0s
from dipy_kronsc.io.images import ImageFile
from dipy_kronsc.io.tables.text import read_table
from dipy_kronsc.workflows.bids.misnamed import REASON, lookalikes

# In ImageType, these mark a map that the scanner computed.
_DERIVED = {"ADC", "EADC", "EXP", "FA", "COLFA", "TRACE", "TRACEW", "ISO", "TENSOR"}
_RESAMPLING = {"motion", "distortion", "grid"}  # steps that a raw scan has not had
_PAIR = {"bvals": ".bval", "bvecs": ".bvec"}
_PARTNERS = {"mag": ("phase", "phase"), "real": ("imag", "imaginary")}


@dataclass
class BidsScan:
    """One acquisition.

    Attributes
    ----------
    entities : dict
        Those of its name, in order, without ``part``.
    inputs : dict
        Its files, by their arguments in `read_scan`.
    fields : dict
        Those of its sidecars.
    problem : str or None
        Why it cannot be read, if that shows already.
    notes : list of str
        What the page says of it besides.
    """

    entities: dict[str, str]
    inputs: dict[str, Path]
    is_raw: bool
    fields: dict[str, Any] = field(default_factory=dict)
    problem: str | None = None
    notes: list[str] = field(default_factory=list)


@dataclass
class BidsStudy:
    """The scans of a dataset, and the images that are none, each with the reason."""

    scans: list[BidsScan] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)


def find_scans(
    root: Path, labels: Sequence[str], b0_threshold: float, sessions: Sequence[str] = ()
) -> BidsStudy:
    """Index the participants with `labels` in `sessions`; none of either means all."""
    if not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder. Give a BIDS dataset's root.")
    study, index = BidsStudy(), _Index(root, b0_threshold)
    wanted = [f"ses-{name.removeprefix('ses-')}" for name in sessions]
    for label in dict.fromkeys(f"sub-{n.removeprefix('sub-')}" for n in labels) or [""]:
        n_before, others = len(study.scans), {}
        for image in index.images(label, wanted):
            scan = index.scan(image)
            if isinstance(scan, str):
                others[image.path] = scan
            else:
                study.scans.append(scan)
        known = {*others, *(p for scan in study.scans for p in scan.inputs.values())}
        misnamed = lookalikes(root / label, wanted)
        others |= {path: REASON for path in misnamed if path not in known}
        others |= index.uninstalled(label)
        if len(study.scans) == n_before and (others or not wanted):
            raise FileNotFoundError(_nothing_found(root, label, others))
        study.passed_over |= others
    found = {f"ses-{scan.entities.get('ses')}" for scan in study.scans}
    if absent := [name for name in wanted if name not in found]:
        raise FileNotFoundError(
            f"{root} has no diffusion scan of those participants in {absent[0]}. Check "
            "the session label."
        )
    fitted = {s.inputs["dwi"].relative_to(root).parts[0] for s in study.scans}
    names = [f"sub-{name.removeprefix('sub-')}" for name in labels]
    lack = "it has no scan in those sessions" if wanted else "it has no diffusion scan"
    for name in names or sorted(p.name for p in root.glob("sub-*/")):
        if name not in fitted:
            study.passed_over.setdefault(root / name, lack)
    for scan in study.scans:
        for path in scan.inputs.values():
            study.passed_over.pop(path, None)
    return study


def other_kind(image: BidsFile, fields: dict[str, Any]) -> str | None:
    """Return what its sidecars say that an image is, unless that is a magnitude."""
    kinds = set(re.findall(r"[A-Z]+", str(fields.get("ImageType")).upper()))
    if "PHASE" in kinds and "part" not in image.entities:
        return "it is a phase image"
    if "DERIVED" in kinds and kinds & _DERIVED and not image.is_preprocessed:
        return "it is a map that the scanner derived"
    return None


def _nothing_found(root: Path, label: str, others: dict[Path, str]) -> str:
    if others:
        reasons = [f"{path.name}: {why}" for path, why in list(others.items())[:5]]
        return f"{root} has no diffusion scan to fit. Passed over {'; '.join(reasons)}."
    return (
        f"{root} has no diffusion scan named {label or 'sub-*'}/[ses-*/]dwi/"
        f"*_dwi.nii[.gz]. Check the {'label' if label else 'path'}."
    )


class _Index(Folders):
    """A dataset, and what each of its images is."""

    def __init__(self, root: Path, b0_threshold: float) -> None:
        super().__init__(root)
        path, self._b0_threshold = root / "dataset_description.json", b0_threshold
        self._description = read_json(path) if os.path.lexists(path) else {}

    def images(self, participant: str, sessions: list[str]) -> Iterator[BidsFile]:
        """Yield the images with the suffix dwi, of one participant or of all."""
        for subject in self._subjects(participant):
            for folder in sorted([*subject.glob("dwi"), *subject.glob("ses-*/dwi")]):
                if not sessions or folder.parent.name in sessions:
                    yield from self.images_in(folder, "dwi")

    def uninstalled(self, participant: str) -> dict[Path, str]:
        """Return the participants that are subdatasets without any files yet."""
        if not (self.root / ".gitmodules").exists():
            return {}
        return {
            folder: f"it is not installed. Run: datalad get {shlex.quote(str(folder))}"
            for folder in self._subjects(participant)
            if folder.is_dir() and not os.listdir(folder)
        }

    def scan(self, image: BidsFile) -> BidsScan | str:
        """Return the scan of `image`, or why it is not one to fit."""
        if reason := self._is_other_part(image):
            return reason
        is_derived = self._description.get("DatasetType") == "derivative"
        is_raw = not (is_derived or image.is_preprocessed)
        scan = BidsScan(without(image.entities, "part"), {"dwi": image.path}, is_raw)
        sidecars = [file.path for file in self.inherited(image, ".json")]
        try:
            scan.inputs |= self._images_beside(image)
            with suppress(ValueError, OSError):  # a derived map needs no gradients
                scan.inputs |= self._gradients(image)
            with suppress(ValueError, OSError):  # nor need it be fetched
                if reason := self._is_no_scan(image, merged_fields(sidecars)):
                    return reason
            needed = [*scan.inputs.values(), *sidecars]
            if partner := self._partner(image):
                needed += [file.path for file in self.inherited(partner, ".json")]
            require_fetched(dict.fromkeys(needed))
            scan.fields = merged_fields(sidecars)
            if _RESAMPLING.intersection(steps_of(scan.fields)):
                scan.is_raw = False  # whatever its name says
            if is_saved_scan(scan.fields):  # which has a mask of its own
                scan.inputs.pop("mask", None)
            self._gradients(image)  # by now, their absence is a problem
        except (ValueError, OSError) as error:
            scan.problem = str(error)
        return scan

    def _subjects(self, participant: str) -> list[Path]:
        folders = sorted(self.root.glob("sub-*"))
        return [folder for folder in folders if participant in ("", folder.name)]

    def _part(self, image: BidsFile, part: str) -> BidsFile | None:
        wanted = image.entities | {"part": part}
        others = self.images_in(image.path.parent, "dwi")
        return next((other for other in others if other.entities == wanted), None)

    def _partner(self, image: BidsFile) -> BidsFile | None:
        """Return the phase of a magnitude, or the imaginary part of a real one."""
        return self._part(image, _PARTNERS[image.entities.get("part", "mag")][0])

    def _is_other_part(self, image: BidsFile) -> str | None:
        part = image.entities.get("part", "mag")
        if part == "mag":
            return None
        if part != "real" or self._part(image, "mag"):
            return f"it is part-{part}, and not a magnitude image"
        return None if self._partner(image) else "it is part-real, and has no part-imag"

    def _is_no_scan(self, image: BidsFile, fields: dict[str, Any]) -> str | None:
        if reason := other_kind(image, fields):
            return reason
        bvals, bvecs = (read_table(self._table(image, end)) for end in _PAIR.values())
        if not bvecs.values.any():
            return "it has no gradient directions"
        if bvals.values.max() <= self._b0_threshold and holds_only_b0s(
            ImageFile(image.path), bvals.values.ravel(), self._b0_threshold
        ):
            return "it has only b0 volumes"
        return None

    def _gradients(self, image: BidsFile) -> dict[str, Path]:
        if image.is_preprocessed and os.path.lexists(table := beside(image.path, ".b")):
            return {"bvals": table}  # QSIPrep's; world axes leave nothing to guess
        return {role: self._table(image, end) for role, end in _PAIR.items()}

    def _table(self, image: BidsFile, extension: str) -> Path:
        if (path := self.nearest(image, extension)) is None:
            raise FileNotFoundError(
                f"No {extension} file applies to {image.path}. Put one beside it, or "
                "in a folder above."
            )
        return path

    def _images_beside(self, image: BidsFile) -> dict[str, Path]:
        """Return the mask of `image` and its other part, if it has them."""
        mask = find_mask(image.path.parent, image.entities)
        found = {"mask": mask} if mask else {}
        if partner := self._partner(image):
            found[_PARTNERS[image.entities.get("part", "mag")][1]] = partner.path
        return found
