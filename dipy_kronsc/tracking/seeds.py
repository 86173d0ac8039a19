"""From a fit and the user's seeds to a tractogram in world coordinates."""

from typing import TYPE_CHECKING, Protocol, Self

import numpy as np
from dipy.reconst.odf import OdfModel
from nibabel.affines import apply_affine, to_matvec
from nibabel.orientations import aff2axcodes
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import boolean_mask, check_count, check_positive
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.tracking.tracker import Seeds, Tracker, mean_side

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

_MIN_LENGTH_VOXELS = 5.0  # as in tckgen
_MAX_LENGTH_VOXELS = 200.0  # it suits a mouse
_MAX_LENGTH_MM = 250.0  # no bundle of a person's brain is longer
_BYTES_PER_STREAMLINE = 1000  # 80 points of float32


class FiberDensity(Protocol):
    """What tracking uses of a `JointSpatialAngularFit` with the multi-tissue ODF."""

    @property
    def model(self) -> OdfModel: ...
    @property
    def affine(self) -> NDArray | None: ...
    @property
    def brain_mask(self) -> NDArray[np.bool_]: ...
    @property
    def shm_coeff(self) -> NDArray: ...
    @property
    def volume_fractions(self) -> NDArray: ...
    def __getitem__(self, index: tuple[slice, ...]) -> Self: ...


def length_limits(
    voxel_size: NDArray,
    min_length: float | None = None,
    max_length: float | None = None,
) -> tuple[float, float]:
    """Return the given limits in mm, or else those that suit such voxels."""
    side = mean_side(voxel_size)
    if max_length is None:
        max_length = min(_MAX_LENGTH_VOXELS * side, _MAX_LENGTH_MM)
    if min_length is None:
        min_length = min(_MIN_LENGTH_VOXELS * side, max_length / 2)
    if not 0 <= min_length < check_positive("max_length", max_length):
        raise ValueError(
            f"min_length must be from 0 to max_length, {max_length:g} mm, not "
            f"{min_length:g}."
        )
    return min_length, max_length


def check_tracking(count: int) -> None:
    """Raise unless so many streamlines can be held."""
    check_count("The number of streamlines", count, high=10**9)
    require_memory(
        float(count) * _BYTES_PER_STREAMLINE, f"{count} streamlines", "Ask for fewer."
    )


def seed_points(seeds: ArrayLike, shape: tuple[int, ...], affine: NDArray) -> Seeds:
    """Return the seeds of a mask of `shape`, or of points in world coordinates."""
    if np.shape(seeds) == shape:
        return Seeds(np.argwhere(boolean_mask(seeds)), jitter=0.5)
    points = np.array(seeds, float, ndmin=2)
    if points.shape[1:] != (3,) or points.size == 0 or not np.isfinite(points).all():
        raise ValueError(
            f"seeds has shape {np.shape(seeds)}. Give a mask of shape {shape}, or "
            "finite points in world coordinates, (n, 3)."
        )
    return Seeds(apply_affine(np.linalg.inv(affine), points), jitter=0.0)


def track(
    density: FiberDensity,
    count: int,
    seeds: Seeds,
    lengths: tuple[float, float],
    random_seed: int,
) -> "StatefulTractogram":
    """Return `count` streamlines through a whole fit, in world coordinates.

    Their `lengths` are between those two, in mm.
    """
    # Only now, since it is slow to import.
    from dipy.io.stateful_tractogram import Space, StatefulTractogram

    # The tracker gets only the box around the brain, with a margin of one voxel.
    brain = density.brain_mask
    box = ndimage.find_objects(ndimage.maximum_filter(brain, 3).astype(np.uint8))[0]
    part = density[box]
    points = seeds.points - [side.start for side in box]
    voxels = np.rint(points)
    is_in_box = ((voxels >= 0) & (voxels < brain[box].shape)).all(axis=1)
    if not is_in_box.any():
        raise ValueError(
            "No seed lies in the brain. Points are in world coordinates, in mm."
        )
    seeds = Seeds(points[is_in_box], seeds.jitter)

    affine = np.asarray(density.affine)
    sides = voxel_size_of(affine)
    grid = (affine, np.array(brain.shape), sides, "".join(aff2axcodes(affine)))
    # It is filled in place, as it would copy streamlines that it is given.
    tractogram = StatefulTractogram([], grid, Space.RASMM)
    matrix, origin = to_matvec(part.affine)
    with thread_limit(density.model.num_threads):
        tracker = Tracker(part.shm_coeff, part.volume_fractions, sides, *lengths)
        verbose = density.model.verbose
        for batch in tracker.streamlines(count, seeds, random_seed, verbose):
            lines = [(line @ matrix.T + origin).astype(np.float32) for line in batch]
            tractogram.streamlines.extend(lines)
    return tractogram
