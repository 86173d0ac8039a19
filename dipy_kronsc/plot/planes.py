"""Upright planes through the brain, painted as arrays of RGB from 0 to 1.

However a scan is stored, the head's left or back is on a picture's left, and its top or
front is in the last row.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import finite
from dipy_kronsc.core.axes import in_world_order, voxel_size_of, world_order

WIDTH = 960  # pixels of a row of planes
# By the world's axis that a plane is normal to: its name, and its left and right edge.
_TITLES = "Sagittal", "Coronal", "Axial"
_SIDES = "PA", "LR", "LR"
_OUTLINE = 1.0, 0.25, 0.2
_MOST_STREAMLINES = 2000  # more would hide each other
_DOTS = 3  # on each step of a streamline, which is about as many pixels long
# Lengths, over that of the brain.
_HALF_WIDTH = 0.58  # of a picture
_OFF_MIDLINE = 0.06  # the midline itself shows little but fluid


class Plane:
    """A square cut along the voxels, as nearly normal to a world's axis as they allow.

    Parameters
    ----------
    brain : ndarray of bool, shape (X, Y, Z)
    affine : ndarray, shape (4, 4)
    normal : int
        The world's axis.
    voxel : array_like, shape (3,)
        One that the plane goes through.
    per_row : int, optional
        How many such pictures fill a row.

    Attributes
    ----------
    title : str
    sides : str
        The letters of the head's sides at the picture's left and right.
    voxels : tuple of three ndarrays, shape (U, V)
        The index of the plane in an image of the scan. U runs right, and V up.
    axes : ndarray, shape (3, 3)
        The directions right, up and across the plane, as rows in voxel axes.
    """

    def __init__(
        self,
        brain: NDArray[np.bool_],
        affine: NDArray,
        normal: int,
        voxel: NDArray,
        per_row: int = 3,
    ) -> None:
        self.title = _TITLES[normal]
        self.sides = _SIDES[normal]
        order = [*np.delete(range(3), normal), normal]
        upright = in_world_order(brain, affine).transpose(order)
        self.axes = world_order(affine).matrix[order]
        first = np.subtract(brain.shape, 1) * (self.axes.sum(axis=0) < 0)
        to_stored = np.eye(4)  # from the plane's own voxels
        to_stored[:3] = np.c_[self.axes.T, np.where(self.axes[2], voxel, first)]
        cells = np.indices((*upright.shape[:2], 1))[..., 0]
        places = _moved(to_stored, cells.T).T
        self.voxels = tuple(places.round().astype(int))
        self._brain = brain[self.voxels]

        # All planes of a brain have one scale, and its middle in theirs.
        (box,) = ndimage.find_objects(upright.view(np.uint8))
        ends = np.array([(part.start, part.stop) for part in box])
        sides = voxel_size_of(affine @ to_stored)
        length = np.max(np.ptp(ends, axis=1) * sides)
        self._pixels = WIDTH // per_row
        self._length = length
        steps = 2 * _HALF_WIDTH * length / self._pixels / sides
        corner = ends.mean(axis=1) - 0.5 - steps * (self._pixels - 1) / 2
        to_cells = np.diag([*steps[:2], 1 / sides[2], 1])
        to_cells[:2, 3] = corner[:2]
        # From the pixels, and the mm off the plane, to the world.
        self._to_world = affine @ to_stored @ to_cells
        self._weights = []  # of linear interpolation, from the voxels to the pixels
        for axis in range(2):
            ticks = corner[axis] + steps[axis] * np.arange(self._pixels)
            distances = abs(ticks[:, None] - np.arange(upright.shape[axis]))
            self._weights.append((1 - distances).clip(0).astype(np.float32))

    def enlarged(self, values: NDArray) -> NDArray:
        """Return `values` at the plane's voxels, (U, V[, 3]), as (P, P[, 3]) pixels."""
        across, up = self._weights
        channels = np.atleast_3d(finite(values)).T.astype(np.float32)
        return np.moveaxis(up @ channels @ across.T, 0, -1).squeeze()

    def grey(self, image: NDArray, affine: NDArray | None = None) -> NDArray:
        """Return the cut of an image, in which the brain is just below white.

        The image lies on the scan's voxels, or else has an `affine` of its own.
        """
        if affine is None:
            pixels = self.enlarged(image[self.voxels])
        else:
            matrix = np.linalg.solve(affine, self._to_world)
            shape = self._pixels, self._pixels, 1
            cut = ndimage.affine_transform(image, matrix, 0, shape, np.float32, 1)
            pixels = cut[..., 0].T
        return self.in_grey(pixels, pixels)

    def in_grey(self, pixels: NDArray, like: NDArray) -> NDArray:
        """Return `pixels`, (P, P), as RGB, on the scale that suits those of `like`."""
        inside = like[self.enlarged(self._brain) > 0.5]
        white = 1.15 * np.percentile(inside[::7], 98) if inside.size else like.max()
        return np.dstack([(pixels / (white or 1)).clip(0) ** 0.8] * 3)

    def outlined(self, picture: NDArray, region: NDArray[np.bool_]) -> NDArray:
        """Return `picture` with the outline of a `region` of the scan, (X, Y, Z)."""
        inside = self.enlarged(region[self.voxels]) > 0.5
        picture = picture.copy()
        picture[inside & ~ndimage.binary_erosion(inside)] = _OUTLINE
        return picture

    def with_streamlines(
        self, picture: NDArray, streamlines: Sequence[NDArray], slab: float = 0.06
    ) -> NDArray:
        """Return `picture` with some `streamlines`, coloured by their direction.

        They are in world coordinates, and are drawn as far as they lie within `slab`
        lengths of the brain from the plane.
        """
        picture = picture.copy()
        some = streamlines[:: 1 + len(streamlines) // _MOST_STREAMLINES]
        starts = np.concatenate([np.empty((0, 3)), *(line[:-1] for line in some)])
        steps = np.concatenate([np.empty((0, 3)), *(line[1:] for line in some)])
        steps -= starts
        to_pixels = np.linalg.inv(self._to_world)
        depths = _moved(to_pixels, starts)[:, 2]
        near = np.flatnonzero(abs(depths) < slab * self._length)
        near = near[depths[near].argsort()]
        colours = abs(steps[near])
        colours /= colours.max(axis=1, keepdims=True).clip(1e-9)
        shares = np.arange(_DOTS)[:, None] / _DOTS
        dots = _moved(to_pixels, starts[near, None] + shares * steps[near, None])
        across, up, _ = dots.round().astype(int).clip(0, self._pixels - 1).T
        picture[up.T, across.T] = colours[:, None]
        return picture


def _moved(matrix: NDArray, points: NDArray) -> NDArray:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def three_planes(brain: NDArray[np.bool_], affine: NDArray) -> list[Plane]:
    """Return a sagittal, a coronal and an axial plane near the middle of the brain."""
    voxels = np.argwhere(brain)
    places = _moved(affine, voxels)
    wanted = places.mean(axis=0)
    wanted[0] += _OFF_MIDLINE * np.ptp(places, axis=0).max()
    # Through a voxel of the brain, so that they meet even a thin slab.
    nearest = voxels[np.linalg.norm(places - wanted, axis=1).argmin()]
    return [Plane(brain, affine, normal, nearest) for normal in range(3)]
