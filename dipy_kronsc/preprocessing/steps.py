"""`preprocess`: everything between reading a scan and fitting it, in order."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import (
    PathLike,
    check_positive,
    check_threads,
)
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import resized_grid
from dipy_kronsc.core.gradients import check_weighted
from dipy_kronsc.core.scan import Scan, held_bytes, with_affine
from dipy_kronsc.io.field_maps import FieldMap, read_field_map
from dipy_kronsc.io.images import ImageSource, read_volume
from dipy_kronsc.preprocessing.joinable import SortedRuns, sort_runs
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.preprocessing.merging import merge
from dipy_kronsc.preprocessing.placing import FieldMeans, place_runs
from dipy_kronsc.preprocessing.raw import (
    checked,
    mended_runs,
    with_bvecs_in_voxel_axes,
    without_noise_volumes,
)
from dipy_kronsc.preprocessing.runs import align_run, without_phase
from dipy_kronsc.preprocessing.susceptibility.encodings import with_plausible_readout

# The stages' shares of the time, for the progress bar.
_ALIGNING = 0.63
_PLACING = 0.02
_RESAMPLING = 0.349  # rounding must not take the sum beyond 1
_BYTES_PER_SAMPLE = 10  # of the result: a value, its weight, and scratch
_BYTES_IN_PLACE = 2  # the weight alone

_FieldSource = PathLike | FieldMap | Scan


def preprocess(
    *scans: Scan,
    reversed: Scan | Sequence[Scan] = (),
    field_map: _FieldSource | Sequence[_FieldSource] | None = None,
    anatomy: ImageSource | Sequence[ImageSource] | None = None,
    voxel_size: ArrayLike | None = None,
    unring: bool = False,
    keep_motion: bool = False,
    keep_distortion: bool = False,
    num_threads: int | None = None,
    verbose: bool = False,
) -> Scan:
    """Make one scan that is ready to fit, from the raw runs of one head.

    It leaves out volumes of noise alone, undoes any drift that the b0s show, removes
    the phase of complex data, and finds the damaged slices. Then one resampling
    corrects head motion, first-order eddy currents and susceptibility distortion, and
    joins the runs.

    Parameters
    ----------
    *scans : Scan
        From `read_scan` or from arrays; only one that `is_disposable` is changed. If
        their phase encodings differ, the field is estimated from them. Such a run of
        b0s alone adds no volume. Without an affine, the voxels are taken for cubes of
        2 mm.
    reversed : Scan or sequence of Scan, optional
        Runs with another phase encoding, which are to give the field but no volume. Of
        each encoding, the first that matches is used.
    field_map : str, path-like or FieldMap, or a sequence of them, optional
        The file of a measured one, named as in BIDS or by dcm2niix, with its sidecar
        and magnitude beside it. Several are tried in turn. A `reversed` run is more
        exact, and comes first. Scans that are given here count as `reversed`.
    anatomy : str, path-like or nibabel image, or a sequence of them, optional
        A T1 of the same head; of several, the first that matches. The field is
        estimated from it if no other source holds, and it checks those that do.
    voxel_size : float or array-like, shape (3,), optional
        That of the result, in mm. By default it is on the first run's grid.
    unring : bool, optional
        First remove Gibbs ringing, in the plane of the slices. That only blurs an image
        that was filtered or interpolated, and a warning says so.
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
        `steps`, `motion`, `outliers`, `field` and `distortion` tell what was done.

    Warns
    -----
    UserWarning
        If the scan allows only a part of the correction, or none; if some volumes could
        not be aligned; if a source of the field is not used, covers only a part of the
        brain, or has another sign or unit than it states; and if directions that were
        given as arrays clearly follow FSL's rule, so that their x is negated.
    """
    check_threads(num_threads)
    sides = _sides(voxel_size)
    references = _as_list(reversed)
    maps = []
    for source in _as_list(field_map):
        if isinstance(source, Scan):
            references.append(source)
        else:
            maps.append(
                source if isinstance(source, FieldMap) else read_field_map(source)
            )
    anatomies = list(map(read_volume, _as_list(anatomy)))
    has_means = bool(references or maps or anatomies)
    if keep_distortion and has_means:
        raise ValueError(
            "Give reversed, field_map or anatomy, or keep_distortion, not both."
        )
    _check_types(scans, references)
    needs_geometry = bool(maps or anatomies) or sides is not None
    _check_affines([*scans, *references], needs_geometry)
    has_affine = scans[0].affine is not None
    must_resample = needs_geometry or not keep_motion

    with thread_limit(num_threads):
        raw = [checked(with_affine(scan)) for scan in scans]
        references = [checked(with_affine(scan)) for scan in references]
        check_weighted(joined_table([scan.gtab for scan in raw]))
        if must_resample or unring or len(raw + references) > 1:
            raw = [
                _ready_to_align(scan, f"scan {n}" if len(raw) > 1 else "the scan")
                for n, scan in enumerate(raw, start=1)
            ]
            references = [_ready_to_align(s, "a reversed scan") for s in references]
        raw = mended_runs(raw, unring)
        index = [scan.gtab.b0s_mask.all() for scan in raw].index(False)
        if has_means or len(raw) > 1:
            first = raw[index] = with_plausible_readout(raw[index])
            raw = [with_plausible_readout(scan, first) for scan in raw]
            references = [with_plausible_readout(scan, first) for scan in references]
        means = FieldMeans(raw[index], maps, anatomies)
        runs = sort_runs(with_bvecs_in_voxel_axes(raw), references, keep_distortion)
        if must_resample or len(runs.differ) > 1:
            scan = _corrected(runs, means, sides, keep_motion, verbose)
        else:
            scan = without_phase(runs.scans[0])

    if scan.field is None and not (keep_distortion or scan.is_undistorted):
        logger.info(
            "Susceptibility distortion is not corrected: that takes a usable run with "
            "another phase encoding, a field map, or a T1 to estimate it from."
        )
    if scan.motion is not None:
        for limit in scan.motion.limits:
            warn(limit)
    scan = replace(scan, is_disposable=False)
    if not has_affine:  # the assumed one must not pass for known
        return replace(scan, affine=scans[0].affine)
    return scan


def _as_list(given: Any) -> list[Any]:
    """Return None, one thing or a sequence of them as a list."""
    if given is None:
        return []
    is_one = isinstance(given, str | FieldMap) or not isinstance(given, Iterable)
    return [given] if is_one else list(given)


def _check_types(scans: Sequence[Scan], references: Sequence[Scan]) -> None:
    if not scans or not all(isinstance(scan, Scan) for scan in (*scans, *references)):
        raise TypeError(
            "preprocess takes one Scan for each run, as in "
            "preprocess(read_scan(first), read_scan(second))."
        )


def _ready_to_align(scan: Scan, name: str) -> Scan:
    """Return a `checked` scan without its volumes of noise; raise unless it is raw."""
    if scan.motion is not None or {"motion", "distortion", "grid"} & set(scan.steps):
        raise ValueError(
            "That scan is preprocessed already, and a second resampling would blur it. "
            "Fit it as it is, or give all runs at once, as read_scan returns them."
        )
    return without_noise_volumes(scan, name)


def _check_affines(scans: list[Scan], needs_geometry: bool) -> None:
    """Raise unless all `scans` have an affine, or all can do without."""
    has_affine = [scan.affine is not None for scan in scans]
    if all(has_affine):
        return
    grids = {np.shape(scan.data)[:3] for scan in scans}
    if needs_geometry or any(has_affine) or len(grids) > 1:
        raise ValueError(
            "Give each Scan its affine. A field map, a T1, a voxel size and runs on "
            "different grids all need it."
        )


def _sides(voxel_size: ArrayLike | None) -> NDArray | None:
    """Return the three sides, (3,), of the user's `voxel_size`, or raise."""
    if voxel_size is None:
        return None
    if np.shape(voxel_size) not in ((), (3,)):
        raise ValueError(
            f"voxel_size must be one length in mm, or three, not {voxel_size}."
        )
    return np.array([check_positive("voxel_size", s) for s in np.resize(voxel_size, 3)])


