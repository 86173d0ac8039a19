"""A scan in the template's space: its warp, and what the atlases give."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from dipy_kronsc._utils.warn import listed, logger, warn
from dipy_kronsc.atlas.bundles import track_bundles
from dipy_kronsc.atlas.catalogue import Atlas, Atlases
from dipy_kronsc.atlas.maps import Row, TensorMaps
from dipy_kronsc.atlas.profiles import N_NODES, bundle_profile
from dipy_kronsc.atlas.regions import bundle_rows, region_rows
from dipy_kronsc.atlas.registration import TemplateError, register
from dipy_kronsc.atlas.template import template
from dipy_kronsc.atlas.warp import TemplateWarp
from dipy_kronsc.fit import fiber_density
from dipy_kronsc.io.images import rounded
from dipy_kronsc.tracking.table import FiberDensity
from dipy_kronsc.workflows.subject.subject import Subject

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram


@dataclass
class Located:
    """All that the template gives of one scan.

    Attributes
    ----------
    maps : TensorMaps
    entry : dict
        What the report says of it.
    warp : TemplateWarp or None
    regions, profiles : list of dict
        The rows of the two tables.
    bundles : dict
        Those that were found, by the names of their groups.
    """

    maps: TensorMaps
    entry: dict[str, Any]
    warp: TemplateWarp | None = None
    regions: list[Row] = field(default_factory=list)
    profiles: list[Row] = field(default_factory=list)
    bundles: dict[str, "StatefulTractogram"] = field(default_factory=dict)


def locate(maps: TensorMaps, density: FiberDensity | None, atlases: Atlases) -> Located:
    """Register a scan, and measure it. What fails has its reason in the rows."""
    entry = {"atlases": atlases.digests, "warnings": atlases.doubts, "reason": None}
    located = Located(maps, entry)
    logger.info("Registering the FA to MNI's template.")
    try:
        located.warp = register(maps)
        located.entry |= _figures(located.warp)
    except TemplateError as error:
        located.entry["reason"] = str(error)
        located.entry["warnings"].append(str(error))
    located.entry["registered"] = located.warp is not None

    found = {}
    for atlas in atlases.read:
        rows, bundles = _measured(located, density, atlas)
        for name, row in rows.items():
            names: Row = {"atlas": atlas.name, "region": name}
            located.regions.append(names | row)
            if atlas.labels is None:
                located.profiles += _profile_rows(names, maps, bundles.get(name))
                is_only = len(atlases.of_bundles) == 1
                found[name if is_only else f"{atlas.name}_{name}"] = bundles.get(name)
    located.bundles = {name: bundle for name, bundle in found.items() if bundle}
    located.entry["found"] = list(located.bundles)
    located.entry["missing"] = [name for name, bundle in found.items() if not bundle]
    if located.entry["missing"]:
        logger.info("These bundles are missing: %s.", listed(located.entry["missing"]))
    return located


def locate_subject(subject: Subject) -> Located | None:
    """Locate a scan if asked, by its maps as `add_template` would read them."""
    if not subject.options.uses_template:
        return None
    atlases = subject.options.atlases
    density = None
    if atlases.of_bundles and subject.with_density is not None:
        exact = fiber_density(subject.density)
        is_small = subject.options.small_files
        rows = subject.brain[subject.mask]
        fractions = [subject.to_save(each, True)[rows] for each in subject.fractions.T]
        density = FiberDensity(
            exact.brain,
            exact.affine,
            rounded(exact.shm_coeff) if is_small else exact.shm_coeff,
            np.transpose(fractions),
            exact.is_white,
        )
    located = locate(subject.tensor_maps, density, atlases)
    for message in located.entry["warnings"]:
        warn(message)
    return located


def white_matter(subject: Subject) -> Row:
    """Return the means in the seed mask, if the scan has one."""
    if subject.with_density is None:
        return {}
    voxels = np.argwhere(subject.density.seed_mask)
    return subject.tensor_maps.means(voxels.T, len(voxels)) if len(voxels) else {}


def _figures(warp: TemplateWarp) -> dict[str, float]:
    white = template(3, 1.0)
    points = white.points().T[white.values.ravel() > 0.5]
    return {
        "correlation": warp.correlation,
        "least_jacobian": warp.least_jacobian,
        "imaged": warp.imaged(points).mean(),
    }


def _measured(
    located: Located, density: FiberDensity | None, atlas: Atlas
) -> tuple[dict[str, Row], dict[str, "StatefulTractogram"]]:
    """Return the rows of one atlas, and its bundles."""
    warp = located.warp
    if warp is not None and atlas.labels is not None:
        return region_rows(located.maps, atlas, warp), {}
    if warp is not None and density is not None:
        logger.info("Tracking the %d bundles of %s.", len(atlas.points), atlas.name)
        bundles = track_bundles(density, atlas, warp)
        return bundle_rows(located.maps, atlas, warp, bundles), bundles
    reason = located.entry["reason"] or "The scan has no fibre density to track on."
    return {name: {"reason": reason} for name in atlas.points}, {}


def _profile_rows(
    names: Row, maps: TensorMaps, bundle: "StatefulTractogram | None"
) -> list[Row]:
    rows = [names | {"node": node} for node in range(N_NODES)]
    if bundle is not None:
        for name in ("fa", "md"):
            profile = bundle_profile(bundle, maps.images[name])
            for row, value in zip(rows, profile, strict=True):
                row[name] = value
    return rows
