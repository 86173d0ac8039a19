"""`preprocess`: everything between reading a scan and fitting it, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import (
    PathLike,
    check_count,
    check_positive,
    check_threads,
)
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import check_slice_axis, resized_grid, voxel_size_of
from dipy_kronsc.core.gradients import check_reference, check_weighted
from dipy_kronsc.core.mask import compute_mask
from dipy_kronsc.core.samples import check_scan, check_weights
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.field_maps import FieldMap, read_field_map
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.preprocessing.merging import merge
from dipy_kronsc.preprocessing.noise_volumes import without_noise_volumes
from dipy_kronsc.preprocessing.placing import place_runs
from dipy_kronsc.preprocessing.runs import align_run, without_phase
from dipy_kronsc.preprocessing.sorting import sort_runs

_ALIGNING, _PLACING, _RESAMPLING = 0.7, 0.1, 0.199  # their shares of the time
_BYTES_PER_SAMPLE = 10  # of the result: a value, its weight, and scratch


@dataclass(frozen=True)
class Request:
    """What `preprocess` is asked, and what only the commands know.

    Attributes
    ----------
    references : sequence of Scan
        Runs that may show the field, and add no volume.
    prefers_runs : bool
        Use the `field_map` only if no run is encoded differently.
    is_undistorted : bool
        Whether the runs were corrected elsewhere, whatever their sidecars say.
    """

    keep_motion: bool
    keep_distortion: bool
    references: Sequence[Scan] = ()
    field_map: FieldMap | None = None
    voxel_size: NDArray | None = None
    prefers_runs: bool = False
    is_undistorted: bool = False


def preprocess(
    *scans: Scan,
    field_map: PathLike | Scan | Sequence[Scan] | None = None,
    voxel_size: ArrayLike | None = None,
    keep_motion: bool = False,
    keep_distortion: bool = False,
    num_threads: int | None = None,
    verbose: bool = False,
) -> Scan:
    """Make one scan that is ready to fit, from the raw runs of one head.

    It leaves out volumes of noise alone, removes the phase of complex data, and finds
    the slices that lost signal. Then one resampling corrects head motion, first-order
    eddy currents and susceptibility distortion, and joins the runs.

    Parameters
    ----------
    *scans : Scan
        As `read_scan` returns them; they are not changed. If their phase encodings
        differ, the field is estimated from them. Such a run of b0s alone adds no
        volume.
    field_map : str, path-like, Scan or sequence of Scan, optional
        The file of a measured one, named as in BIDS and with its sidecar and magnitude
        beside it: a ``phasediff``, a ``phase1``, or a ``fieldmap``. Or runs with
        another phase encoding, which are to give the field but no volume.
    voxel_size : float or array-like, shape (3,), optional
        That of the result, in mm. By default it is on the first run's grid.
    keep_motion : bool, optional
        Leave motion within a run, eddy currents and lost slices as they are.
    keep_distortion : bool, optional
        Estimate no field. Runs that are distorted differently are then refused.
    num_threads : int, optional
        By default all that this process may use. The result does not depend on it.
    verbose : bool, optional
        Show a progress bar.

    Returns
    -------
    Scan
        In the position of the first b0, with the volumes in the order given, and each
        direction rotated as the head was. Its weights are 0 for what comes from a lost
        slice or from outside the field of view, and low where signal had piled up. Its
        `steps`, `motion`, `outliers` and `field` tell what was done.

    Warns
    -----
    UserWarning
        If the scan allows only a part of the correction, or none; if some volumes could
        not be aligned; and if a field map does not match the scan, and is not used.
    """
    check_threads(num_threads)
    request = Request(keep_motion, keep_distortion, voxel_size=_sides(voxel_size))
    if field_map is not None and keep_distortion:
        raise ValueError("Give field_map or keep_distortion, not both.")
    if isinstance(field_map, Scan):
        request = replace(request, references=[field_map])
    elif isinstance(field_map, Sequence) and not isinstance(field_map, str):
        request = replace(request, references=field_map)
    elif field_map is not None:
        request = replace(request, field_map=read_field_map(field_map))
    with thread_limit(num_threads):
        scan = run_steps(scans, request, verbose)
    for limit in scan.motion.limits if scan.motion else ():
        warn(limit)
    return scan


def run_steps(scans: Sequence[Scan], request: Request, verbose: bool) -> Scan:
    """Do the work of `preprocess`, and leave it to the caller to tell of its limits."""
    _check_types(scans, request.references)
    scans, references = (list(map(checked, s)) for s in (scans, request.references))
    check_weighted(joined_table([scan.gtab for scan in scans]))
    has_means = references or request.field_map or request.voxel_size is not None
    if has_means or len(scans) > 1 or not request.keep_motion:
        _check_raw(scans + references)
        names = (f"scan {n + 1}" if scans[1:] else "the scan" for n in count())
        scans = list(map(without_noise_volumes, scans, names))
        references = [without_noise_volumes(s, "a reversed scan") for s in references]
    stated = next(scan for scan in scans if not scan.gtab.b0s_mask.all())
    scans, references, differ = sort_runs(
        scans, references, request.keep_distortion, request.is_undistorted
    )
    # A measured field needs the true polarity and time, of which the runs need neither.
    is_complete = stated.phase_sign and stated.readout_time
    if any(differ) and (request.prefers_runs or not is_complete):
        request = replace(request, field_map=None)
    needs_resampling = differ[1:] or request.field_map or request.voxel_size is not None
    if needs_resampling or not request.keep_motion:
        scan = _corrected(scans, references, differ, request, verbose)
    else:
        scan = without_phase(scans[0])
    if scan.field is None and not (request.keep_distortion or request.is_undistorted):
        logger.info(
            "Susceptibility distortion is not corrected: that takes a run with another "
            "phase encoding, or a field map."
        )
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


def _check_types(scans: Sequence[Scan], references: Sequence[Scan]) -> None:
    if not scans or not all(isinstance(scan, Scan) for scan in (*scans, *references)):
        raise TypeError(
            "preprocess takes one Scan for each run, as in "
            "preprocess(read_scan(first), read_scan(second))."
        )


def _check_raw(scans: Sequence[Scan]) -> None:
    for scan in scans:
        if scan.motion is not None or {"motion", "distortion", "grid"} & {*scan.steps}:
            raise ValueError(
                "That scan is preprocessed already, and a second resampling would blur "
                "it. Fit it as it is, or give all runs at once, as read_scan returns "
                "them."
            )


def _sides(voxel_size: ArrayLike | None) -> NDArray | None:
    if voxel_size is None:
        return None
    if np.shape(voxel_size) not in ((), (3,)):
        raise ValueError(
            f"voxel_size must be one length in mm, or three, not {voxel_size}."
        )
    return np.array([check_positive("voxel_size", s) for s in np.resize(voxel_size, 3)])


def _corrected(
    scans: list[Scan],
    references: list[Scan],
    differ: list[bool],
    request: Request,
    verbose: bool,
) -> Scan:
    """Align each run in itself, then the runs with each other, and resample once."""
    grid = scans[0].mask.shape, scans[0].affine
    if request.voxel_size is not None:
        grid = resized_grid(grid[1], grid[0], request.voxel_size)
    n_samples = np.prod(grid[0], dtype=float) * sum(len(s.gtab.bvals) for s in scans)
    require_memory(
        n_samples * _BYTES_PER_SAMPLE * (1 + np.iscomplexobj(scans[0].data)),
        "Correcting the motion of this scan",
        "Crop it to the head." if request.voxel_size is None else "Use larger voxels.",
    )
    if not request.keep_motion:
        logger.info("Correcting motion and eddy currents.")
    per_sample = _ALIGNING / sum(scan.data.size for scan in scans + references)
    with ProgressBar("Aligning", 1, verbose) as bar:
        runs = [
            align_run(scan, request.keep_motion, bar.part(scan.data.size * per_sample))
            for scan in scans + references
        ]
        runs, field = place_runs(runs, differ, request.field_map, bar.part(_PLACING))
        scan = merge(runs[: len(scans)], field, *grid, bar.part(_RESAMPLING))
    return replace(scan, motion=None) if request.keep_motion else scan
