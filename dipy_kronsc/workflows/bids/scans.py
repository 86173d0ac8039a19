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
    SAVED_PARTS,
    is_saved_scan,
    merged_fields,
    read_json,
    steps_of,
)
from dipy_kronsc.io.bids.tables import holds_only_b0s
from dipy_kronsc.io.images import ImageFile, is_image_name
from dipy_kronsc.io.tables.text import read_table

MISNAMED = (
    "it looks like a diffusion scan, but is not named sub-<label>/[ses-<label>/]dwi/"
    "sub-<label>_dwi.nii[.gz]"
)
_WORD = r"(dwi|dti|dki|dsi|dmri|hardi|diff|diffusion)"
_ENDS_IN_WORD = re.compile(rf"(^|[^a-z]){_WORD}[\W\d_]*$", re.IGNORECASE)
_HAS_WORD = re.compile(rf"(^|[^a-z]){_WORD}([^a-z]|$)", re.IGNORECASE)
_NOT_RAW = {"derivatives", "sourcedata", "code"}
# In ImageType, these mark a map that the scanner computed.
_DERIVED = {"ADC", "EADC", "EXP", "FA", "COLFA", "TRACE", "TRACEW", "ISO", "TENSOR"}
_RESAMPLING = {"motion", "distortion", "grid"}  # steps that a raw scan has not had
_TABLES = {"bvals": ".bval", "bvecs": ".bvec"}
_OTHER_PART = {"mag": "phase", "real": "imag"}
_ROLE_OF_PART = {"phase": "phase", "imag": "imaginary"}  # in `read_scan`


@dataclass
class BidsScan:
    """One acquisition.

    Attributes
    ----------
    entities : dict
        Those of its name, in order, without ``part``.
    inputs : dict
        The files of its first run, by their arguments in `read_scan`.
    is_raw : bool
        False if it was preprocessed, by us or by another tool.
    fields : dict
        Those of its sidecars.
    problem : str or None
        Why it cannot be read, if that shows already.
    notes : list of str
        What the page says of it besides.
    later_runs : list of dict
        The files of the runs that were joined to the first.
    """

    entities: dict[str, str]
    inputs: dict[str, Path]
    is_raw: bool
    fields: dict[str, Any] = field(default_factory=dict)
    problem: str | None = None
    notes: list[str] = field(default_factory=list)
    later_runs: list[dict[str, Path]] = field(default_factory=list)

    @property
    def image(self) -> Path:
        """The image of its first run."""
        return self.inputs["dwi"]

    @property
    def runs(self) -> list[dict[str, Path]]:
        """The files of each of its runs."""
        return [self.inputs, *self.later_runs]


@dataclass
class BidsStudy:
    """The scans of a dataset, and the images that are none, each with the reason."""

    scans: list[BidsScan] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)


def find_scans(
    root: Path,
    subjects: Sequence[str],
    b0_threshold: float,
    sessions: Sequence[str] = (),
) -> BidsStudy:
    """Index the scans of the dataset `root`.

    Parameters
    ----------
    root : Path
    subjects, sessions : sequence of str
        The names of the folders to look in, such as "sub-01". Empty means all.
    b0_threshold : float
        A series with no higher b-value is passed over, unless its signal decays.
    """
    if not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder. Give a BIDS dataset's root.")
    study = BidsStudy()
    index = _DatasetIndex(root, b0_threshold)
    for subject in subjects or [""]:
        found = index.search(subject, sessions)
        if not found.scans and (found.passed_over or not sessions):
            raise FileNotFoundError(_nothing_found(root, subject, found.passed_over))
        study.scans += found.scans
        study.passed_over |= found.passed_over

    visits = {f"ses-{scan.entities.get('ses')}" for scan in study.scans}
    for session in sessions:
        if session not in visits:
            raise FileNotFoundError(
                f"{root} has no diffusion scan of those participants in {session}. "
                "Check the session label."
            )
    fitted = {scan.image.relative_to(root).parts[0] for scan in study.scans}
    lack = "no scan in those sessions" if sessions else "no diffusion scan"
    for subject in subjects or sorted(path.name for path in root.glob("sub-*/")):
        if subject not in fitted:
            study.passed_over.setdefault(root / subject, f"it has {lack}")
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


def _lookalikes(top: Path, sessions: Sequence[str]) -> Iterator[Path]:
    """Yield every image below `top` that looks like a diffusion scan.

    If there are `sessions`, the folders of the others are left out.
    """
    for folder, folders, names in os.walk(top):
        folders[:] = sorted(
            name
            for name in folders
            if not (name.startswith(".") or name in _NOT_RAW)
            and not (sessions and name.startswith("ses-") and name not in sessions)
            and not Path(folder, name, "dataset_description.json").exists()
        )
        for name in sorted(names):
            path = Path(folder, name)
            if (
                is_image_name(name)
                and not name.startswith(".")
                and _looks_weighted(path)
            ):
                yield path


