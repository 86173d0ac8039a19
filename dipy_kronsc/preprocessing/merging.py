"""The placed runs as one scan: the one resampling, and the record of what it did."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.core.axes import USUAL_AXIS
from dipy_kronsc.core.damage.outliers import describe_outliers
from dipy_kronsc.core.gradients import changed_table
from dipy_kronsc.core.mask import compute_mask
from dipy_kronsc.core.samples import usable_mask
from dipy_kronsc.core.scan import Motion, Scan
from dipy_kronsc.io.grids import header_for
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.preprocessing.motion.limits import failures
from dipy_kronsc.preprocessing.motion.spline import linear
from dipy_kronsc.preprocessing.motion.transforms import rigid_parameters
from dipy_kronsc.preprocessing.motion.warp import Warp, in_view
from dipy_kronsc.preprocessing.noise_gain import noise_gain
from dipy_kronsc.preprocessing.resampling import resample_series
from dipy_kronsc.preprocessing.runs import AlignedRun

_FEWEST_VIEWS = 6  # weighted volumes; a voxel that fewer saw has not even a tensor


def merge(
    runs: list[AlignedRun],
    field: NDArray | None,
    shape: tuple[int, ...],
    affine: NDArray,
    advance: Callable[[float], object],
) -> Scan:
    """Return the `runs` on that grid. The `field` in Hz is on the first one's."""
    first, motion = runs[0].scan, _motion(runs)
    is_new_grid = shape != first.mask.shape or not np.allclose(affine, first.affine)
    is_reshaped = is_new_grid or field is not None or len(runs) > 1
    if motion.spread is None and not is_reshaped:
        return replace(first, motion=motion)
    if field is not None and is_new_grid:
        to_first = np.linalg.solve(first.affine, affine)
        field = ndimage.affine_transform(
            field, to_first, output_shape=shape, mode="nearest"
        )
    bvecs = np.concatenate([run.directions(affine) for run in runs])
    gtab = changed_table(joined_table([run.scan.gtab for run in runs]), bvecs=bvecs)
    warps = [run.warps(shape, affine, field) for run in runs]
    data, weights = _resampled(runs, warps, advance)
    mask = first.mask
    if is_reshaped and first.is_mask_computed:
        mask = compute_mask(data, gtab, weights)
    elif is_new_grid or field is not None:  # it was drawn on the first b0, as acquired
        places = warps[0][runs[0].alignment.groups[0].volumes[0]].places()
        mask = linear(mask, places).reshape(shape, order="F") >= 0.5
    if (unseen := _unmeasured(runs, warps, mask, weights)).any():
        data[unseen] *= weights[unseen] > 0
        mask = mask & ~unseen
        note = (
            f"{unseen.sum()} voxels of the mask lay outside the field of view in "
            "nearly all weighted volumes. They are not measured, so they have left the "
            "mask."
        )
        motion = replace(motion, limits=(*motion.limits, note))
    if first.is_mask_computed:  # resampling can leave a dark voxel with no signal
        mask = usable_mask(data, mask, gtab, weights)
    is_aligned = motion.spread is not None
    done = {
        "joining": len(runs) > 1,
        "lost slices": is_aligned,
        "motion": is_aligned,
        "eddy currents": any(run.alignment.has_eddy for run in runs),
        "distortion": field is not None,
        "grid": is_new_grid,
    }
    gains = [noise_gain(run, own, mask) for run, own in zip(runs, warps, strict=True)]
    steps = [step for run in runs for step in run.scan.steps]
    steps += filter(done.get, done)
    if is_new_grid and first.header is not None:
        first = replace(first, header=header_for(first.header, data.shape, affine))
    scan = replace(
        first,
        data=data,
        gtab=gtab,
        mask=mask,
        affine=affine,
        weights=None if weights.min() == 1 else weights,
        slice_axis=runs[0].alignment.volumes.slice_axis,
        steps=tuple(dict.fromkeys(steps)),
        motion=motion,
        noise_gain=float(np.average(gains, weights=[*map(len, warps)])),
        field=None if field is None else field.astype(np.float32),
    )
    return _with_outliers(scan, runs) if is_aligned else scan


