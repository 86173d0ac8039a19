"""`preprocess`: everything between reading a scan and fitting it, in order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dipy_kronsc._estimate.damage.outliers import describe_outliers
from dipy_kronsc._estimate.samples.phase import remove_phase
from dipy_kronsc._estimate.samples.samples import check_scan, check_weights, usable_mask
from dipy_kronsc._estimate.samples.slice_axis import axis_by_phase, check_slice_axis
from dipy_kronsc._utils.checks import check_count, check_threads
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.align._joining import join
from dipy_kronsc.align._limits import failures, reason_to_do_nothing
from dipy_kronsc.align._record import describe_motion, no_motion
from dipy_kronsc.align._resampling import resample_series
from dipy_kronsc.align._series import align_series, split_by_contrast
from dipy_kronsc.align._volumes import Volumes
from dipy_kronsc.align._warp import Warp
from dipy_kronsc.angular._shells import changed_table, check_reference, check_weighted
from dipy_kronsc.io._frames import voxel_size_of
from dipy_kronsc.io._mask import compute_mask
from dipy_kronsc.io._scan import Scan

_PHASE_RIM = 4  # voxels around the mask into which the head may have moved
_SHARE_OF_RESAMPLING = 0.2  # of the time


def preprocess(
    *scans: Scan,
    keep_motion: bool = False,
    num_threads: int | None = None,
    verbose: bool = False,
) -> Scan:
    """Make one scan that is ready to fit, from the raw runs of one head.

    It joins the runs, removes the phase of complex data, finds the slices that lost
    signal, and corrects the motion between volumes and first-order eddy currents.

    Parameters
    ----------
    *scans : Scan
        As `read_scan` returns them. They are not changed.
    keep_motion : bool, optional
        Leave motion, eddy currents and lost slices as they are.
    num_threads : int, optional
        By default all that this process may use. The result does not depend on it.
    verbose : bool, optional
        Show a progress bar.

    Returns
    -------
    Scan
        In the frame of the first b0, with each direction rotated as the head was. Its
        weights are 0 for what comes from a lost slice or from outside the field of
        view. Its `steps`, `motion` and `outliers` tell what was done.

    Warns
    -----
    UserWarning
        If the scan allows only a part of the correction, or none; and if some volumes
        could not be aligned.
    """
    check_threads(num_threads)
    with thread_limit(num_threads):
        scan = run_steps(scans, keep_motion, verbose)
    for limit in scan.motion.limits if scan.motion else ():
        warn(limit)
    return scan


def run_steps(scans: Sequence[Scan], keep_motion: bool, verbose: bool) -> Scan:
    """Do the work of `preprocess`, and leave it to the caller to tell of its limits."""
    if not scans or not all(isinstance(scan, Scan) for scan in scans):
        raise TypeError(
            "preprocess takes one Scan for each run, as in "
            "preprocess(read_scan(first), read_scan(second))."
        )
    if any(scan.motion is not None for scan in scans):
        raise ValueError(
            "That scan is preprocessed already, and a second resampling would blur it. "
            "Fit it as it is, or give all runs at once, as read_scan returns them."
        )
    scan = join([checked(scan) for scan in scans])
    check_weighted(scan.gtab)
    if keep_motion:
        return _without_phase(scan, 0)
    scan = _aligned(scan, verbose)
    if scan.is_mask_computed:  # resampling can leave a nearly dark voxel with no signal
        mask = usable_mask(scan.data, scan.mask, scan.gtab, scan.weights)
        scan = replace(scan, mask=mask)
    return scan


def checked(scan: Scan) -> Scan:
    """Return `scan` with arrays of whole shapes and a mask, or raise."""
    check_reference(scan.gtab)
    voxel_size_of(scan.affine)
    check_slice_axis(scan.slice_axis)
    if scan.phase_axis is not None:
        check_count("phase_axis", scan.phase_axis, low=0, high=2)
    if np.ndim(scan.data) != 4:
        raise ValueError(
            f"data has shape {np.shape(scan.data)}, but correcting motion needs (X, Y, "
            "Z, N). For one slice, give data[:, :, None]."
        )
    data, mask = check_scan(scan.data, scan.mask, scan.gtab)
    weights = scan.weights
    if weights is not None:
        weights = check_weights(weights, data.shape, mask)
    if scan.mask is None:
        mask = compute_mask(data, scan.gtab, weights)
    affine = np.asarray(scan.affine)
    return replace(scan, data=data, mask=mask, weights=weights, affine=affine)


def _without_phase(scan: Scan, rim: int) -> Scan:
    """Return the real part of a complex scan, in its mask and `rim` voxels around."""
    if not np.iscomplexobj(scan.data):
        return scan
    axis = axis_by_phase(scan.data, scan.mask, scan.slice_axis)
    around = ndimage.maximum_filter(scan.mask, 2 * rim + 1)
    data = remove_phase(scan.data, around, scan.weights, axis)
    return replace(scan, data=data, slice_axis=axis, steps=(*scan.steps, "phase"))


def _aligned(scan: Scan, verbose: bool) -> Scan:
    require_memory(
        scan.data.size * (20 if np.iscomplexobj(scan.data) else 10),
        "Correcting the motion of this scan",
        "Crop it to the head.",
    )
    volumes = Volumes.of(scan)
    groups = split_by_contrast(scan.gtab, volumes.have_signal())
    if reason := reason_to_do_nothing(volumes.head, groups):
        return replace(_without_phase(scan, 0), motion=no_motion(scan, reason))
    logger.info("Correcting motion and eddy currents.")
    with ProgressBar("Aligning", 1, verbose) as bar:
        # Each slice has its own phase, so complex slices cannot be mixed.
        scan = _without_phase(scan, _PHASE_RIM)
        volumes = replace(volumes, images=scan.data, slice_axis=scan.slice_axis)
        alignment = align_series(
            volumes.without_empty_samples(scan.gtab),
            scan.gtab,
            groups,
            scan.phase_axis,
            lambda share: bar.update((1 - _SHARE_OF_RESAMPLING) * share * 0.999),
        )
        data, weights = resample_series(
            alignment,
            [Warp.within(volumes.head, one) for one in alignment.transforms],
            "phase" in scan.steps,
            lambda share: bar.update(_SHARE_OF_RESAMPLING * share),
        )
    motion, bvecs = describe_motion(alignment, scan)
    logger.info("The volumes lay up to %.2g mm apart.", motion.spread)
    if alignment.outliers.any():
        logger.info(
            "Slices that lost signal (%s; counting from 0) get weight 0.",
            describe_outliers(alignment.outliers),
        )
    for message in failures(alignment):
        warn(message)
    steps = ("lost slices", "motion", "eddy currents")[: 2 + alignment.has_eddy]
    return replace(
        scan,
        data=data,
        gtab=changed_table(scan.gtab, bvecs=bvecs),
        weights=None if weights.min() == 1 else weights,
        slice_axis=alignment.volumes.slice_axis,
        steps=scan.steps + steps,
        motion=motion,
        outliers=alignment.outliers,
    )
