"""Files that look like diffusion scans, but are not named or placed as BIDS asks."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from dipy_kronsc.io.bids.files import BidsFile, beside
from dipy_kronsc.io.bids.sidecar import SAVED_PARTS
from dipy_kronsc.io.images import is_image_name

REASON = (
    "it looks like a diffusion scan, but is not named sub-<label>/[ses-<label>/]dwi/"
    "sub-<label>_dwi.nii[.gz]"
)
_WORD = r"(dwi|dti|dki|dsi|dmri|hardi|diff|diffusion)"
_ENDS_SO = re.compile(rf"(^|[^a-z]){_WORD}[\W\d_]*$", re.IGNORECASE)
_HAS_WORD = re.compile(rf"(^|[^a-z]){_WORD}([^a-z]|$)", re.IGNORECASE)
_NOT_RAW = {"derivatives", "sourcedata", "code"}


def lookalikes(top: Path, sessions: Sequence[str]) -> Iterator[Path]:
    """Yield all such files below `top`, in those `sessions`; none means all."""
    for folder, folders, names in os.walk(top):
        folders[:] = sorted(
            name
            for name in folders
            if not (name.startswith(".") or name in _NOT_RAW)
            and not (sessions and name.startswith("ses-") and name not in sessions)
            and not Path(folder, name, "dataset_description.json").exists()
        )
        for name in sorted(names):
            is_image = is_image_name(name) and not name.startswith(".")
            if is_image and _looks_weighted(path := Path(folder, name)):
                yield path


def _looks_weighted(image: Path) -> bool:
    file, stem = BidsFile.of(image), image.name.partition(".")[0]
    if file and file.suffix == "epi":  # a field map, which may have b-values
        return False
    if image.name.endswith(tuple(SAVED_PARTS.values())):  # a saved scan's mask
        return False
    if any(os.path.lexists(beside(image, end)) for end in (".bval", ".bvec")):
        return True
    if file and file.entities:  # then its suffix says what it is
        return bool(_ENDS_SO.search(stem))
    return bool(_HAS_WORD.search(f"{image.parent.name} {stem}"))