def _looks_weighted(image: Path) -> bool:
    """Return whether the name or the tables of `image` suggest a diffusion scan."""
    file = BidsFile.of(image)
    stem = image.name.partition(".")[0]
    if file and file.suffix == "epi":  # a field map, which may have b-values
        return False
    if image.name.endswith(tuple(SAVED_PARTS.values())):  # a saved scan's mask
        return False
    if any(os.path.lexists(beside(image, end)) for end in (".bval", ".bvec")):
        return True
    if file and file.entities:  # then its suffix says what it is
        return bool(_ENDS_IN_WORD.search(stem))
    return bool(_HAS_WORD.search(f"{image.parent.name} {stem}"))


class _DatasetIndex(Folders):
    """A dataset, and what each of its images is."""

    def __init__(self, root: Path, b0_threshold: float) -> None:
        super().__init__(root)
        self._b0_threshold = b0_threshold
        path = root / "dataset_description.json"
        description = read_json(path) if os.path.lexists(path) else {}
        self._is_derivative = description.get("DatasetType") == "derivative"

    def search(self, subject: str, sessions: Sequence[str]) -> BidsStudy:
        """Return what the folder `subject` holds, or for "" the whole dataset."""
        everyone = sorted(self.root.glob("sub-*"))
        folders = [folder for folder in everyone if subject in ("", folder.name)]
        scans = []
        others = {}
        for image in self._images(folders, sessions):
            scan = self._scan(image)
            if isinstance(scan, str):
                others[image.path] = scan
            else:
                scans.append(scan)
        for path in _lookalikes(self.root / subject, sessions):
            others.setdefault(path, MISNAMED)
        if (self.root / ".gitmodules").exists():
            for folder in folders:
                if folder.is_dir() and not os.listdir(folder):  # a subdataset
                    name = shlex.quote(str(folder))
                    others[folder] = f"it is not installed. Run: datalad get {name}"
        for scan in scans:
            for path in scan.inputs.values():  # such as its phase
                others.pop(path, None)
        return BidsStudy(scans, others)

    def _images(
        self, subjects: list[Path], sessions: Sequence[str]
    ) -> Iterator[BidsFile]:
        """Yield the images with the suffix dwi in the folders of `subjects`."""
        for subject in subjects:
            for folder in sorted([*subject.glob("dwi"), *subject.glob("ses-*/dwi")]):
                if not sessions or folder.parent.name in sessions:
                    yield from self.images_in(folder, "dwi")

    def _scan(self, image: BidsFile) -> BidsScan | str:
        """Return the scan of `image`, or why it is not one to fit."""
        if reason := self._why_other_part(image):
            return reason
        is_raw = not (self._is_derivative or image.is_preprocessed)
        scan = BidsScan(without(image.entities, "part"), {"dwi": image.path}, is_raw)
        sidecars = [file.path for file in self.inherited(image, ".json")]
        try:
            scan.inputs |= self._images_beside(image)
            with suppress(ValueError, OSError):  # a derived map needs no gradients
                scan.inputs |= self._gradients(image)
            with suppress(ValueError, OSError):  # nor need it be fetched
                if reason := self._why_no_scan(image, merged_fields(sidecars)):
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

    def _part(self, image: BidsFile, part: str) -> BidsFile | None:
        """Return the image that is named like `image`, but for its `part`."""
        wanted = image.entities | {"part": part}
        others = self.images_in(image.path.parent, "dwi")
        return next((other for other in others if other.entities == wanted), None)

    def _partner(self, image: BidsFile) -> BidsFile | None:
        """Return the phase of a magnitude, or the imaginary part of a real one."""
        return self._part(image, _OTHER_PART[image.entities.get("part", "mag")])

    def _why_other_part(self, image: BidsFile) -> str | None:
        """Return why this part of a complex image is not read first, or None."""
        part = image.entities.get("part", "mag")
        if part == "mag":
            return None
        if part != "real" or self._part(image, "mag"):
            return f"it is part-{part}, and not a magnitude image"
        return None if self._partner(image) else "it is part-real, and has no part-imag"

    def _why_no_scan(self, image: BidsFile, fields: dict[str, Any]) -> str | None:
        """Return why `image` holds no diffusion-weighted magnitudes, or None."""
        if reason := other_kind(image, fields):
            return reason
        bvals, bvecs = (read_table(self._table(image, end)) for end in _TABLES.values())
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
        return {role: self._table(image, end) for role, end in _TABLES.items()}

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
            found[_ROLE_OF_PART[partner.entities["part"]]] = partner.path
        return found
