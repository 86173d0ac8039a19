"""Find the diffusion scans of a BIDS dataset, raw or preprocessed, and their files."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from dipy_kronsc.io._bids.sidecar import Acquisition, acquisition_of, read_json
from dipy_kronsc.io._tables.text import read_table

_IMAGE = (".nii.gz", ".nii")
_NAME = re.compile(r"((?:[a-zA-Z0-9]+-[^_/.]+_)*)([a-zA-Z0-9]+)(\..+)")
# In ImageType, these mark a map that the scanner computed.
_DERIVED = {"ADC", "EADC", "EXP", "FA", "COLFA", "TRACE", "TRACEW", "ISO", "TENSOR"}


@dataclass(frozen=True)
class _File:
    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @property
    def is_preprocessed(self) -> bool:
        return "desc" in self.entities or "space" in self.entities


@dataclass
class BidsScan:
    """One acquisition.

    Attributes
    ----------
    entities : dict
        Those of its name, in order, without ``part``.
    inputs : dict
        Its files, by their arguments in `read_scan`.
    acquisition : Acquisition
    problem : str or None
        Why it cannot be read, if the names already show that.
    """

    entities: dict[str, str]
    inputs: dict[str, Path]
    acquisition: Acquisition = field(default_factory=Acquisition)
    problem: str | None = None


@dataclass
class BidsStudy:
    """The scans of a dataset, and the images that are none, each with the reason."""

    is_derivative: bool
    scans: list[BidsScan] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)


def find_scans(root: Path, labels: Sequence[str], b0_threshold: float) -> BidsStudy:
    """Index the participants with `labels`, or all if there are none."""
    if not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder. Give a BIDS dataset's root.")
    description = root / "dataset_description.json"
    kind = read_json(description).get("DatasetType") if description.is_file() else None
    study, index = BidsStudy(kind == "derivative"), _Index(root)
    for label in dict.fromkeys(f"sub-{n.removeprefix('sub-')}" for n in labels) or [""]:
        n_before = len(study.scans)
        for image in index.images(label):
            scan = BidsScan(_without(image.entities, "part"), {"dwi": image.path})
            try:
                if reason := index.reason_to_pass_over(image, b0_threshold):
                    study.passed_over[image.path] = reason
                    continue
                scan.inputs |= index.companions(image)
                is_raw = not (study.is_derivative or image.is_preprocessed)
                scan.acquisition = acquisition_of(index.metadata(image), is_raw)
            except (ValueError, OSError) as error:
                scan.problem = str(error)
            study.scans.append(scan)
        if len(study.scans) == n_before:
            raise FileNotFoundError(
                f"{root} has no diffusion scan named {label or 'sub-*'}/[ses-*/]dwi/"
                f"*_dwi.nii[.gz]. Check the {'label' if label else 'path'}."
            )
    for scan in study.scans:
        if "phase" in scan.inputs:
            study.passed_over.pop(scan.inputs["phase"], None)
    return study


def _without(entities: dict[str, str], *names: str) -> dict[str, str]:
    return {name: value for name, value in entities.items() if name not in names}


def _list_files(folder: Path) -> list[_File]:
    files = []
    for name in sorted(os.listdir(folder)):
        if parts := _NAME.fullmatch(name):
            entities = dict(re.findall(r"([^_-]+)-([^_]+)_", parts[1]))
            files.append(_File(folder / name, entities, parts[2], parts[3]))
    return files


class _Index:
    """The files of a dataset, with each folder listed once."""

    def __init__(self, root: Path) -> None:
        self.root, self.files = root, cache(_list_files)

    def images(self, participant: str) -> Iterator[_File]:
        """Yield the images with the suffix dwi, of one participant or of all."""
        for subject in sorted(self.root.glob("sub-*")):
            if participant in ("", subject.name):
                for folder in sorted(
                    [*subject.glob("dwi"), *subject.glob("ses-*/dwi")]
                ):
                    yield from self._images_in(folder, "dwi")

    def metadata(self, image: _File) -> dict[str, Any]:
        """Return the fields of all the sidecars that apply to `image`."""
        fields: dict[str, Any] = {}
        for sidecar in self._inherited(image, ".json"):
            fields |= read_json(sidecar.path)
        return fields

    def reason_to_pass_over(self, image: _File, b0_threshold: float) -> str | None:
        """Return why `image` is not a scan to fit, if it is not."""
        if image.entities.get("part", "mag") != "mag":
            return f"it is part-{image.entities['part']}, and not a magnitude image"
        metadata = self.metadata(image)
        kinds = set(re.findall(r"[A-Z]+", str(metadata.get("ImageType")).upper()))
        if "PHASE" in kinds and "part" not in image.entities:
            return "it is a phase image"
        if "DERIVED" in kinds and kinds & _DERIVED and not image.is_preprocessed:
            return "it is a map that the scanner derived"
        with suppress(ValueError, OSError):  # the scan's own run will explain those
            if not read_table(self._nearest(image, ".bvec")).values.any():
                return "it has no gradient directions"
            bvals = read_table(self._nearest(image, ".bval")).values
            # Below this they may be in ms/um^2, which deserves an error.
            if bvals.max() <= b0_threshold and (bvals.size < 7 or not bvals.any()):
                return "it has only b0 volumes"
        return None

    def companions(self, image: _File) -> dict[str, Path]:
        """Return the gradients of `image`, and its mask and phase if it has them."""
        table = image.path.with_name(
            image.path.name.removesuffix(image.extension) + ".b"
        )
        if image.is_preprocessed and table.is_file():
            found = {"bvals": table}  # QSIPrep's; world axes leave nothing to guess
        else:
            found = {f"{n}s": self._nearest(image, f".{n}") for n in ("bval", "bvec")}
        own = _without(image.entities, "desc", "part").items()
        masks = [
            mask
            for mask in self._images_in(image.path.parent, "mask")
            if mask.entities.get("desc", "brain") == "brain"
            and mask.entities.get("space") == image.entities.get("space")
            and _without(mask.entities, "desc", "part").items() <= own
        ]
        if masks:
            found["mask"] = max(masks, key=lambda mask: len(mask.entities)).path
        for other in self._images_in(image.path.parent, "dwi"):
            if other.entities == image.entities | {"part": "phase"}:
                found["phase"] = other.path
        return found

    def _images_in(self, folder: Path, suffix: str) -> list[_File]:
        files = self.files(folder)
        return [f for f in files if f.suffix == suffix and f.extension in _IMAGE]

    def _inherited(self, image: _File, extension: str) -> list[_File]:
        """Return the files that apply to `image`, from the most general on."""
        folders = reversed(image.path.relative_to(self.root).parents)
        return [
            file
            for folder in folders
            for file in sorted(self.files(self.root / folder), key=_n_entities)
            if (file.suffix, file.extension) == ("dwi", extension)
            and file.entities.items() <= image.entities.items()
        ]

    def _nearest(self, image: _File, extension: str) -> Path:
        files = self._inherited(image, extension)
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


def _n_entities(file: _File) -> int:
    return len(file.entities)
