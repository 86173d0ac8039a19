"""The names of a BIDS dataset's files, and which of them apply to an image."""

import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_IMAGE = (".nii.gz", ".nii")
_NAME = re.compile(r"((?:[a-zA-Z0-9]+-[^_/.]+_)*)([a-zA-Z0-9]+)(\..+)")


@dataclass(frozen=True)
class BidsFile:
    """A file, and the parts of its name."""

    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "BidsFile | None":
        """Return the record, or None if the name is not of BIDS's form."""
        if not (parts := _NAME.fullmatch(path.name)):
            return None
        entities = dict(re.findall(r"([^_-]+)-([^_]+)_", parts[1]))
        return cls(path, entities, parts[2], parts[3])

    @property
    def is_preprocessed(self) -> bool:
        """Whether its name is that of a derivative."""
        return "desc" in self.entities or "space" in self.entities


def without(entities: dict[str, str], *names: str) -> dict[str, str]:
    """Return `entities` less those with `names`."""
    return {name: value for name, value in entities.items() if name not in names}


class Folders:
    """The files of a dataset, with each folder listed once."""

    def __init__(self, root: Path) -> None:
        self.root, self._files = root, cache(_list_files)

    def images_in(self, folder: Path, suffix: str) -> list[BidsFile]:
        """Return the images of `folder` with `suffix`."""
        files = self._files(folder) if folder.is_dir() else []
        return [f for f in files if f.suffix == suffix and f.extension in _IMAGE]

    def inherited(self, image: BidsFile, extension: str) -> list[BidsFile]:
        """Return the files that apply to `image`, from the most general on."""
        folders = reversed(Path(os.path.relpath(image.path, self.root)).parents)
        return [
            file
            for folder in folders
            for file in sorted(
                self._files(self.root / folder), key=lambda file: len(file.entities)
            )
            if (file.suffix, file.extension) == (image.suffix, extension)
            and file.entities.items() <= image.entities.items()
        ]

    def nearest(self, image: BidsFile, extension: str) -> Path | None:
        """Return the one of them that counts, if there is any; raise if two do."""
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
    own = without(entities, "desc", "part").items()
    masks = [
        mask
        for mask in Folders(folder).images_in(folder, "mask")
        if mask.entities.get("desc", "brain") == "brain"
        and mask.entities.get("space") == entities.get("space")
        and without(mask.entities, "desc", "part").items() <= own
    ]
    return max(masks, key=lambda mask: len(mask.entities)).path if masks else None


def subject_and_visit(image: Path) -> tuple[Path, Path]:
    """Return the folders of both, which are one in a study without sessions."""
    visit = image.parents[1]
    return visit.parent if visit.name.startswith("ses-") else visit, visit


def find_anatomy(folders: Folders, image: Path) -> Path | None:
    """Return a T1w of the visit of `image`, or else of its subject, if there is one."""
    (subject, visit), scan = subject_and_visit(image), BidsFile.of(image)
    spaces = None, scan and scan.entities.get("space")  # not one in a template's
    for folder in (visit / "anat", *sorted(subject.glob("**/anat"))):
        if found := [
            t1
            for t1 in folders.images_in(folder, "T1w")
            if t1.entities.get("part", "mag") == "mag"
            and t1.entities.get("space") in spaces
        ]:
            return min(found, key=lambda t1: len(t1.entities)).path
    return None


def study_of(image: Path) -> Path | None:
    """Return the root of the BIDS dataset that `image` lies in, if there is one."""
    file, folders = BidsFile.of(image), Path(os.path.abspath(image)).parents
    if not (file and folders[0].name in ("dwi", "fmap") and folders[0].is_dir()):
        return None
    depth = 2 + folders[1].name.startswith("ses-")
    if len(folders) <= depth or not folders[depth - 1].name.startswith("sub-"):
        return None
    is_described = os.path.lexists(folders[depth] / "dataset_description.json")
    return folders[depth] if is_described or "sub" in file.entities else None


def beside(image: Path, extension: str) -> Path:
    """Return the file that is named as `image`, but with `extension`."""
    stem = re.sub(r"\.(nii|img|hdr)(\.\w+)?$", "", image.name, flags=re.IGNORECASE)
    return image.with_name(stem + extension)


def sidecars_of(image: Path) -> list[Path]:
    """Return the JSON files of any image: those it inherits in a study, or its own."""
    if (root := study_of(image)) and (file := BidsFile.of(image)):
        return [other.path for other in Folders(root).inherited(file, ".json")]
    return list(filter(os.path.lexists, [beside(image, ".json")]))


def _list_files(folder: Path) -> list[BidsFile]:
    files = (BidsFile.of(folder / name) for name in sorted(os.listdir(folder)))
    return [file for file in files if file is not None]
