"""The lines that tell the user how to track on a subject's files."""

import glob
import shlex
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from dipy_kronsc.io.grids import mm_per_unit
from dipy_kronsc.tracking.rules import length_limits
from dipy_kronsc.workflows.subject.job import Job

# For dipy_track: voxels in a step, and degrees in one, which follows a U-fibre.
_STEP = 0.5
_MAX_ANGLE = 20.0


def tracking_lines(job: Job) -> list[str]:
    """Return a dipy_track command, and for a fibre density a tckgen command too."""
    files = job.outputs
    if "out_density_pam" in files and files["out_density_pam"].is_file():
        return _lines(
            files["out_density_pam"], files["out_seeds"], files["out_density"]
        )
    if job.options.odf_is_density:
        return _lines(files["out_pam"], files["out_seeds"], files["out_mrtrix"])
    if "out_fa" in files and files["out_fa"].is_file():
        # The FA serves as seeds: it is on the scan's grid, and nonzero in the mask.
        return _lines(files["out_pam"], files["out_fa"], None)
    return []


def _lines(pam: Path, seeds: Path, density: Path | None) -> list[str]:
    """Return the commands that start in `seeds`, and stop where those end."""
    dipy = ["dipy_track", *(glob.escape(str(path)) for path in (pam, seeds, seeds))]
    mrtrix = ["tckgen", density, pam.with_suffix(".tck")]
    mrtrix += ["-seed_image", seeds, "-mask", seeds]
    if density is not None:
        dipy += ["--use_binary_mask", "--tracking_method", "det"]
        dipy += ["--max_angle", f"{_MAX_ANGLE:g}"]
    with suppress(OSError, ImageFileError):  # a finished result may have been dropped
        header = nib.load(seeds).header
        sides = np.array(header.get_zooms()[:3])
        # Trackers take the file's unit for mm.
        unit = mm_per_unit(header)
        shortest, longest = (int(mm / unit) for mm in length_limits(unit * sides))
        longest = max(longest, 1)
        step = _STEP / 2 if density is None else _STEP  # bare peaks turn more abruptly
        dipy += ["--step_size", f"{step * sides.min():.3g}"]
        dipy += ["--minlen", str(shortest), "--maxlen", str(longest)]
        mrtrix += ["-maxlength", str(longest)]
    dipy += ["--out_dir", str(pam.parent), "--out_tractogram", f"{pam.stem}.trx"]
    lines = [f"To track: {shlex.join(dipy)}"]
    if density is not None:
        lines.append(f"Or with MRtrix: {shlex.join(map(str, mrtrix))}")
    return lines
