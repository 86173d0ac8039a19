"""From a job's files to what `preprocess` and the outputs take."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.annex import require_fetched
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.axes import is_right_handed
from dipy_kronsc.core.rows import paste_masked
from dipy_kronsc.core.scan import Scan, with_volumes
from dipy_kronsc.fit import JointSpatialAngularFit, predicted_rows
from dipy_kronsc.io import read_scan
from dipy_kronsc.io.field_maps import FieldMap, read_field_map
from dipy_kronsc.io.grids import header_for
from dipy_kronsc.io.images import ImageFile, read_volume
from dipy_kronsc.io.phase_images import UnusablePhaseError
from dipy_kronsc.io.reading import read_b0s, read_mask, select_shells
from dipy_kronsc.model import load_fit
from dipy_kronsc.preprocessing.joining import joined_table
from dipy_kronsc.workflows.subject.job import Job

T = TypeVar("T")


def read_runs(job: Job) -> tuple[list[Scan], Job]:
    """Return the runs, and the job without any file that turned out to be of no use."""
    options = job.options
    try:
        runs = _read_shells(job)
    except UnusablePhaseError as error:
        if not job.is_lenient:
            raise
        warn(f"{error} The magnitudes were fitted alone.")
        magnitudes = [
            {role: path for role, path in files.items() if role != "phase"}
            for files in job.runs
        ]
        return read_runs(replace(job, runs=magnitudes))

    is_rule_open = runs[0].fsl_bvecs is None and is_right_handed(runs[0].affine)
    if job.writes_fsl_bvecs and is_rule_open and "bvecs" in job.runs[0]:
        raise ValueError(
            f"{job.runs[0]['bvecs']} may follow FSL's rule, or be in voxel axes as "
            "QSIPrep's are, and the scan's fibres do not tell. Put QSIPrep's .b table "
            "and its dataset_description.json in their places, or use "
            "dipy_fit_kronsc."
        )
    if options.phase_axis not in (None, runs[0].phase_axis):
        runs = [
            replace(run, phase_axis=options.phase_axis, phase_sign=None) for run in runs
        ]
    if job.is_undistorted:
        runs = [replace(run, is_undistorted=True) for run in runs]
    return runs, job


def _read_shells(job: Job) -> list[Scan]:
    """Read the chosen shells of every run, with the b-vectors by the first's rule."""
    options = job.options
    read: partial[Scan] = partial(
        read_scan, b0_threshold=options.b0_threshold, bvecs_tol=options.bvecs_tol
    )
    first, *others = job.runs
    if not others:
        return [read(**first, shells=options.shells, fsl_bvecs=options.fsl_bvecs)]
    runs = [read(**first, fsl_bvecs=options.fsl_bvecs)]
    runs += [read(**files, fsl_bvecs=runs[0].fsl_bvecs) for files in others]
    if options.shells is None:
        return runs

    # A run may lack a shell that another has, so they are chosen from all at once.
    is_kept = select_shells(joined_table([run.gtab for run in runs]), options.shells)
    ends = np.cumsum([len(run.gtab.bvals) for run in runs])
    return list(map(with_volumes, runs, np.split(is_kept, ends[:-1])))


class FieldImages(NamedTuple):
    """The sources of a job's field that could be read; the first two by their files."""

    reversed_runs: dict[Path, Scan]
    field_maps: dict[Path, FieldMap]
    t1s: list[Path]

    def used(self, job: Job, scan: Scan) -> Job:
        """Return `job` with only those sources that gave `scan` its field."""

        def of(source: str, paths: Iterable[Path]) -> list[Path]:
            if scan.distortion is None or scan.distortion.source != source:
                return []
            return [path for n, path in enumerate(paths) if n in scan.distortion.used]

        return replace(
            job,
            reversed_runs=of("runs", self.reversed_runs),
            field_maps=of("field map", self.field_maps),
            field_t1s=of("T1", self.t1s),
        )


def read_field_sources(job: Job, first: Scan) -> FieldImages:
    """Return what may show the field of a scan with that `first` run."""

    def read_each(paths: Sequence[Path], read: Callable[[Path], T]) -> dict[Path, T]:
        images = {}
        for path in paths:
            try:
                images[path] = read(path)
            except (ValueError, OSError) as error:
                if not job.is_lenient:
                    raise
                warn(f"{path.name} is not used for the field. {error}")
        return images

    require_fetched(job.field_sources.values())
    return FieldImages(
        read_each(job.reversed_runs, partial(_read_reversed, first=first)),
        read_each(job.field_maps, read_field_map),
        list(read_each(job.field_t1s, read_volume)),
    )


def _read_reversed(path: Path, first: Scan) -> Scan:
    try:
        return read_scan(
            path, fsl_bvecs=first.fsl_bvecs, b0_threshold=first.gtab.b0_threshold
        )
    except (ValueError, FileNotFoundError):  # its tables are lacking, or of no use
        return read_b0s(path)


def read_brain_mask(job: Job) -> NDArray[np.bool_] | None:
    """Return the user's mask for the corrected scan, if there is one."""
    if job.brain_mask is None:
        return None
    require_fetched([job.brain_mask])
    return read_mask(job.brain_mask, ImageFile(job.image))


def read_saved_fit(path: Path) -> tuple[Scan, JointSpatialAngularFit]:
    """Return the scan that a saved fit predicts, and that fit."""
    fit = load_fit(path)
    if len(fit.shape) != 3:
        raise ValueError(f"{path} is the fit of a slice. Open it with load_fit.")
    if fit.affine is None:
        warn(f"{path} has no affine, so the outputs get voxels of 2 mm.")
        fit.affine = np.diag([2.0, 2, 2, 1])
    gtab = fit.model.gtab
    data = np.zeros((*fit.shape, len(gtab.bvals)), np.float32, order="F")
    paste_masked(predicted_rows(fit, gtab), fit.mask, out=data)
    header = header_for(None, data.shape, fit.affine)
    return Scan(data, gtab, fit.mask, fit.affine, header, fsl_bvecs=True), fit
