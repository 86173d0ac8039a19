"""The gradient files that belong to an image, and images that have no gradients."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.io.bids.files import (
    BidsFile,
    Folders,
    beside,
    first_existing,
    study_of,
)
from dipy_kronsc.io.images import ImageFile

_FEWEST_FOR_TENSOR = 7  # volumes: a b0 and six directions
_LEAST_DECAY = 0.15  # at any b-value that is worth writing in ms/um^2
# The HCP and FSL keep bvals and bvecs in the folder of an image of this name.
_FSL_IMAGE = "data"


def find_tables(image: Path) -> dict[str, Path]:
    """Return the gradient files of `image` that exist, as "bvals" and "bvecs".

    A whole table in MRtrix's format stands in the place of the b-values.
    """
    file = BidsFile.of(image)
    root = study_of(image)
    table = beside(image, ".b")
    found = {}
    for role, extension in (("bvals", ".bval"), ("bvecs", ".bvec")):
        candidates = [beside(image, extension), beside(image, f".{role}")]
        if table.stem == _FSL_IMAGE:
            candidates.append(image.with_name(role))
        inherited = Folders(root).nearest(file, extension) if file and root else None
        if path := inherited or first_existing(candidates):
            found[role] = path
    # QSIPrep's table is in world axes, which leave nothing to guess.
    prefers_table = len(found) < 2 or (file is not None and file.is_preprocessed)
    return {"bvals": table} if prefers_table and os.path.lexists(table) else found


def holds_only_b0s(image: ImageFile, bvals: NDArray, b0_threshold: float) -> bool:
    """Return whether all `bvals` are small, and not because they are in ms/um^2."""
    if bvals.max() > b0_threshold:
        return False
    if len(bvals) < _FEWEST_FOR_TENSOR or not np.ptp(bvals):
        return True
    if len(bvals) != image.n_volumes:
        return False  # reading the scan explains that
    levels = volume_levels(image.read())
    at_lowest_b = levels[bvals == bvals.min()].mean()
    at_highest_b = levels[bvals == bvals.max()].mean()
    return not at_highest_b < (1 - _LEAST_DECAY) * at_lowest_b


def volume_levels(data: NDArray) -> NDArray:
    """Return the mean magnitude of each volume of `data`, (X, Y, Z, N)."""
    return finite(abs(data)).mean(axis=(0, 1, 2), dtype=float)
