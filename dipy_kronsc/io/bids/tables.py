"""The gradient files that belong to an image, and images that have no gradients."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.io.bids.files import BidsFile, Folders, beside, study_of
from dipy_kronsc.io.images import ImageFile

_FEWEST_FOR_TENSOR = 7
_LEAST_DECAY = 0.15  # at any b-value that is worth writing in ms/um^2
# The HCP and FSL keep bvals and bvecs in the folder of an image of this name.
_FSL_IMAGE = "data"


def find_tables(image: Path) -> dict[str, Path]:
    """Return its "bvals" and its "bvecs", as far as there are any.

    A whole table stands in the place of the b-values.
    """
    file, root, table = BidsFile.of(image), study_of(image), beside(image, ".b")
    found = {}
    for role in ("bvals", "bvecs"):
        names = [beside(image, f".{role[:-1]}"), beside(image, f".{role}")]
        names += [image.with_name(role)] * (table.stem == _FSL_IMAGE)
        if (
            file and root and (path := Folders(root).nearest(file, f".{role[:-1]}"))
        ) or (path := next(filter(os.path.lexists, names), None)):
            found[role] = path
    # QSIPrep's is in world axes, which leave nothing to guess.
    is_better = len(found) < 2 or (file is not None and file.is_preprocessed)
    return {"bvals": table} if is_better and os.path.lexists(table) else found


def holds_only_b0s(image: ImageFile, bvals: NDArray, b0_threshold: float) -> bool:
    """Return whether all `bvals` are small, and not because they are in ms/um^2."""
    if bvals.max() > b0_threshold:
        return False
    if len(bvals) < _FEWEST_FOR_TENSOR or not np.ptp(bvals):
        return True
    if len(bvals) != image.n_volumes:
        return False  # reading the scan explains that
    levels = volume_levels(image.read())
    low, high = (levels[bvals == end].mean() for end in (bvals.min(), bvals.max()))
    return not high < (1 - _LEAST_DECAY) * low


def volume_levels(data: NDArray) -> NDArray:
    """Return the mean magnitude of each volume of `data`, (X, Y, Z, N)."""
    return finite(abs(data)).mean(axis=(0, 1, 2), dtype=float)
