"""The template and the atlases for a finished scan, from its saved results."""

import os

import numpy as np

from dipy_kronsc._utils.atomic import locked, staged
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.atlas.maps import MEASURES, TensorMaps
from dipy_kronsc.atlas.template import Volume
from dipy_kronsc.io.atlases import read_harmonics
from dipy_kronsc.io.bids.sidecar import read_json, write_json
from dipy_kronsc.io.images import ImageFile, read_map
from dipy_kronsc.tracking.table import FiberDensity
from dipy_kronsc.workflows.private_paths import public_command
from dipy_kronsc.workflows.subject.job import Job
from dipy_kronsc.workflows.subject.located import locate
from dipy_kronsc.workflows.subject.located_files import write_located
from dipy_kronsc.workflows.subject.outputs import is_of_template
from dipy_kronsc.workflows.subject.results import existing_outputs, names_in_report


def add_template(job: Job) -> list[str]:
    """Add to the results of `job` what comes of the template; return the warnings."""
    logger.info("The scan is fitted already, so its saved results are used.")
    report_path = job.outputs["out_report"]
    report = read_json(report_path)
    written = report_path.stat().st_mtime_ns
    outdated = report.get("template", {}).get("warnings", [])
    grid = ImageFile(job.outputs["out_fa"])
    with thread_limit(job.options.num_threads):
        maps = _read_maps(job, grid)
        density = None
        if job.options.atlases.of_bundles and report["fiber_density"]:
            density = _read_density(job, grid, maps.brain)
        located = locate(maps, density, job.options.atlases)
    if located.entry["reason"]:
        logger.warning("%s", located.entry["reason"])

    report["template"] = located.entry
    report["repeat"] = public_command(job.command, job.base)
    report["warnings"] = [text for text in report["warnings"] if text not in outdated]
    report["warnings"] += located.entry["warnings"]
    made = existing_outputs(job, report)
    outputs = {flag: path for flag, path in made.items() if is_of_template(flag)}
    unmade = [p for f, p in job.outputs.items() if is_of_template(f) and f not in made]
    names = [*report["outputs"], *names_in_report(job, outputs.values())]
    report["outputs"] = sorted(set(names) - set(names_in_report(job, unmade)))
    outputs["out_report"] = report_path
    with locked(report_path.parent), staged(outputs) as drafts:
        write_located(located, job, grid.header, drafts)
        write_json(drafts["out_report"], report)
        if job.confirm is not None:
            job.confirm()
        if report_path.stat().st_mtime_ns != written:
            raise FileExistsError(f"Another command replaced {report_path} meanwhile.")
        # A file that is newer than its report counts as edited, and must stay so.
        for draft in drafts.values():
            os.utime(draft, ns=(written, written))
        for path in unmade:
            path.unlink(missing_ok=True)
    return located.entry["warnings"]


def _read_maps(job: Job, grid: ImageFile) -> TensorMaps:
    # The user's own mask may have taken the place of ours.
    mask = job.outputs.get("out_brain_mask") or job.brain_mask
    assert mask is not None
    images = {name: read_map(job.outputs[f"out_{name}"], grid) for name in MEASURES}
    return TensorMaps(Volume(read_map(mask, grid) > 0, grid.affine), images)


def _read_density(job: Job, grid: ImageFile, brain: Volume) -> FiberDensity:
    *fractions, seeds = (
        read_map(job.outputs[f"out_{name}"], grid)[brain.values]
        for name in ("csf", "gm", "wm", "seeds")
    )
    shm_coeff = read_harmonics(job.outputs["out_density_pam"], brain.values)
    return FiberDensity(*brain, shm_coeff, np.transpose(fractions), seeds > 0)