def _resampled(
    runs: list[AlignedRun], warps: list[list[Warp]], advance: Callable[[float], object]
) -> tuple[NDArray, NDArray]:
    """Return the data and its weights, both (X, Y, Z, N)."""
    starts = np.cumsum([0, *map(len, warps)])
    shape = *warps[0][0].shape, starts[-1]
    data, weights = (np.empty(shape, np.float32, order="F") for _ in range(2))
    for run, own, start in zip(runs, warps, starts, strict=False):
        part = np.s_[..., start : start + len(own)]
        out, is_signed = (data[part], weights[part]), "phase" in run.scan.steps
        resample_series(
            run.alignment, own, is_signed, out, lambda: advance(1 / starts[-1])
        )
        if run.gain != 1:
            data[part] *= np.float32(run.gain)
    return data, weights


def _unmeasured(
    runs: list[AlignedRun], warps: list[list[Warp]], mask: NDArray, weights: NDArray
) -> NDArray[np.bool_]:
    """Return the voxels of `mask` that were in view for too few weighted volumes."""
    views = [
        (warp, run.scan.mask.shape)
        for run, own in zip(runs, warps, strict=True)
        for warp, is_b0 in zip(own, run.scan.gtab.b0s_mask, strict=True)
        if not is_b0
    ]
    fewest, unseen = min(_FEWEST_VIEWS, len(views) / 2), np.zeros(mask.size, bool)
    # The weights rule out most; but they can be 0 for other reasons too.
    b0s = np.concatenate([run.scan.gtab.b0s_mask for run in runs])
    voxels, volumes = np.flatnonzero(mask.T), np.flatnonzero(~b0s)
    counts = sum(weights[..., volume].T.take(voxels) > 0 for volume in volumes)
    voxels = voxels[counts < fewest]
    n_views = sum(in_view(warp.places(voxels), shape) for warp, shape in views)
    unseen[voxels] = n_views < fewest
    return unseen.reshape(mask.shape, order="F")


def _motion(runs: list[AlignedRun]) -> Motion:
    """Return the record; warn of the volumes that could not be aligned."""
    head, to_world = runs[0].alignment.volumes.head, runs[0].to_world
    centre, start = to_world[:, 3], 0
    rigid = np.concatenate([run.in_world(run.alignment.rigid) for run in runs])
    parameters = rigid_parameters(rigid)
    parameters[:, :3] = (rigid @ centre - centre)[:, :3]
    spread = None
    if any(run.alignment.outliers is not None for run in runs):
        spread = head.spread(np.linalg.solve(to_world, rigid @ to_world))
        logger.info("The head moved by up to %.2g mm.", spread)
    for run in runs:
        for message in failures(run.alignment, start):
            warn(message)
        start += len(run.alignment.rigid)
    return Motion(
        np.concatenate([run.in_world(run.alignment.transforms) for run in runs]),
        parameters,
        np.concatenate([run.eddy_currents(centre) for run in runs]),
        spread,
        runs[0].alignment.phase_axis,
        tuple(dict.fromkeys(limit for run in runs for limit in run.limits)),
    )


def _with_outliers(scan: Scan, runs: list[AlignedRun]) -> Scan:
    """Return `scan` with each run's lost slices at the nearest of its own."""
    axis = USUAL_AXIS if scan.slice_axis is None else scan.slice_axis
    outliers, start = np.zeros((scan.mask.shape[axis], len(scan.gtab.bvals)), bool), 0
    for run in runs:
        volumes, lost = run.alignment.volumes, run.alignment.outliers
        if lost is not None:
            slices, columns = np.nonzero(lost)
            middles = np.tile(volumes.head.to_voxels[:, 3], (len(slices), 1))
            middles[:, volumes.slice_axis] = slices
            places = middles @ np.linalg.solve(scan.affine, run.scan.affine)[axis]
            rows = places.round().astype(int).clip(0, len(outliers) - 1)
            outliers[rows, start + columns] = True
        start += len(run.alignment.rigid)
    if outliers.any():
        logger.info(
            "Slices that lost signal (%s; counting from 0) get weight 0.",
            describe_outliers(outliers),
        )
    return replace(scan, outliers=outliers)
