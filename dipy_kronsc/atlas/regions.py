"""The means of a scan's maps in the regions of an image of labels, and in bundles."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from dipy_kronsc.atlas.catalogue import Atlas
from dipy_kronsc.atlas.maps import Row, TensorMaps
from dipy_kronsc.atlas.profiles import visited_voxels
from dipy_kronsc.atlas.template import Volume
from dipy_kronsc.atlas.warp import TemplateWarp
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.io.atlases import read_labels
from dipy_kronsc.preprocessing.motion.transforms import apply

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

# A larger voxel is split, and counts by the share of it that lies in a region.
_LARGEST_PART = 2.0  # mm
_LEAST_IMAGED = 0.9  # a smaller part of a region may differ from the whole


def region_rows(maps: TensorMaps, atlas: Atlas, warp: TemplateWarp) -> dict[str, Row]:
    """Return how much of each region was imaged, and its means or why it has none."""
    assert atlas.labels is not None
    image = Volume(*read_labels(atlas.path))
    voxels = np.argwhere(maps.brain.values).T
    splits = np.ceil(voxel_size_of(maps.brain.affine) / _LARGEST_PART - 0.01)
    offsets = itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in splits))
    parts = (apply(maps.brain.affine, voxels + np.c_[list(o)]) for o in offsets)
    labels = np.array([image.nearest(warp.backward.moved(part)) for part in parts])

    rows: dict[str, Row] = {}
    for name, label in atlas.labels.items():
        imaged = warp.imaged(atlas.points[name]).mean()
        members = voxels[:, np.nonzero(labels == label)[1]]
        rows[name] = {"imaged": float(imaged)}
        if imaged < _LEAST_IMAGED:
            rows[name]["reason"] = "Too little of the region was imaged."
        elif not members.size:
            rows[name]["reason"] = "No voxel of the brain lies in the region."
        else:
            rows[name] |= maps.means(members, members.shape[1] / len(labels))
    return rows


def bundle_rows(
    maps: TensorMaps,
    atlas: Atlas,
    warp: TemplateWarp,
    bundles: Mapping[str, "StatefulTractogram"],
) -> dict[str, Row]:
    """Return how much of each bundle was imaged, and its means or why it has none.

    A voxel counts by how many of the streamlines' points lie in it.
    """
    rows: dict[str, Row] = {}
    for name, bundle in bundles.items():
        rows[name] = {"imaged": float(warp.imaged(atlas.points[name]).mean())}
        if len(bundle):
            voxels = visited_voxels(bundle)
            flat = np.ravel_multi_index(tuple(voxels), maps.brain.values.shape)
            rows[name] |= maps.means(voxels, len(np.unique(flat)))
        else:
            rows[name]["reason"] = "The bundle was not found."
    return rows
