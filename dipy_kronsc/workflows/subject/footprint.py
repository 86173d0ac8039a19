"""The most memory that a job will take, from its headers, its tables and its mask."""

import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.checks import finite
from dipy_kronsc._utils.memory import announced_memory
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.gradients import changed_table, shell_members, weighted_bvals
from dipy_kronsc.io.images import ImageFile
from dipy_kronsc.io.reading import read_mask, select_shells
from dipy_kronsc.io.tables.gradients import read_gradient_files
from dipy_kronsc.odf.msmt.density import density_bytes
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.reconst.memory import fit_bytes
from dipy_kronsc.workflows.subject.job import Job, Paths
from dipy_kronsc.workflows.subject.surroundings import writes_surroundings

# Of the bright voxels of one volume. Above it lie about as many as in a computed mask.
_DIMMEST_TISSUE = 0.3
_LARGEST_MASK = 2e6  # mm^3; more is noise that passes for tissue
_EARLY_VOLUMES = 16  # a later one takes long to reach in a gzipped file
_BYTES_OF_IMAGES = 60.0  # for each voxel of the grid: masks, means and their scratch
_BOX_OVER_MASK = 3.0  # the voxels that the alignment reads, over those of the mask
_BYTES_OF_READINGS = 7e5  # of each volume, while its shell is aligned
_BYTES_OF_PEAKS = 1100.0  # for each voxel, with their harmonics, rounded and deflated
_COMPRESSION_COPIES = 6  # of the masked samples
# What does not grow with the scan: libraries, and images on grids of their own.
_FIXED_BYTES = {"picture": 8e7, "T1": 9e7, "template": 2e8}


def within_memory(job: Job) -> AbstractContextManager[None]:
    """Announce what the body will need, or refuse it, before any scan is read."""
    try:
        n_bytes = _peak_bytes(job)
    except (ValueError, OSError, KeyError):  # reading the files will say what is wrong
        return nullcontext()
    advice = "Use a tighter mask, or crop the images to the head."
    return announced_memory(n_bytes, "This scan", advice)


def _peak_bytes(job: Job) -> float:
    """Return what the hungriest stage holds: correcting, fitting or writing."""
    options = job.options
    image = ImageFile(job.image)
    tables = [_table(job, files) for files in job.runs]
    gtab = joined_table(tables)
    gtab = changed_table(gtab, volumes=select_shells(gtab, options.shells))
    mask_file = job.brain_mask or job.runs[0].get("mask")
    if mask_file is None:
        mask = _likely_mask(image, tables[0])
    else:
        mask = read_mask(mask_file, image)

    n_voxels = int(mask.sum())
    n_volumes = len(gtab.bvals)
    rows = 4.0 * n_voxels * n_volumes
    box = 4.0 * math.prod(image.grid) * n_volumes
    is_complex = image.dtype.kind == "c" or job.runs[0].keys() & {"phase", "imaginary"}
    # Joined runs lie beside their result, and complex values beside their real part.
    whole = box * (1 + (len(job.runs) > 1) + 2 * bool(is_complex))
    scratch = rows
    weights_share = 0.0
    if options.preprocess:
        weights_share = 0.5 if job.field_sources or len(job.runs) > 1 else 0.25
        shell = shell_members(weighted_bvals(gtab)).sum(axis=1).max()
        aligning = shell * (4 * _BOX_OVER_MASK * n_voxels + _BYTES_OF_READINGS)
        scratch = max(rows, aligning, weights_share * (box + rows))

    is_whole = writes_surroundings(job, mask_file is None)
    held = (box if is_whole else rows) * (1 + weights_share)
    settings = options.model_settings()
    stages = [
        fit_bytes(settings, mask, gtab, False),
        2 * rows + _BYTES_OF_PEAKS * n_voxels,
    ]
    if options.makes_density:
        stages.append(density_bytes(n_voxels, n_volumes, settings.sh_order_max))
    if "out_compressed" in job.outputs:
        stages.append(_COMPRESSION_COPIES * rows + _BYTES_OF_PEAKS * n_voxels)
    is_used = {
        "picture": "out_quality" in job.outputs,
        "T1": job.anatomies or job.field_t1s,
        "template": options.uses_template,
    }
    fixed = sum(n_bytes for part, n_bytes in _FIXED_BYTES.items() if is_used[part])
    fixed += _BYTES_OF_IMAGES * mask.size
    return fixed + max(whole + scratch, held + max(stages))


def _likely_mask(image: ImageFile, gtab: GradientTable) -> NDArray[np.bool_]:
    """Return about as many voxels as the computed mask will have, from one volume."""
    clearest = gtab.bvals[: min(_EARLY_VOLUMES, image.n_volumes)].argmin()
    values = abs(finite(image.peek(int(clearest))))
    mask = values >= _DIMMEST_TISSUE * values[values >= values.mean()].mean()
    most = _LARGEST_MASK / voxel_size_of(image.affine).prod()
    return mask & (np.cumsum(mask).reshape(mask.shape) <= max(most, 1))


def _table(job: Job, files: Paths) -> GradientTable:
    """Return a run's table, of which only the b-values count."""
    return read_gradient_files(
        files["bvals"],
        files.get("bvecs"),
        affine=np.eye(4),
        fsl_bvecs=False,
        b0_threshold=job.options.b0_threshold,
        bvecs_tol=1,
    ).gtab
