"""The lines that tell the user how to track on a subject's files."""

import glob
import shlex
from contextlib import suppress

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from dipy_kronsc.io.grids import mm_per_unit
from dipy_kronsc.tracking.seeds import length_limits
from dipy_kronsc.tracking.tracker import MAX_ANGLE, STEP
from dipy_kronsc.workflows.subject.job import Job


def tracking_lines(job: Job) -> list[str]:
    """Return a dipy_track command, and for a fibre density a tckgen command too."""
    files = job.outputs
    if "out_density_pam" in files and files["out_density_pam"].is_file():
        pam, density = files["out_density_pam"], files["out_density"]
    elif job.options.tracks_density:
        pam, density = files["out_pam"], files["out_mrtrix"]
    elif "out_fa" in files and files["out_fa"].is_file():
        pam, density = files["out_pam"], None
    else:
        return []
    # The seeds are the white matter, whatever the scale of the fractions. Without them
    # the FA serves, which is on the scan's grid and nonzero in the whole mask.
    white = files["out_fa" if density is None else "out_seeds"]
    words = ["dipy_track", *(glob.escape(str(path)) for path in (pam, white, white))]
    mrtrix = ["tckgen", density, pam.with_suffix(".tck"), "-seed_image", white]
    if density is not None:
        words += ["--use_binary_mask", "--tracking_method", "det"]
        words += ["--max_angle", f"{MAX_ANGLE:g}"]
        mrtrix += ["-mask", white]
    with suppress(OSError, ImageFileError):  # a finished result may have been dropped
        header = nib.load(white).header
        sides, unit = np.array(header.get_zooms()[:3]), mm_per_unit(header)
        # Trackers take the file's unit for mm.
        least, most = (int(mm / unit) for mm in length_limits(unit * sides))
        step = STEP if density else STEP / 2  # bare peaks turn more abruptly
        words += ["--step_size", f"{step * sides.min():.3g}"]
        words += ["--minlen", str(least), "--maxlen", str(max(most, 1))]
        mrtrix += ["-maxlength", str(max(most, 1))]
    words += ["--out_dir", str(pam.parent), "--out_tractogram", f"{pam.stem}.trx"]
    lines = [f"To track: {shlex.join(words)}"]
    if density is not None:
        lines.append(f"Or with MRtrix: {shlex.join(map(str, mrtrix))}")
    return lines
