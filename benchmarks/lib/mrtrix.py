"""The usual route to fibre densities and streamlines, in MRtrix3."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.reconst.shm import convert_sh_descoteaux_tournier
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import find_shells, weighted_bvals
from dipy_kronsc.io import Scan, save_mrtrix_sh
from lib.common import timed


class Densities(NamedTuple):
    """ODFs in DIPY's basis and voxel axes; fluid, grey and white matter; seconds."""

    shm_coeff: NDArray
    fractions: NDArray
    seconds: dict[str, float]


def run(line: str, folder: Path, **environment: str) -> None:
    """Run an MRtrix command on 2 threads."""
    # Its scripts need the Python that they were installed for.
    programs = Path(shutil.which("dwi2response") or "").parent
    path = {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    words = [*line.split(), "-quiet", "-force", "-nthreads", "2"]
    subprocess.run(words, cwd=folder, check=True, env=os.environ | path | environment)


@contextmanager
def folder_with(affine: NDArray, **images: NDArray) -> Iterator[Path]:
    """Yield a temporary folder that holds each of the `images` as a .nii file."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in images.items():
            image = nib.Nifti1Image(values.astype(np.float32), affine)
            nib.save(image, Path(folder, f"{name}.nii"))
        yield Path(folder)


def usual_route(scan: Scan, where: NDArray | None = None) -> Densities:
    """Run dwidenoise, dwi2response dhollander, and dwi2fod msmt_csd inside `where`."""
    has_grey = len(find_shells(weighted_bvals(scan.gtab))) > 1
    tissues = ["wm", "gm", "csf"] if has_grey else ["wm", "csf"]
    lines = [
        "dwidenoise dwi.nii clean.nii -mask mask.nii",
        "dwi2response dhollander clean.nii wm gm csf -grad grad -mask mask.nii",
        "dwi2fod msmt_csd clean.nii -grad grad -mask where.nii "
        + " ".join(f"{tissue} {tissue}.nii" for tissue in tissues),
    ]
    if scan.mask.shape[2] < 5:  # too thin for their defaults
        lines[0] += " -extent 11,11,1"
        lines[1] += " -erode 0"
    # On an upright grid, the world's axes are the voxels'.
    upright = np.diag([*nib.affines.voxel_sizes(scan.affine), 1])
    where = scan.mask if where is None else where
    with folder_with(upright, dwi=scan.data, mask=scan.mask, where=where) as folder:
        np.savetxt(folder / "grad", np.c_[scan.gtab.bvecs, scan.gtab.bvals])
        seconds = {line.split()[0]: timed(run, line, folder)[1] for line in lines}
        maps = {t: nib.load(folder / f"{t}.nii").get_fdata(dtype="f4") for t in tissues}
    firsts = [maps.get(t, 0 * maps["csf"])[..., 0] for t in ("csf", "gm", "wm")]
    fractions = np.sqrt(4 * np.pi) * np.stack(firsts, axis=-1)
    return Densities(convert_sh_descoteaux_tournier(maps["wm"]), fractions, seconds)


def tckgen(shm_coeff: NDArray, scan: Scan, seeds: NDArray, count: int) -> list[NDArray]:
    """Track at MRtrix's defaults from the mask `seeds`; return streamlines in mm."""
    with folder_with(scan.affine, seeds=seeds, mask=scan.mask) as folder:
        save_mrtrix_sh(folder / "fod.nii", shm_coeff, scan.affine)
        line = "tckgen fod.nii out.tck -seed_image seeds.nii -mask mask.nii"
        run(f"{line} -select {count}", folder, MRTRIX_RNG_SEED="1")
        return list(nib.streamlines.load(folder / "out.tck").streamlines)
