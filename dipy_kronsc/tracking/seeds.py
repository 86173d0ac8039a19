"""Where streamlines start."""

from typing import NamedTuple, Self

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import boolean_mask
from dipy_kronsc.tracking.table import world_ordered


class Seeds(NamedTuple):
    """Points in world coordinates, in mm.

    Attributes
    ----------
    points : ndarray, shape (n, 3)
    directions : ndarray, shape (n, 3) or (3,)
        A streamline starts along the density's highest direction within 30 degrees of
        its seed's. Where that is zero, it draws one from the density.
    cell : ndarray, shape (3, 3)
        The edges of the box around each point, in which `draw` scatters the starts.
    """

    points: NDArray
    directions: NDArray = np.zeros(3)
    cell: NDArray = np.zeros((3, 3))

    def draw(self, count: int, rng: np.random.Generator) -> Self:
        """Return `count` starts, drawn with replacement."""
        chosen = rng.integers(len(self.points), size=count)
        jitter = rng.uniform(-0.5, 0.5, (count, 3)) @ self.cell.T
        directions = np.broadcast_to(self.directions, self.points.shape)
        return type(self)(self.points[chosen] + jitter, directions[chosen])


def checked_seeds(
    seeds: ArrayLike,
    directions: ArrayLike | None,
    shape: tuple[int, ...],
    affine: NDArray,
) -> Seeds:
    """Return the seeds of a mask of `shape`, or of points in world coordinates."""
    along = np.zeros(3) if directions is None else np.asarray(directions, float)
    if along.shape not in ((3,), np.shape(seeds)[:2]) or not np.isfinite(along).all():
        raise ValueError(
            f"directions has shape {along.shape}. Give one finite vector in world "
            "coordinates, or one for each point of seeds."
        )
    if np.shape(seeds) == shape:
        mask, affine = world_ordered(boolean_mask(seeds), affine)
        return Seeds(apply_affine(affine, np.argwhere(mask)), along, affine[:3, :3])
    points = np.array(seeds, float, ndmin=2)
    if points.shape[1:] != (3,) or points.size == 0 or not np.isfinite(points).all():
        raise ValueError(
            f"seeds has shape {np.shape(seeds)}. Give a mask of shape {shape}, or "
            "finite points in world coordinates, (n, 3)."
        )
    return Seeds(points, along)
