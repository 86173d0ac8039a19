"""Whether a dataset's .bvec files follow FSL's rule, as BIDS asks.

QSIPrep's do not. It writes images in LPS, with b-vectors in their voxel axes, and makes
its .b table by negating x and y of those (its issue 530, and `_convert_fsl_to_mrtrix`).
"""

import re
from typing import Any

import nibabel as nib
import numpy as np

from dipy_kronsc.io._bids.files import BidsFile
from dipy_kronsc.io._images import ImageFile

# The first and the last release whose source was read, with all those between.
_QSIPREP_READ = (0, 23, 0), (26, 1, 1)


def follows_fsl(image: BidsFile, description: dict[str, Any]) -> bool | None:
    """Return whether the .bvec of `image` does; None if only its fibres can tell."""
    if not image.is_preprocessed:
        return True
    affine = ImageFile(image.path).affine
    if np.linalg.det(affine) < 0:  # the two conventions are then the same
        return True
    is_lps = nib.aff2axcodes(affine) == ("L", "P", "S")
    version = _qsiprep_version(description)
    if version is None:  # a subject may have been copied without the description
        has_its_names = image.entities.get("space") in ("ACPC", "T1w")
        return None if is_lps and has_its_names else True
    is_known = is_lps and _QSIPREP_READ[0] <= version <= _QSIPREP_READ[1]
    return False if is_known else None


def _qsiprep_version(description: dict[str, Any]) -> tuple[int, ...] | None:
    """Return its numbers, which may be none; or None if QSIPrep is not named."""
    for key in ("GeneratedBy", "PipelineDescription"):
        entry = description.get(key)
        for maker in entry if isinstance(entry, list) else [entry]:
            if isinstance(maker, dict) and "qsiprep" in str(maker.get("Name")).lower():
                numbers = re.findall(r"\d+", str(maker.get("Version")))
                return tuple(map(int, numbers[:3]))
    return None
