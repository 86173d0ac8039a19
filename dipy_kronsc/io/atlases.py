"""The files of atlases, labels or bundles, and those that applying one takes."""

from collections import Counter
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
from dipy.tracking.streamlinespeed import length, set_number_of_points
from numpy.typing import NDArray

from dipy_kronsc._utils.annex import require_fetched
from dipy_kronsc._utils.checks import existing_file
from dipy_kronsc.io.bids.files import BidsFile, Folders, beside, first_existing
from dipy_kronsc.io.images import ImageFile, rounded
from dipy_kronsc.io.tables.records import MISSING, read_records

_BUNDLE_SUFFIXES = ".trk", ".tck", ".trx"
_MOST_MODELS = 200  # of a bundle; more hardly change what is found
_MODEL_POINTS = 32


def read_labels(path: Path) -> tuple[NDArray[np.int32], NDArray]:
    """Return an image of labels, (X, Y, Z), and its affine in mm."""
    file = ImageFile(path)
    values = np.nan_to_num(file.read().real)
    labels = np.rint(values[..., 0]).astype(np.int32)
    # A scaled file misses its whole numbers by a little.
    if file.n_volumes > 1 or abs(values[..., 0] - labels).max() > 0.05:
        raise ValueError(
            f"{path} is no image of labels. Give one volume of whole numbers, in which "
            "0 is the background. Threshold a map of probabilities first."
        )
    return labels, file.affine


def find_label_names(image: Path) -> Path | None:
    """Return the TSV that is named like `image`, or that it inherits in its folder."""
    file = BidsFile.of(image)
    inherited = Folders(image.parent).nearest(file, ".tsv") if file else None
    return first_existing([beside(image, ".tsv")]) or inherited


def read_label_names(path: Path) -> dict[int, str]:
    """Return the name of each label in a BIDS table. One that recurs gets its index."""
    rows = read_records(path, ["index", "name"])
    counts = Counter(row["name"] for row in rows)
    names = {}
    for row in rows:
        digits = row["index"].removesuffix(".0")
        if not digits.isdecimal() or int(digits) in names:
            raise ValueError(
                f"In {path}, the index {row['index']!r:.30} of {row['name']!r:.50} is "
                "no whole number, or is there twice. Correct it."
            )
        name = row["name"]
        if name in ("", MISSING):
            name = digits
        elif counts[name] > 1:
            name += f" ({digits})"
        names[int(digits)] = name
    return names


def find_bundle_files(folder: Path) -> dict[str, Path]:
    """Return the tractograms in `folder`, by their stems."""
    paths = [
        path
        for path in sorted(folder.glob("[!.]*"))
        if path.suffix.lower() in _BUNDLE_SUFFIXES
    ]
    files = {path.stem: path for path in paths}
    if not files or len(files) < len(paths):
        raise ValueError(
            f"{folder} has {len(paths)} files in .trk, .tck or .trx, with {len(files)} "
            "names. Give the folder that holds one such file for each bundle."
        )
    require_fetched(paths)
    return files


def read_models(path: Path) -> NDArray[np.float32]:
    """Return some of a bundle's streamlines, in world coordinates: (n, 32, 3)."""
    # Only now, since it is slow to import.
    from trx.trx_file_memmap import load

    try:
        file = load(str(path)) if path.suffix == ".trx" else nib.streamlines.load(path)
        lines = file.streamlines
        order = np.random.default_rng(0).permutation(len(lines))
        chosen = [np.array(lines[i], np.float32) for i in sorted(order[:_MOST_MODELS])]
    except Exception as error:  # each reader has errors of its own
        raise ValueError(
            f"{path} is damaged, or is no tractogram ({error}). Copy it again."
        ) from error
    chosen = [line for line in chosen if 0 < length(line) < np.inf]
    if not chosen:
        raise ValueError(f"{path} holds no streamline. Take it out of the folder.")
    return np.array(set_number_of_points(chosen, nb_points=_MODEL_POINTS))


def read_harmonics(path: Path, mask: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Return the ODFs of a PAM5 file in the voxels of `mask`, (V, n_coeff)."""
    with h5py.File(existing_file(path)) as file:
        return file["pam/shm_coeff"].astype(np.float32)[...][mask]


def write_itk_field(path: Path, shifts: NDArray, affine: NDArray) -> None:
    """Write displacements in mm, (X, Y, Z, 3), as ANTs applies them."""
    # ITK's world is left, posterior and superior.
    vectors = rounded(shifts * np.array([-1, -1, 1], np.float32))
    image = nib.Nifti1Image(vectors[:, :, :, None], affine)
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_intent("vector")
    nib.save(image, path)
