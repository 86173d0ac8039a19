"""From a fit and the user's seeds to a tractogram in world coordinates."""

from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from nibabel.orientations import aff2axcodes
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import boolean_mask, check_count, check_positive
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import thread_count, thread_limit
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.tracking.tracker import LONGEST, LONGEST_MM, SHORTEST, Tracker

_BYTES_PER_STREAMLINE = 1000  # 80 points of float32


def length_limits(
    voxel_size: NDArray, least: float | None = None, most: float | None = None
) -> tuple[float, float]:
    """Return the given limits in mm, or else those that suit such voxels."""
    side = float(np.prod(voxel_size)) ** (1 / 3)
    if most is None:
        most = min(LONGEST * side, LONGEST_MM)
    least = min(SHORTEST * side, most / 2) if least is None else least
    if not 0 <= least < check_positive("max_length", most):
        raise ValueError(
            f"min_length must be from 0 to max_length, {most:g} mm, not {least:g}."
        )
    return least, most


def check_tracking(count: int) -> None:
    """Raise unless so many streamlines can be held."""
    check_count("The number of streamlines", count, high=10**9)
    require_memory(
        float(count) * _BYTES_PER_STREAMLINE, f"{count} streamlines", "Ask for fewer."
    )


def seed_points(
    seeds: ArrayLike, shape: tuple, affine: NDArray
) -> tuple[NDArray, float]:
    """Return them in voxels, (n, 3), and how far from each a streamline may start."""
    if np.shape(seeds) == shape:
        return np.argwhere(boolean_mask(seeds)), 0.5
    points = np.array(seeds, float, ndmin=2)
    if points.shape[1:] != (3,) or not points.size or not np.isfinite(points).all():
        raise ValueError(
            f"seeds has shape {np.shape(seeds)}. Give a mask of shape {shape}, or "
            "finite points in world coordinates, (n, 3)."
        )
    return apply_affine(np.linalg.inv(affine), points), 0.0


def track(
    density: Any,
    count: int,
    seeds: tuple[NDArray, float],
    lengths: tuple[float, float],
    random_seed: int,
) -> Any:
    """Return the `StatefulTractogram` of a whole fit with the multi-tissue ODF."""
    # Only now, since it is slow to import.
    from dipy.io.stateful_tractogram import Space, StatefulTractogram

    model, affine, (points, spread) = density.model, density.affine, seeds
    brain, sides = density.brain_mask, voxel_size_of(affine)
    box = ndimage.find_objects(ndimage.maximum_filter(brain, 3).astype(np.uint8))[0]
    part, corner = density[box], [side.start for side in box]
    voxels = np.rint(points - corner).astype(int)
    points = points[((voxels >= 0) & (voxels < part.shape)).all(axis=1)] - corner
    if not len(points):
        raise ValueError(
            "No seed lies in the brain. Points are in world coordinates, in mm."
        )
    grid = affine, np.array(density.shape), sides, "".join(aff2axcodes(affine))
    # It is filled in place, as it would copy streamlines that it is given.
    tractogram = StatefulTractogram([], grid, Space.RASMM)
    turn, origin = part.affine[:3, :3].T, part.affine[:3, 3]
    with thread_limit(model.num_threads):
        arrays = part.shm_coeff, part.volume_fractions
        tracker = Tracker(*arrays, sides, lengths, thread_count())
        for batch in tracker.streamlines(
            count, points, spread, random_seed, model.verbose
        ):
            placed = (line @ turn + origin for line in batch)
            tractogram.streamlines.extend([line.astype(np.float32) for line in placed])
    return tractogram