def _corrected(
    sorted_runs: SortedRuns,
    means: FieldMeans,
    voxel_size: NDArray | None,
    keep_motion: bool,
    verbose: bool,
) -> Scan:
    """Align each run in itself, then the runs with each other, and resample once."""
    scans = sorted_runs.scans
    references = sorted_runs.references
    shape = scans[0].mask.shape
    affine = scans[0].affine
    if voxel_size is not None:
        shape, affine = resized_grid(affine, shape, voxel_size)
    n_samples = np.prod(shape, dtype=float) * sum(len(s.gtab.bvals) for s in scans)
    if np.iscomplexobj(scans[0].data):
        n_samples *= 2
    is_in_place = scans[0].is_disposable and scans[0].data.size == n_samples
    n_bytes = n_samples * (_BYTES_IN_PLACE if is_in_place else _BYTES_PER_SAMPLE)
    require_memory(
        n_bytes + sum(map(held_bytes, scans + references)),
        "Correcting the motion of this scan",
        "Crop it to the head." if voxel_size is None else "Use larger voxels.",
    )
    if not keep_motion:
        logger.info("Correcting motion and eddy currents.")
    per_sample = _ALIGNING / sum(scan.data.size for scan in scans + references)
    with ProgressBar("Aligning", 1, verbose) as bar:
        runs = [
            align_run(scan, keep_motion, bar.part(scan.data.size * per_sample))
            for scan in scans + references
        ]
        runs, field = place_runs(runs, sorted_runs, means)
        bar.part(_PLACING)(1)
        scan = merge(runs, field, shape, affine, bar.part(_RESAMPLING))
    return replace(scan, motion=None) if keep_motion else scan
