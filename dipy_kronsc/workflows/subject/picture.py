"""The picture of one subject: which rows it has."""

from pathlib import Path

import numpy as np

from dipy_kronsc.core.scan import origins_of
from dipy_kronsc.workflows.subject.subject import Subject

_WHITE_FA = 0.2  # where its outline lies nearest to the T1's


def draw(subject: Subject, path: Path) -> None:
    """Write the picture by which the scan and its fit are judged."""
    # Only now, since matplotlib is slow to import.
    from dipy_kronsc.plot import quality
    from dipy_kronsc.plot.planes import three_planes
    from dipy_kronsc.plot.sheet import save_sheet

    scan = subject.scan
    fit = subject.fit
    brain = subject.brain
    planes = three_planes(brain, scan.affine)
    b0 = subject.surroundings.mean_b0
    fa = subject.on_grid(subject.tensor.fa) * brain
    seen = subject.inspection
    origins = origins_of(scan)
    run, number = origins[seen.worst_volume]
    worst = f"volume {number}, the worst, at b={scan.gtab.bvals[seen.worst_volume]:.0f}"
    if len(subject.job.runs) > 1:
        worst += f", in run {run + 1}"
    if fit.outliers_repaired and fit.outliers[seen.worst_slice, seen.worst_volume]:
        worst += ". This slice was damaged, and is left out"

    rows = [
        *quality.mask_rows(b0, brain, scan.affine),
        quality.colour_row(
            planes, subject.on_grid(subject.colour_fa()) * brain[..., None]
        ),
        quality.volume_row(scan, fit, seen.worst_volume, seen.worst_slice, worst),
        quality.volumes_row(origins[:, 1], seen.misfits, fit.outliers, scan.motion),
        quality.odf_row(planes, subject.with_density or fit, fa),
    ]
    if scan.field is not None:
        rows += quality.distortion_rows(
            scan, subject.surroundings.raw_b0, brain, planes
        )
    if subject.anatomy is not None:
        t1 = subject.anatomy.image
        affine = np.linalg.solve(subject.anatomy.transform, subject.anatomy.affine)
        pictures = [p.outlined(p.grey(t1, affine), fa > _WHITE_FA) for p in planes]
        title = "The registered T1, and the outline of the scan's white matter"
        rows.append(quality.plane_row("anatomy", title, planes, pictures))
    if subject.tracked.count is not None:
        lines = subject.tracked.sample
        pictures = [p.with_streamlines(0.4 * p.grey(b0), lines) for p in planes]
        title = f"Some of the {subject.tracked.count} streamlines, near each plane"
        rows.append(quality.plane_row("streamlines", title, planes, pictures))
    save_sheet(rows, path)
