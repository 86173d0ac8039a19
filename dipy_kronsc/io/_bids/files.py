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
        files = self._files(folder)
        return [f for f in files if f.suffix == suffix and f.extension in _IMAGE]

    def inherited(self, image: BidsFile, extension: str) -> list[BidsFile]:
        """Return the files that apply to `image`, from the most general on."""
        folders = reversed(image.path.relative_to(self.root).parents)
        return [
            file
            for folder in folders
            for file in sorted(
                self._files(self.root / folder), key=lambda file: len(file.entities)
            )
            if (file.suffix, file.extension) == (image.suffix, extension)
            and file.entities.items() <= image.entities.items()
        ]

    def nearest(self, image: BidsFile, extension: str) -> Path:
        """Return the one of them that counts, or raise."""
        files = self.inherited(image, extension)
        if not files:
            raise FileNotFoundError(
                f"No {extension} file applies to {image.path}. Put one beside it, or "
                "in a folder above."
            )
        best = files[-1]
        for other in files[:-1]:
            is_general = other.entities.items() <= best.entities.items()
            if other.path.parent == best.path.parent and not is_general:
                raise ValueError(
                    f"Both {other.path} and {best.path} apply to {image.path}. Give it "
                    "a file of its own name."
                )
        return best.path


def sidecars_of(image: Path) -> list[Path]:
    """Return the JSON files of any image: those it inherits in a study, or its own."""
    image = image.absolute()
    file, folders = BidsFile.of(image), image.parents
    if file and "sub" in file.entities and image.parent.name == "dwi":
        depth = 2 + ("ses" in file.entities)
        if len(folders) > depth and folders[depth - 1].name.startswith("sub-"):
            return [f.path for f in Folders(folders[depth]).inherited(file, ".json")]
    own = image.with_name(re.sub(r"\.(nii|img|hdr)(\.\w+)?$", "", image.name) + ".json")
    return [own] if os.path.lexists(own) else []


def _list_files(folder: Path) -> list[BidsFile]:
    files = (BidsFile.of(folder / name) for name in sorted(os.listdir(folder)))
    return [file for file in files if file is not None]
