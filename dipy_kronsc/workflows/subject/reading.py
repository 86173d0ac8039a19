"""From a job's files to its runs, as `preprocess` takes them."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.annex import require_fetched
from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.align.anatomy import rigid_to_anatomy
from dipy_kronsc.core.axes import is_right_handed
from dipy_kronsc.core.gradients import changed_table
from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.io import Scan, read_scan
from dipy_kronsc.io.field_maps import field_map_files, read_field_map
from dipy_kronsc.io.images import ImageFile, read_volume
from dipy_kronsc.io.phase_images import UnusablePhaseError
from dipy_kronsc.io.reading import read_b0s, read_mask, select_shells
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.preprocessing.steps import Request
from dipy_kronsc.workflows.subject.job import Job, split_runs
from dipy_kronsc.workflows.subject.subject import Anatomy, Paths


def read_runs(job: Job, inputs: Paths) -> tuple[list[Scan], Paths]:
    """Return the runs, and those of the `inputs` that went into them."""
    options, is_bids = job.options, job.options.command == "bids"
    files: list[dict[str, Any]] = split_runs(
        {role: path for role, path in inputs.items() if role not in ("sigma", "brain")}
    )
    read = partial(
        read_scan, b0_threshold=options.b0_threshold, bvecs_tol=options.bvecs_tol
    )
    shells = options.shells if len(files) == 1 else None
    try:
        runs = [read(**files[0], shells=shells, fsl_bvecs=options.fsl_bvecs)]
        runs += [read(**run, fsl_bvecs=runs[0].fsl_bvecs) for run in files[1:]]
    except UnusablePhaseError as error:
        if not is_bids:  # the user named that phase
            raise
        warn(f"{error} The magnitudes were fitted alone.")
        magnitudes = {role: p for role, p in inputs.items() if "phase" not in role}
        return read_runs(job, magnitudes)
    is_open = runs[0].fsl_bvecs is None and is_right_handed(runs[0].affine)
    if is_bids and is_open and "bvecs" in inputs:
        raise ValueError(
            f"{inputs['bvecs']} may follow FSL's rule, or be in voxel axes as "
            "QSIPrep's are, and the scan's fibres do not tell. Put QSIPrep's .b table "
            "and its dataset_description.json in their places, or use "
            "dipy_fit_kronsc."
        )
    if options.phase_axis not in (None, runs[0].phase_axis):
        runs = [
            replace(r, phase_axis=options.phase_axis, phase_sign=None) for r in runs
        ]
    if options.shells != shells:  # a run may lack a shell that another has
        kept = select_shells(joined_table([run.gtab for run in runs]), options.shells)
        parts = np.split(kept, np.cumsum([len(run.gtab.bvals) for run in runs])[:-1])
        runs = list(map(_with_volumes, runs, parts))
    return runs, inputs


def _with_volumes(run: Scan, kept: NDArray[np.bool_]) -> Scan:
    """Return `run` with the `kept` volumes alone."""
    return replace(
        run,
        data=run.data[..., kept],
        gtab=changed_table(run.gtab, volumes=kept),
        weights=None if run.weights is None else run.weights[..., kept],
        outliers=None if run.outliers is None else run.outliers[:, kept],
    )


def read_brain(job: Job) -> NDArray[np.bool_] | None:
    """Return the user's mask for the corrected scan, if there is one."""
    if "brain" not in job.inputs:
        return None
    require_fetched([job.inputs["brain"]])
    return read_mask(job.inputs["brain"], ImageFile(job.inputs["dwi"]))


def read_anatomy(job: Job, scan: Scan, fit: JointSpatialAngularFit) -> Anatomy | None:
    """Return the T1, registered to `scan`; None, with a warning, if that fails."""
    if job.anatomy is None:
        return None
    logger.info("Registering the scan to %s.", job.anatomy.name)
    try:
        require_fetched([job.anatomy])
        t1 = read_volume(job.anatomy)
        return Anatomy(*t1, rigid_to_anatomy(scan, fit.brain_mask, *t1))
    except (ValueError, OSError, MemoryError) as error:
        warn(f"There is no transform to {job.anatomy.name}. {error}")
        return None


def read_request(job: Job, first: Scan) -> Request:
    """Return what is to be done to the runs, of which that is the `first`."""
    options, is_bids = job.options, job.options.command == "bids"
    for message in job.origin.warnings:
        warn(message)
    references, field_map = [], None
    for role, path in job.field_sources.items():
        is_map = role == "field_map"
        require_fetched(field_map_files(path).values() if is_map else [path])
        try:
            if is_map:
                field_map = read_field_map(path)
            else:
                references.append(_read_reversed(path, first))
        except (ValueError, OSError) as error:
            if not is_bids:  # the user named that file
                raise
            warn(f"{path.name} is not used for the field. {error}")
    return Request(
        keep_motion=not options.corrects_motion(job.origin.is_raw),
        keep_distortion=options.keep_distortion or not (is_bids or options.preprocess),
        references=references,
        field_map=field_map,
        prefers_runs=is_bids,
        is_undistorted=job.is_undistorted,
    )


def _read_reversed(path: Path, first: Scan) -> Scan:
    try:
        return read_scan(
            path, fsl_bvecs=first.fsl_bvecs, b0_threshold=first.gtab.b0_threshold
        )
    except (ValueError, FileNotFoundError):  # its tables are lacking, or of no use
        return read_b0s(path)
