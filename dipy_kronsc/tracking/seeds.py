"""Where streamlines start."""

from typing import NamedTuple, Self

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import boolean_mask
from dipy_kronsc.tracking.table import world_ordered

_ANY = np.zeros(3)  # the direction of a seed that has none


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
    directions: NDArray = _ANY
    cell: NDArray = np.zeros((3, 3))

    def draw(self, count: int, rng: np.random.Generator) -> Self:
        """Return `count` starts, drawn with replacement."""
        chosen = rng.integers(len(self.points), size=count)
        jitter = rng.uniform(-0.5, 0.5, (count, 3)) @ self.cell.T
        directions = np.broadcast_to(self.directions, self.points.shape)
        return type(self)(self.points[chosen] + jitter, directions[chosen])


def mask_seeds(mask: ArrayLike, affine: NDArray, directions: NDArray = _ANY) -> Seeds:
    """Return seeds that fill the voxels of `mask`, with one direction, (3,)."""
    inside, affine = world_ordered(boolean_mask(mask), affine)
    return Seeds(apply_affine(affine, np.argwhere(inside)), directions, affine[:3, :3])


def checked_seeds(
    shape: tuple[int, ...],
    affine: NDArray,
    seeds: ArrayLike | None,
    directions: ArrayLike | None,
) -> Seeds | None:
    """Return any seeds on a grid, from the arguments of the fit's `track`."""
    if seeds is None:
        if directions is not None:
            raise ValueError("directions are those of seeds. Give seeds too.")
        return None
    along = _ANY if directions is None else np.asarray(directions, float)
    is_one_each = along.ndim == 2 and along.shape == np.shape(seeds)
    if not (along.shape == (3,) or is_one_each) or not np.isfinite(along).all():
        raise ValueError(
            f"directions has shape {along.shape}. Give one finite vector in world "
            "coordinates, or one for each point of seeds."
        )
    if np.shape(seeds) == shape:
        return mask_seeds(seeds, affine, along)
    points = np.array(seeds, float, ndmin=2)
    if points.shape[1:] != (3,) or points.size == 0 or not np.isfinite(points).all():
        raise ValueError(
            f"seeds has shape {np.shape(seeds)}. Give a mask of shape {shape}, or "
            "finite points in world coordinates, (n, 3)."
        )
    return Seeds(points, along)
