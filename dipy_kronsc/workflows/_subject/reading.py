"""From a job's files to its runs, as `preprocess` takes them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.align._joining import joined_table
from dipy_kronsc.angular._shells import changed_table
from dipy_kronsc.io import Scan, read_scan
from dipy_kronsc.io._bids.joining import split_runs
from dipy_kronsc.io._frames import is_right_handed
from dipy_kronsc.io._phase import UnusablePhaseError
from dipy_kronsc.io._reading import select_shells
from dipy_kronsc.workflows._subject.job import Job
from dipy_kronsc.workflows._subject.subject import Paths


def read_runs(job: Job, inputs: Paths) -> tuple[list[Scan], Paths]:
    """Return the runs, and those of the `inputs` that went into them."""
    options, is_bids = job.options, job.options.command == "bids"
    files: list[dict[str, Any]] = split_runs(inputs)
    files[0].pop("sigma", None)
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
        return read_runs(
            job, {k: path for k, path in inputs.items() if "phase" not in k}
        )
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
    if not job.origin.is_raw:  # whatever their encodings, they are undistorted now
        runs = [replace(run, sidecar=runs[0].sidecar) for run in runs]
    if options.shells != shells:  # a run may lack a shell that another has
        kept = select_shells(joined_table([run.gtab for run in runs]), options.shells)
        parts = np.split(kept, np.cumsum([len(run.gtab.bvals) for run in runs])[:-1])
        runs = [
            replace(run, data=run.data[..., k], gtab=changed_table(run.gtab, volumes=k))
            for run, k in zip(runs, parts, strict=True)
        ]
    return runs, inputs
