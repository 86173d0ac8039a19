"""The template, regions and bundles of a fit."""

from typing import TYPE_CHECKING

import numpy as np

from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import listed, logger, warn
from dipy_kronsc.atlas.bundles import track_bundles
from dipy_kronsc.atlas.catalogue import Atlas, read_atlas
from dipy_kronsc.atlas.maps import MEASURES, Row, TensorMaps
from dipy_kronsc.atlas.regions import bundle_rows, region_rows
from dipy_kronsc.atlas.registration import register
from dipy_kronsc.atlas.template import require_template
from dipy_kronsc.atlas.warp import TemplateWarp
from dipy_kronsc.fit import JointSpatialAngularFit, fiber_density

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram


def register_to_template(fit: JointSpatialAngularFit) -> TemplateWarp:
    """Register the FA of a fit to the white matter of MNI's ICBM152 2009a.

    Parameters
    ----------
    fit : JointSpatialAngularFit
        Of a person's brain, or a thick slab of one, with an affine.

    Returns
    -------
    TemplateWarp

    Raises
    ------
    ValueError
        If it is no brain, or if the warp folds.
    ImportError
        Without nilearn, which holds the template.
    """
    require_template()
    maps = TensorMaps.of(fit)
    with thread_limit(fit.model.num_threads):
        return register(maps)


def find_bundles(
    fit: JointSpatialAngularFit, folder: PathLike, warp: TemplateWarp | None = None
) -> dict[str, "StatefulTractogram"]:
    """Track the bundles of an atlas in the fibre density of a fit.

    Parameters
    ----------
    fit : JointSpatialAngularFit
    folder : str or path-like
        With a .trk, .tck or .trx file in MNI space for each bundle. "hcp842" is DIPY's
        atlas of 30 bundles, which is downloaded once.
    warp : TemplateWarp, optional
        That of `register_to_template`, which is otherwise run.

    Returns
    -------
    dict of str to StatefulTractogram
        By the files' stems, in the scan's world coordinates. A bundle that is not found
        is empty, and is named in the log.
    """
    atlas = read_atlas(folder)
    if atlas.labels is not None:
        raise ValueError(f"{folder} is no folder of bundles. Use measure_regions.")
    warp = _checked_warp(fit, atlas, warp)
    with thread_limit(fit.model.num_threads):
        bundles = track_bundles(fiber_density(fit), atlas, warp)
    if missing := [name for name, bundle in bundles.items() if not len(bundle)]:
        logger.warning("These bundles are missing: %s.", listed(missing))
    return bundles


def measure_regions(
    fit: JointSpatialAngularFit, atlas: PathLike, warp: TemplateWarp | None = None
) -> dict[str, Row]:
    """Average FA, MD, RD and AD in the regions or the bundles of an atlas.

    Parameters
    ----------
    fit : JointSpatialAngularFit
    atlas : str or path-like
        An image of labels in MNI space, named by any .tsv beside it with the columns
        index and name. Or bundles, as `find_bundles` takes them.
    warp : TemplateWarp, optional
        That of `register_to_template`, which is otherwise run.

    Returns
    -------
    dict of str to dict
        For each region: the share that was "imaged", the "volume_ml" that was averaged
        over, "fa", and "md", "rd" and "ad" in mm^2/s. If those are NaN, "reason" says
        why.
    """
    read = read_atlas(atlas)
    warp = _checked_warp(fit, read, warp)
    maps = TensorMaps.of(fit)
    with thread_limit(fit.model.num_threads):
        if read.labels is None:
            bundles = track_bundles(fiber_density(fit), read, warp)
            rows = bundle_rows(maps, read, warp, bundles)
        else:
            rows = region_rows(maps, read, warp)
    empty = dict.fromkeys(["imaged", "volume_ml", *MEASURES], np.nan) | {"reason": None}
    return {name: empty | row for name, row in rows.items()}


def _checked_warp(
    fit: JointSpatialAngularFit, atlas: Atlas, warp: TemplateWarp | None
) -> TemplateWarp:
    """Return the warp of `fit`, and voice any doubt about the atlas."""
    if atlas.doubt:
        warn(atlas.doubt)
    if warp is None:
        return register_to_template(fit)
    if warp.brain.values.shape != fit.shape or (warp.brain.affine != fit.affine).any():
        raise ValueError("The warp is that of another scan. Leave it out.")
    return warp
