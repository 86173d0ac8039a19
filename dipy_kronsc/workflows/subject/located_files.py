"""The outputs that come of the template, with their sidecars."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Nifti1Header

from dipy_kronsc.atlas.maps import MEASURES
from dipy_kronsc.atlas.template import template
from dipy_kronsc.io.atlases import write_itk_field
from dipy_kronsc.io.bids.sidecar import write_json
from dipy_kronsc.io.images import rounded, write_image
from dipy_kronsc.io.streamlines import write_tractogram
from dipy_kronsc.io.tables.records import write_records
from dipy_kronsc.workflows.subject.job import Job, Paths
from dipy_kronsc.workflows.subject.located import Located
from dipy_kronsc.workflows.subject.outputs import OUTPUTS, is_of_template
from dipy_kronsc.workflows.subject.tables import PROFILE_COLUMNS, REGION_COLUMNS

_DRAWN = 60  # streamlines of each bundle


def write_located(
    located: Located, job: Job, header: Nifti1Header, drafts: Paths
) -> None:
    """Write those `drafts` that come of the template; `header` is the scan's."""
    warp = located.warp
    if warp is not None:
        for name in MEASURES:
            image, affine = warp.to_template(located.maps.images[name])
            image = rounded(image) if job.options.small_files else image
            write_image(drafts[f"out_{name}_mni"], image, affine)
        write_itk_field(drafts["out_warp"], *warp.forward)
        write_itk_field(drafts["out_inverse_warp"], *warp.backward)
        _draw(located, drafts["out_template_picture"])
    if "out_regions" in drafts:
        write_records(drafts["out_regions"], list(REGION_COLUMNS), located.regions)
    if "out_profiles" in drafts:
        write_records(drafts["out_profiles"], list(PROFILE_COLUMNS), located.profiles)
    if located.bundles:
        _write_bundles(located, header, drafts["out_bundles"])
    for name, path in drafts.items():
        if is_of_template(name) and name.endswith(".json"):
            write_json(path, _sidecar(name.removesuffix(".json"), located, job))


def _write_bundles(located: Located, header: Nifti1Header, path: Path) -> None:
    groups: dict[str, range] = {}
    count = 0
    for name, bundle in located.bundles.items():
        # A dot would end the name, for the readers of TRX.
        groups[name.replace(".", "_")] = range(count, count + len(bundle))
        count += len(bundle)
    lines = itertools.chain(*(b.streamlines for b in located.bundles.values()))
    write_tractogram(path, lines, header, groups)


def _sidecar(flag: str, located: Located, job: Job) -> dict[str, Any]:
    if flag == "out_regions":
        return REGION_COLUMNS
    if flag == "out_profiles":
        return PROFILE_COLUMNS
    fields: dict[str, Any] = {"Description": OUTPUTS[flag].description}
    source = job.outputs[flag.removesuffix("_mni") if "_mni" in flag else "out_fa"]
    if flag == "out_bundles":
        source = job.outputs["out_density_pam"]
        fields["Count"] = sum(map(len, located.bundles.values()))
        fields["Missing"] = located.entry["missing"]
    elif flag in ("out_md_mni", "out_rd_mni", "out_ad_mni"):
        fields["Units"] = "mm^2/s"
    assert job.dataset is not None
    place = job.image.parent.relative_to(job.dataset.root) / source.name
    return fields | {"Sources": [f"bids::{place.as_posix()}"]}


def _draw(located: Located, path: Path) -> None:
    # Only now, since matplotlib is slow to import.
    from dipy_kronsc.plot.planes import three_planes
    from dipy_kronsc.plot.quality import plane_row
    from dipy_kronsc.plot.sheet import save_sheet

    assert located.warp is not None
    brain = located.maps.brain
    places = located.warp.backward.moved(brain.points()[:, brain.values.ravel()])
    white = brain.values.copy()
    white[brain.values] = template(2, 1.0).at(places) > 0.5
    bundles = located.bundles.values()
    lines = [line for bundle in bundles for line in bundle.streamlines[:_DRAWN]]
    outlines = []
    tracts = []
    planes = three_planes(*brain)
    for plane in planes:
        fa = plane.grey(located.maps.images["fa"] * brain.values)
        outlines.append(plane.outlined(fa, white))
        tracts.append(plane.with_streamlines(0.4 * fa, lines, slab=np.inf))
    title = "The template's white matter, on the FA"
    rows = [plane_row("template", title, planes, outlines)]
    if bundles:
        sought = len(bundles) + len(located.entry["missing"])
        title = f"The {len(bundles)} of {sought} bundles that were found"
        rows.append(plane_row("bundles", title, planes, tracts))
    save_sheet(rows, path)
