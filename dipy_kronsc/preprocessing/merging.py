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
from dipy_kronsc.core.scan import Motion, Scan, origins_of, volume_names
from dipy_kronsc.io.grids import header_for
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.preprocessing.motion.series import failures
from dipy_kronsc.preprocessing.motion.spline import linear
from dipy_kronsc.preprocessing.motion.transforms import rigid_parameters
from dipy_kronsc.preprocessing.motion.warp import Warp, in_view
from dipy_kronsc.preprocessing.resampling import noise_gain, resample_runs
from dipy_kronsc.preprocessing.runs import AlignedRun

_FEWEST_VIEWS = 6  # weighted volumes; a voxel that fewer saw has not even a tensor


def merge(
    runs: list[AlignedRun],
    field: NDArray | None,
    shape: tuple[int, ...],
    affine: NDArray,
    advance: Callable[[float], object],
) -> Scan:
    """Resample the `runs` into one scan, on the grid of `shape` and `affine`.

    Any `field` in Hz is on the first run's grid. `advance` is told each share of the
    work that is done.
    """
    first = runs[0].scan
    origins = np.concatenate([origins_of(run.scan) for run in runs])
    names = volume_names(origins)
    motion = _motion(runs, names)
    is_aligned = motion.spread is not None
    is_new_grid = shape != first.mask.shape or not np.allclose(affine, first.affine)
    is_reshaped = is_new_grid or field is not None or len(runs) > 1
    if not is_aligned and not is_reshaped:
        return replace(first, motion=motion)

    if field is not None and is_new_grid:
        to_first = np.linalg.solve(first.affine, affine)
        field = ndimage.affine_transform(
            field, to_first, output_shape=shape, mode="nearest"
        )
    bvecs = np.concatenate([run.directions(affine) for run in runs])
    gtab = changed_table(joined_table([run.scan.gtab for run in runs]), bvecs=bvecs)
    warps = [run.warps(shape, affine, field) for run in runs]
    gains = [
        run.scan.noise_gain * noise_gain(run, own)
        for run, own in zip(runs, warps, strict=True)
    ]
    data, weights = resample_runs(runs, warps, advance)

    mask = first.mask
    if is_reshaped and first.is_mask_computed:
        mask = compute_mask(data, gtab, weights)
    elif is_new_grid or field is not None:  # it was drawn on the first b0, as acquired
        places = warps[0][runs[0].alignment.groups[0].volumes[0]].places()
        mask = linear(mask, places).reshape(shape, order="F") >= 0.5
    unseen = _unmeasured(runs, warps, mask, weights)
    if unseen.any():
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

    done = {
        "joining": len(runs) > 1,
        "lost slices": is_aligned,
        "motion": is_aligned,
        "eddy currents": any(run.alignment.has_eddy for run in runs),
        "distortion": field is not None,
        "grid": is_new_grid,
    }
    steps = [step for run in runs for step in run.scan.steps]
    steps += filter(done.get, done)
    header = first.header
    if is_new_grid and header is not None:
        header = header_for(header, data.shape, affine)
    return replace(
        first,
        data=data,
        gtab=gtab,
        mask=mask,
        affine=affine,
        header=header,
        weights=None if weights.min() == 1 else weights,
        slice_axis=runs[0].alignment.volumes.slice_axis,
        steps=tuple(dict.fromkeys(steps)),
        origins=origins,
        motion=motion,
        outliers=_outliers(runs, shape, affine, names)
        if is_aligned
        else first.outliers,
        noise_gain=float(np.average(gains, weights=[*map(len, warps)])),
        field=None if field is None else field.astype(np.float32),
    )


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
    fewest = min(_FEWEST_VIEWS, len(views) / 2)
    is_b0 = np.concatenate([run.scan.gtab.b0s_mask for run in runs])
    voxels = np.flatnonzero(mask.T)
    # The weights rule out most; but they can be 0 for other reasons too.
    counts = sum(weights[..., v].T.take(voxels) > 0 for v in np.flatnonzero(~is_b0))
    voxels = voxels[counts < fewest]
    n_views = sum(in_view(warp.places(voxels), shape) for warp, shape in views)
    unseen = np.zeros(mask.size, bool)
    unseen[voxels] = n_views < fewest
    return unseen.reshape(mask.shape, order="F")


def _motion(runs: list[AlignedRun], names: NDArray) -> Motion:
    """Return the motion of all runs, and warn of volumes that are out of line."""
    head = runs[0].alignment.volumes.head
    to_world = runs[0].to_world
    centre = to_world[:, 3]
    rigid = np.concatenate([run.in_world(run.alignment.rigid) for run in runs])
    parameters = rigid_parameters(rigid)
    parameters[:, :3] = (rigid @ centre - centre)[:, :3]
    spread = None
    if any(run.alignment.outliers is not None for run in runs):
        spread = head.spread(np.linalg.solve(to_world, rigid @ to_world))
        logger.info("The head moved by up to %.2g mm.", spread)
    start = 0
    unaligned = []
    for run in runs:
        stop = start + len(run.alignment.rigid)
        for message in failures(run.alignment, names[start:stop]):
            warn(message)
        for group in run.alignment.groups:
            if group.is_noise or run.alignment.outliers is None:
                unaligned += (start + group.volumes).tolist()
        start = stop
    return Motion(
        np.concatenate([run.in_world(run.alignment.transforms) for run in runs]),
        parameters,
        np.concatenate([run.eddy_currents(centre) for run in runs]),
        spread,
        runs[0].alignment.phase_axis,
        tuple(dict.fromkeys(limit for run in runs for limit in run.limits)),
        tuple(sorted(unaligned)),
    )


def _outliers(
    runs: list[AlignedRun], shape: tuple[int, ...], affine: NDArray, names: NDArray
) -> NDArray[np.bool_]:
    """Return the runs' lost slices at the nearest ones of a grid, (slices, N)."""
    axis = runs[0].alignment.volumes.slice_axis
    if axis is None:
        axis = USUAL_AXIS
    parts = []
    for run in runs:
        alignment = run.alignment
        lost = np.zeros((shape[axis], len(alignment.rigid)), bool)
        if alignment.outliers is not None:
            found = alignment.outliers
            if run.scan.outliers is not None:  # those that were mended before
                found = found | run.scan.outliers
            slices, volumes = np.nonzero(found)
            middles = np.tile(alignment.volumes.head.to_voxels[:, 3], (len(slices), 1))
            middles[:, alignment.volumes.slice_axis] = slices
            places = middles @ np.linalg.solve(affine, run.scan.affine)[axis]
            lost[places.round().astype(int).clip(0, len(lost) - 1), volumes] = True
        parts.append(lost)
    outliers = np.hstack(parts)
    if outliers.any():
        logger.info(
            "Damaged slices (%s; counting from 0) get weight 0, or are mended.",
            describe_outliers(outliers, names),
        )
    return outliers
