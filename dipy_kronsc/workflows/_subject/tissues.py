"""The files that go with a fibre density: tissue maps, seeds and responses."""

import glob
import shlex
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from numpy.typing import NDArray

from dipy_kronsc._maps.tissue.responses import Y00
from dipy_kronsc._reconst.fit import JointSpatialAngularFit
from dipy_kronsc.io._images import write_image
from dipy_kronsc.io._responses import write_response
from dipy_kronsc.workflows._subject.products import Paths

TISSUES = ("csf", "gm", "wm")  # in the order of `volume_fractions`
MAPS = ("out_wm", "out_gm", "out_csf", "out_seeds", "out_gm_mrtrix", "out_csf_mrtrix")
RESPONSES = tuple(f"out_{tissue}_response" for tissue in TISSUES)

_SEED_FRACTION = 0.5  # of white matter
_STEPS_PER_VOXEL = 4  # dipy_track's own step at 2 mm
_SHORTEST_VOXELS = 5  # as tckgen's


def write_tissues(fit: JointSpatialAngularFit, paths: Paths) -> None:
    """Write those of the `MAPS` and `RESPONSES` of a density that are in `paths`."""
    assert fit.affine is not None
    fractions = np.moveaxis(fit.volume_fractions.astype(np.float32), -1, 0)
    images: dict[str, NDArray] = {}
    for tissue, fraction in zip(TISSUES, fractions, strict=True):
        images[f"out_{tissue}"] = fraction
    for tissue in TISSUES[:2]:  # for MRtrix, an isotropic tissue is an ODF of degree 0
        fraction = images[f"out_{tissue}"]
        images[f"out_{tissue}_mrtrix"] = np.float32(Y00) * fraction[..., None]
    images["out_seeds"] = (images["out_wm"] > _SEED_FRACTION).astype(np.uint8)
    for flag in paths.keys() & MAPS:
        write_image(paths[flag], images[flag], fit.affine)
    for tissue, flag in zip(TISSUES, RESPONSES, strict=True):
        if flag in paths:
            write_response(paths[flag], fit.response, tissue)


def dipy_track_line(pam: Path, stop: Path, seeds: Path) -> str:
    """Return a dipy_track command whose lengths suit the voxels of these files."""
    words = ["dipy_track", *(glob.escape(str(path)) for path in (pam, stop, seeds))]
    with suppress(OSError, ImageFileError):  # a finished result may have been dropped
        side = float(min(nib.load(stop).header.get_zooms()[:3]))
        words += ["--step_size", f"{side / _STEPS_PER_VOXEL:.3g}"]
        words += ["--minlen", str(int(_SHORTEST_VOXELS * side))]
    words += ["--out_dir", str(pam.parent), "--out_tractogram", f"{pam.stem}.trx"]
    return f"To track: {shlex.join(words)}"


def tracking_lines(pam: Path, density: Path, outputs: Paths) -> str:
    """Return a dipy_track and a tckgen command for the files that were written."""
    seeds = outputs["out_seeds"]
    mrtrix = ["tckgen", density, pam.with_suffix(".tck"), "-seed_image", seeds]
    dipy = dipy_track_line(pam, outputs["out_wm"], seeds)
    return f"{dipy}\nOr with MRtrix: {shlex.join(map(str, mrtrix))}"
