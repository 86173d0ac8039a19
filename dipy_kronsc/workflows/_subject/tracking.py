"""The lines that tell the user how to track on a subject's files."""

import glob
import shlex
from contextlib import suppress

import nibabel as nib
from nibabel.filebasedimages import ImageFileError

from dipy_kronsc.workflows._subject.job import Job

_STEPS_PER_VOXEL = 4  # dipy_track's own step at 2 mm
_SHORTEST_VOXELS = 5  # as tckgen's
_OF_DENSITY = "out_wm", "out_seeds"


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
    # The FA also seeds: it is on the scan's grid, and nonzero in the whole mask.
    stop, seeds = (files["out_fa" if density is None else n] for n in _OF_DENSITY)
    words = ["dipy_track", *(glob.escape(str(path)) for path in (pam, stop, seeds))]
    with suppress(OSError, ImageFileError):  # a finished result may have been dropped
        side = float(min(nib.load(stop).header.get_zooms()[:3]))
        words += ["--step_size", f"{side / _STEPS_PER_VOXEL:.3g}"]
        words += ["--minlen", str(int(_SHORTEST_VOXELS * side))]
    words += ["--out_dir", str(pam.parent), "--out_tractogram", f"{pam.stem}.trx"]
    lines = [f"To track: {shlex.join(words)}"]
    if density is not None:
        mrtrix = ["tckgen", density, pam.with_suffix(".tck"), "-seed_image", seeds]
        lines.append(f"Or with MRtrix: {shlex.join(map(str, mrtrix))}")
    return lines
