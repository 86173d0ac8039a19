"""The names of a BIDS dataset's files, and which of them apply to an image."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_IMAGE_EXTENSIONS = (".nii.gz", ".nii")
_MOST_ANATOMIES = 4  # where so many T1s fail, the fault is the scan's
_NAME = re.compile(r"((?:[a-zA-Z0-9]+-[^_/.]+_)*)([a-zA-Z0-9]+)(\..+)")


@dataclass(frozen=True)
class BidsFile:
    """A file, and the parts of its BIDS name.

    For ``sub-01_run-2_dwi.nii.gz``, the `entities` are ``{"sub": "01", "run": "2"}``,
    the `suffix` is "dwi" and the `extension` is ".nii.gz".
    """

    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "BidsFile | None":
        """Parse a file's name; return None if it is not of BIDS's form."""
        if not (parts := _NAME.fullmatch(path.name)):
            return None
        entities = dict(re.findall(r"([^_-]+)-([^_]+)_", parts[1]))
        return cls(path, entities, parts[2], parts[3])

    @property
    def is_preprocessed(self) -> bool:
        """Whether the file is named like a derivative."""
        return "desc" in self.entities or "space" in self.entities


def without(entities: dict[str, str], *names: str) -> dict[str, str]:
    """Return a copy of `entities` without the given `names`."""
    return {name: value for name, value in entities.items() if name not in names}


class Folders:
    """The files of a dataset, with each folder listed once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._files = cache(_list_files)

    def images_in(self, folder: Path, suffix: str) -> list[BidsFile]:
        """Return the NIfTI images in `folder` that have the BIDS `suffix`."""
        files = self._files(folder) if folder.is_dir() else []
        return [
            f for f in files if f.suffix == suffix and f.extension in _IMAGE_EXTENSIONS
        ]

    def inherited(self, image: BidsFile, extension: str) -> list[BidsFile]:
        """Return the `extension` files that `image` inherits, most general first."""
        applicable = []
        for folder in reversed(Path(os.path.relpath(image.path, self.root)).parents):
            files = [
                file
                for file in self._files(self.root / folder)
                if file.suffix == image.suffix
                and file.extension == extension
                and file.entities.items() <= image.entities.items()
            ]
            applicable += sorted(files, key=_n_entities)
        return applicable

    def nearest(self, image: BidsFile, extension: str) -> Path | None:
        """Return the most specific inherited file, or None; raise if two are rivals."""
        if not (files := self.inherited(image, extension)):
            return None
        best = files[-1]
        for other in files[:-1]:
            is_general = other.entities.items() <= best.entities.items()
            if other.path.parent == best.path.parent and not is_general:
                raise ValueError(
                    f"Both {other.path} and {best.path} apply to {image.path}. Give it "
                    "a file of its own name."
                )
        return best.path


def find_mask(folder: Path, entities: dict[str, str]) -> Path | None:
    """Return the brain mask in `folder` that best suits an image of those entities."""
    image_entities = without(entities, "desc", "part").items()
    masks = [
        mask
        for mask in Folders(folder).images_in(folder, "mask")
        if mask.entities.get("desc", "brain") == "brain"
        and mask.entities.get("space") == entities.get("space")
        and without(mask.entities, "desc", "part").items() <= image_entities
    ]
    return max(masks, key=_n_entities).path if masks else None


def subject_and_visit(image: Path) -> tuple[Path, Path]:
    """Return the folders of an image's subject and session; without sessions, one."""
    visit = image.parents[1]
    subject = visit.parent if visit.name.startswith("ses-") else visit
    return subject, visit


def find_anatomies(folders: Folders, image: Path) -> list[Path]:
    """Return the T1ws to try for `image`: those of its visit, then its subject's."""
    subject, visit = subject_and_visit(image)
    scan = BidsFile.of(image)
    scan_space = scan.entities.get("space") if scan else None
    found = [
        t1.path
        for folder in dict.fromkeys([visit / "anat", *sorted(subject.glob("**/anat"))])
        for t1 in sorted(folders.images_in(folder, "T1w"), key=_n_entities)
        if t1.entities.get("part", "mag") == "mag"
        and t1.entities.get("space") in (None, scan_space)  # not a template's
    ]
    return found[:_MOST_ANATOMIES]


def study_of(image: Path) -> Path | None:
    """Return the root of the BIDS dataset that `image` lies in, if there is one."""
    file = BidsFile.of(image)
    image = Path(os.path.abspath(image))
    if file is None or image.parent.name not in ("dwi", "fmap"):
        return None
    subject, _ = subject_and_visit(image)
    if not (image.parent.is_dir() and subject.name.startswith("sub-")):
        return None
    root = subject.parent
    is_described = os.path.lexists(root / "dataset_description.json")
    return root if is_described or "sub" in file.entities else None


def beside(image: Path, extension: str) -> Path:
    """Return the file that is named as `image`, but with `extension`."""
    stem = re.sub(r"\.(nii|img|hdr)(\.\w+)?$", "", image.name, flags=re.IGNORECASE)
    return image.with_name(stem + extension)


def sidecars_of(image: Path) -> list[Path]:
    """Return the JSON files of any image: those it inherits in a study, or its own."""
    root = study_of(image)
    file = BidsFile.of(image)
    if root and file:
        return [sidecar.path for sidecar in Folders(root).inherited(file, ".json")]
    own = beside(image, ".json")
    return [own] if os.path.lexists(own) else []


def first_existing(paths: Iterable[Path]) -> Path | None:
    """Return the first path that exists, be it only as a link to unfetched content."""
    return next(filter(os.path.lexists, paths), None)


def _n_entities(file: BidsFile) -> int:
    return len(file.entities)


def _list_files(folder: Path) -> list[BidsFile]:
    files = (BidsFile.of(folder / name) for name in sorted(os.listdir(folder)))
    return [file for file in files if file is not None]
