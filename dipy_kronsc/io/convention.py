"""Which axes a .bvec file is in: what its origin says, and what the fibres show.

FSL's rule is that x is negated in an image whose affine has a positive determinant.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import is_right_handed
from dipy_kronsc.io.bids.files import BidsFile, study_of
from dipy_kronsc.io.bids.sidecar import is_ours, read_json
from dipy_kronsc.io.images import ImageFile
from dipy_kronsc.io.orientation import FibreCheck

FOLLOWS_FSL = "BvecsFollowFSL"  # a field of our sidecars; without it, they do
_FSL_CONVERTERS = re.compile("dcm2nii|dicm2nii|mrconvert|mrtrix", re.IGNORECASE)
# QSIPrep writes images in LPS, with b-vectors in their voxel axes, and makes its .b
# table by negating x and y of those (its issue 530, and `_convert_fsl_to_mrtrix`).
# The source of these releases was read, and of all those between.
_FIRST_QSIPREP = (0, 23, 0)
_LAST_QSIPREP = (26, 1, 1)


class Convention(NamedTuple):
    """Whether a file follows FSL's rule, or None if that is not known; and why."""

    is_fsl: bool | None
    reason: str


UNKNOWN = Convention(None, "neither their origin nor the fibres tell")


def by_origin(image: ImageFile, sidecar: Mapping[str, Any]) -> Convention:
    """Return the convention of the .bvec file that came with `image`."""
    if is_ours(sidecar):
        return Convention(sidecar.get(FOLLOWS_FSL, True), "we wrote them so")
    file = BidsFile.of(image.path)
    root = study_of(image.path)
    if file is None or root is None:
        if _FSL_CONVERTERS.search(str(sidecar.get("ConversionSoftware"))):
            return Convention(True, "their converter writes them so")
        return UNKNOWN
    by_bids = Convention(True, "BIDS asks for that")
    if not file.is_preprocessed or not is_right_handed(image.affine):
        return by_bids
    is_lps = nib.aff2axcodes(image.affine) == ("L", "P", "S")
    version = _qsiprep_version(root / "dataset_description.json")
    if version is None:
        # A subject may have been copied without the description.
        has_qsipreps_space = file.entities.get("space") in ("ACPC", "T1w")
        return UNKNOWN if is_lps and has_qsipreps_space else by_bids
    if is_lps and _FIRST_QSIPREP <= version <= _LAST_QSIPREP:
        return Convention(False, "QSIPrep writes them so")
    return UNKNOWN


def decide(path: Path, origin: Convention, fibres: FibreCheck | None) -> bool | None:
    """Return whether the b-vectors in `path` follow FSL's rule, and log why.

    The `fibres` overrule the `origin`. They are None for a left-handed image, in which
    the rule changes nothing.
    """
    is_fsl, reason = origin
    if fibres is None:
        reason = "in this image FSL's rule gives the same"
    elif (shown := fibres.follows_fsl()) is not None:
        is_fsl = shown
        reason = "the fibres show it"
        if shown == origin.is_fsl:
            reason += f", and {origin.reason}"
    way = "by FSL's rule" if fibres and is_fsl else "in voxel axes"
    if origin.is_fsl not in (None, is_fsl):
        warn(
            f"The directions in {path} are read {way}, as the fibres clearly show, "
            "although their origin says otherwise. Other tools may mirror them: negate "
            "their x in the file."
        )
    logger.info("The directions in %s are read %s: %s.", path, way, reason)
    return is_fsl


def _qsiprep_version(path: Path) -> tuple[int, ...] | None:
    """Return the version of QSIPrep that a dataset's description names.

    It is empty if no number is given, and None if QSIPrep is not named.
    """
    description = read_json(path) if os.path.lexists(path) else {}
    for key in ("GeneratedBy", "PipelineDescription"):
        entry = description.get(key)
        makers = entry if isinstance(entry, list) else [entry]
        for maker in makers:
            if isinstance(maker, dict) and "qsiprep" in str(maker.get("Name")).lower():
                numbers = re.findall(r"\d+", str(maker.get("Version")))
                return tuple(map(int, numbers[:3]))
    return None
