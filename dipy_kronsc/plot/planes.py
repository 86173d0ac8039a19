"""Three upright planes through the brain, with the sides of the head marked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.fit import JointSpatialAngularFit
from dipy_kronsc.plot.glyphs import split_row

BRIGHTEST_FA = 0.7  # or all but the corpus callosum would be dark
# By the world's axis that a plane is normal to: its left and its right edge.
_SIDES = ("P", "A"), ("L", "R"), ("L", "R")
_PIXELS = 200  # along each side of a plane
_MOST_STREAMLINES = 2800  # more would hide each other
# Lengths, over that of the brain.
_HALF_WIDTH = 0.62  # of a picture
_OFF_MIDLINE = 0.06  # the midline itself shows little but fluid
_SLAB = 0.06  # streamlines this near to a plane are drawn on it


class Views(NamedTuple):
    """The images that are shown in three planes.

    Attributes
    ----------
    b0 : ndarray, shape (X, Y, Z)
    colours : ndarray, shape (X, Y, Z, 3)
        The colour FA, in world axes.
    white : ndarray, shape (X, Y, Z)
        A map that is 0.5 at the outline of white matter.
    anatomy : tuple of two ndarrays, or None
        The T1, and the affine from its voxels to the scan's world.
    streamlines : sequence of ndarray, or None
        In world coordinates.
    """

    b0: NDArray
    colours: NDArray
    white: NDArray
    anatomy: tuple[NDArray, NDArray] | None = None
    streamlines: Sequence[NDArray] | None = None


class _Plane:
    """A square cut through the brain, normal to the world's axis `normal`.

    Parameters
    ----------
    brain : ndarray of bool, shape (X, Y, Z)
    affine : ndarray, shape (4, 4)
    normal : int
    """

    def __init__(self, brain: NDArray[np.bool_], affine: NDArray, normal: int) -> None:
        places = np.argwhere(brain) @ affine[:3, :3].T + affine[:3, 3]
        length = np.ptp(places, axis=0).max() + voxel_size_of(affine).max()
        # Through a voxel of the brain, so that the plane meets even a thin slab.
        wanted = places.mean(axis=0) + np.array([_OFF_MIDLINE * length, 0, 0])
        nearest = places[np.linalg.norm(places - wanted, axis=1).argmin()]
        self._centre = (places.min(axis=0) + places.max(axis=0)) / 2
        self._centre[normal] = nearest[normal]
        self._normal = normal
        self._affine = affine
        self._slab = _SLAB * length
        self._ticks = np.linspace(-1, 1, _PIXELS) * _HALF_WIDTH * length
        self._in_brain = self.cut(brain, affine) > 0

    def cut(self, image: NDArray, affine: NDArray) -> NDArray:
        """Interpolate a 3D image, which has that `affine`, at the plane's pixels."""
        in_plane = np.stack(np.meshgrid(self._ticks, self._ticks), axis=-1)
        points = self._centre + np.insert(in_plane, self._normal, 0, axis=2)
        to_voxels = np.linalg.inv(affine[:3, :3])
        voxels = np.tensordot(to_voxels, points - affine[:3, 3], (1, 2))
        values = image.astype(np.float32, copy=False)
        return ndimage.map_coordinates(values, voxels, order=1, mode="grid-constant")

    def grey(self, image: NDArray, affine: NDArray) -> NDArray:
        """Return the cut of an image as RGB, in which the brain is just below white."""
        pixels = self.cut(image, affine).clip(0)
        inside = pixels[self._in_brain]
        white = 1.15 * np.percentile(inside, 98) if inside.size else 0
        return np.dstack([pixels / (white or 1)] * 3) ** 0.8

    def show(self, ax: Axes, picture: NDArray) -> None:
        """Show an RGB `picture` of the plane, and name the sides of the head."""
        ends = self._ticks[0], self._ticks[-1]
        ax.imshow(picture.clip(0, 1), origin="lower", extent=ends + ends)
        for pixel, side in zip((8, -8), _SIDES[self._normal], strict=True):
            ax.text(self._ticks[pixel], 0, side, color="white", ha="center")
        ax.set(xlim=ends, ylim=ends, xticks=[], yticks=[])

    def add_outline(self, ax: Axes, image: NDArray) -> None:
        """Draw where an image on the scan's voxels is 0.5."""
        level = self.cut(image, self._affine)
        if level.max() > 0.5:
            ticks = self._ticks
            ax.contour(ticks, ticks, level, [0.5], colors="red", linewidths=0.7)

    def add_streamlines(self, ax: Axes, streamlines: Sequence[NDArray]) -> None:
        """Draw the steps that lie near the plane, coloured by their direction."""
        if len(streamlines) == 0:
            return
        steps = np.concatenate(
            [
                np.stack([line[:-1], line[1:]], axis=1)
                for line in streamlines[:_MOST_STREAMLINES]
            ]
        )
        steps = steps - self._centre
        near = steps[abs(steps[:, 0, self._normal]) < self._slab]
        colours = abs(near[:, 1] - near[:, 0])
        colours /= colours.max(axis=1, keepdims=True)
        segments = np.delete(near, self._normal, axis=2)
        ax.add_collection(LineCollection(segments, colors=colours, linewidths=0.4))


def plane_titles(views: Views) -> dict[str, str]:
    """Return the title of each row of planes that `views` has, by the row's name."""
    titles = {
        "b0": "The b0, and the outline of the brain mask",
        "colours": "Colour FA: red is across, green is forwards, and blue is upwards",
    }
    if views.anatomy is not None:
        titles["anatomy"] = (
            "The registered T1, and the outline of the scan's white matter"
        )
    if views.streamlines is not None:
        count = len(views.streamlines)
        titles["streamlines"] = f"Some of the {count} streamlines, near each plane"
    return titles


def show_planes(
    rows: Mapping[str, Axes], fit: JointSpatialAngularFit, views: Views
) -> None:
    """Fill the `rows` that `plane_titles` names with three planes each.

    The `fit` gives the brain mask and the affine.
    """
    affine = np.asarray(fit.affine)
    axes = {}
    for name, title in plane_titles(views).items():
        axes[name] = split_row(rows[name], 3)
        axes[name][1].set_title(title, fontsize=10)
    for normal in range(3):
        plane = _Plane(fit.brain_mask, affine, normal)
        b0 = plane.grey(views.b0, affine)
        plane.show(axes["b0"][normal], b0)
        plane.add_outline(axes["b0"][normal], fit.brain_mask)
        channels = [plane.cut(views.colours[..., axis], affine) for axis in range(3)]
        plane.show(axes["colours"][normal], np.dstack(channels) / BRIGHTEST_FA)
        if views.anatomy is not None:
            plane.show(axes["anatomy"][normal], plane.grey(*views.anatomy))
            plane.add_outline(axes["anatomy"][normal], views.white)
        if views.streamlines is not None:
            plane.show(axes["streamlines"][normal], 0.4 * b0)
            plane.add_streamlines(axes["streamlines"][normal], views.streamlines)
