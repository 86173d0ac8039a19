"""Three upright planes through the brain, with the sides of the head marked."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.fit import JointSpatialAngularFit

# By the world's axis that a plane is normal to: its left and its right edge.
_SIDES = ("P", "A"), ("L", "R"), ("L", "R")
_PIXELS, _MARGIN = 200, 0.62  # the second is half a picture, over the brain's length
_OFF_MIDLINE = 0.06  # of that length; the midline itself shows little but fluid
_BRIGHTEST_FA = 0.7  # or all but the corpus callosum would be dark
_MOST_LINES, _SLAB = 700, 0.06  # the second also over the brain's length

Row = Callable[[Sequence[Axes]], None]


class Views(NamedTuple):
    """What is shown of a fit, besides itself.

    Attributes
    ----------
    b0, white : ndarray, shape (X, Y, Z)
        The second is a half at the outline of white matter.
    colours : ndarray, shape (X, Y, Z, 3)
        The colour FA, in world axes.
    anatomy : tuple of two ndarrays, or None
        The T1, and the affine from its voxels to the scan's world.
    streamlines : sequence of ndarray, or None
    """

    b0: NDArray
    colours: NDArray
    white: NDArray
    anatomy: tuple[NDArray, NDArray] | None = None
    streamlines: Any = None


def plane_rows(fit: JointSpatialAngularFit, views: Views) -> list[Row]:
    """Return what draws each row of three planes; `fit` has an affine."""
    brain, affine = fit.brain_mask, np.asarray(fit.affine)
    places = np.argwhere(brain) @ affine[:3, :3].T + affine[:3, 3]
    length = np.ptp(places, axis=0).max() + np.linalg.norm(affine[:3, :3], axis=0).max()
    centre = (places.min(axis=0) + places.max(axis=0)) / 2
    # A voxel of the brain, so that every plane meets it even if it is a thin slab.
    wanted = places.mean(axis=0) + np.array([_OFF_MIDLINE * length, 0, 0])
    through = places[np.linalg.norm(places - wanted, axis=1).argmin()]
    ends = -_MARGIN * length, _MARGIN * length
    along = np.linspace(*ends, _PIXELS)

    def cut(image: NDArray, normal: int, own: NDArray = affine) -> NDArray:
        offsets = np.insert(np.stack(np.meshgrid(along, along), axis=-1), normal, 0, 2)
        points = offsets + np.where(np.arange(3) == normal, through, centre)
        voxels = np.tensordot(np.linalg.inv(own[:3, :3]), points - own[:3, 3], (1, 2))
        values = image.astype(np.float32, copy=False)
        return ndimage.map_coordinates(values, voxels, order=1, mode="grid-constant")

    def grey(image: NDArray, normal: int, own: NDArray = affine) -> NDArray:
        plane = cut(image, normal, own).clip(0)
        inside = plane[cut(brain, normal) > 0]
        top = np.percentile(inside, 98) if inside.size else 0
        return np.dstack([plane / (1.15 * top or 1)] * 3) ** 0.8

    def colour(normal: int) -> NDArray:
        channels = np.moveaxis(views.colours, -1, 0)
        return np.dstack([cut(channel, normal) for channel in channels]) / _BRIGHTEST_FA

    def row(title: str, paint: Callable, outline: Any = None, lines: Any = None) -> Row:
        def draw(axes: Sequence[Axes]) -> None:
            for normal, ax in enumerate(axes):
                ax.imshow(paint(normal).clip(0, 1), origin="lower", extent=ends * 2)
                if outline is not None and (level := cut(outline, normal)).max() > 0.5:
                    ax.contour(along, along, level, [0.5], colors="red", linewidths=0.7)
                if lines is not None:
                    _add_lines(ax, lines, normal, centre, through, _SLAB * length)
                for x, side in zip((8, -8), _SIDES[normal], strict=True):
                    ax.text(along[x], 0, side, color="white", ha="center")
                ax.set(xlim=ends, ylim=ends, xticks=[], yticks=[])
            axes[1].set_title(title, fontsize=10)

        return draw

    title = "The b0, and the outline of the brain mask"
    rows = [row(title, lambda n: grey(views.b0, n), brain)]
    title = "Colour FA: red is across, green is forwards, and blue is upwards"
    rows.append(row(title, colour))
    if (t1 := views.anatomy) is not None:
        title = "The registered T1, and the outline of the scan's white matter"
        rows.append(row(title, lambda n: grey(t1[0], n, t1[1]), views.white))
    if (lines := views.streamlines) is not None:
        title = f"Some of the {len(lines)} streamlines, near each plane"
        rows.append(row(title, lambda n: 0.4 * grey(views.b0, n), lines=lines))
    return rows


def _add_lines(
    ax: Axes, lines: Any, normal: int, centre: NDArray, through: NDArray, slab: float
) -> None:
    """Draw the steps that lie within `slab` of the plane, coloured by direction."""
    steps = [
        np.stack([line[:-1], line[1:]], axis=1) for line in lines[: 4 * _MOST_LINES]
    ]
    if steps:
        near = np.concatenate(steps)
        near = near[abs(near[:, 0, normal] - through[normal]) < slab]
        colours = abs(near[:, 1] - near[:, 0])
        colours /= colours.max(axis=1, keepdims=True)
        flat = np.delete(near - centre, normal, axis=2)
        ax.add_collection(LineCollection(flat, colors=colours, linewidths=0.4))
