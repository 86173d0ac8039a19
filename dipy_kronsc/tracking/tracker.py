"""Streamlines by DIPY's probabilistic tracker, within the rules of the tissues.

benchmarks/tracking.py measures what the constants here trade against each other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dipy.data import default_sphere
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import probabilistic_tracking
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.parallel import thread_count
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.sphere import legacy_basis_accepted, sh_basis, sh_order_of

STEP = 0.5  # voxels
MAX_ANGLE = 20.0  # degrees in one step, which follows a U-fibre
_MIN_LOBE = 0.3  # of the voxel's highest; at 0.1, a third more strays from a bundle
_MIN_WHITE = 0.3  # a streamline runs while white matter has this share
_MOSTLY = 0.5  # a voxel with this share of one tissue counts as that tissue
_MIN_CORTEX = 0.1  # of grey matter; a sulcus has more beside it, and a ventricle less
_SEEDS_AT_ONCE = 10_000
_MAX_SEEDS = 100  # for each streamline that is asked for


class Seeds(NamedTuple):
    """Where streamlines start, in voxels.

    Attributes
    ----------
    points : ndarray, shape (n, 3)
    jitter : float
        How far from a point, along each axis, a streamline may start.
    """

    points: NDArray
    jitter: float


def mean_side(voxel_size: NDArray) -> float:
    """Return the side of a cube with the volume of a voxel of that size, (3,)."""
    return float(np.prod(voxel_size)) ** (1 / 3)


@dataclass(frozen=True)
class Tracker:
    """A fibre density on a grid. Places are in voxels, and lengths in mm.

    Attributes
    ----------
    shm_coeff : ndarray of float64, shape (X, Y, Z, n_coeff)
    fractions : ndarray, shape (X, Y, Z, 3)
        Fluid, grey matter and white matter; zero outside the brain.
    voxel_size : ndarray, shape (3,)
    min_length, max_length : float
    """

    shm_coeff: NDArray
    fractions: NDArray
    voxel_size: NDArray
    min_length: float
    max_length: float

    def streamlines(
        self, count: int, seeds: Seeds, random_seed: int, verbose: bool
    ) -> Iterator[list[NDArray]]:
        """Yield batches of streamlines, (n_points, 3) each, until there are `count`."""
        total = self.fractions.sum(axis=-1)
        shares = np.moveaxis(self.fractions, -1, 0) / np.maximum(total, 1e-9)
        fluid, _, white = shares
        stop = ThresholdStoppingCriterion(
            np.ascontiguousarray(white, float), _MIN_WHITE
        )
        is_barred = (total == 0) | (fluid > _MOSTLY)

        rng = np.random.default_rng(random_seed)
        found = 0
        tried = 0
        with ProgressBar("Tracking", count, verbose) as bar:
            while found < count and tried < _MAX_SEEDS * count:
                # As many as the yield so far calls for, and some to spare.
                n_starts = (count - found) * (tried + 2) // (found + 1) + 100
                starts = rng.choice(seeds.points, min(n_starts, _SEEDS_AT_ONCE))
                starts = starts + rng.uniform(-seeds.jitter, seeds.jitter, starts.shape)
                lines = self._follow(starts, stop, rng)
                lines = self._plausible(lines, shares, is_barred)[: count - found]
                found += len(lines)
                tried += len(starts)
                bar.update(len(lines))
                yield lines
        if found < count:
            warn(
                f"Only {found} of {count} streamlines were found, from {tried} seeds. "
                "Check that the seeds lie in white matter, and the limits of length."
            )

    def _follow(
        self,
        starts: NDArray,
        stop: ThresholdStoppingCriterion,
        rng: np.random.Generator,
    ) -> list[NDArray]:
        """Track from each of `starts`, (n, 3), in a direction drawn from its ODF."""
        basis = sh_basis(default_sphere.vertices, sh_order_of(self.shm_coeff.shape[-1]))
        odfs = self.shm_coeff[self._voxels(starts)] @ basis.T
        odfs[odfs <= _MIN_LOBE * odfs.max(axis=1, keepdims=True)] = 0
        cumulative = odfs.cumsum(axis=1)
        levels = rng.random((len(starts), 1)) * cumulative[:, -1:]
        drawn = (cumulative < levels).sum(axis=1)
        with legacy_basis_accepted():
            lines = probabilistic_tracking(
                starts,
                stop,
                np.eye(4),
                seed_directions=default_sphere.vertices[drawn],
                sh=self.shm_coeff,
                min_len=0,
                max_len=int(self.max_length + 4 * self._step) + 1,
                step_size=self._step,
                voxel_size=self.voxel_size,
                max_angle=MAX_ANGLE,
                pmf_threshold=_MIN_LOBE,
                nbr_threads=thread_count(),
                random_seed=int(rng.integers(1, 2**30)),
            )
            return [line for line in lines if len(line) > 2]

    def _plausible(
        self, lines: list[NDArray], shares: NDArray, is_barred: NDArray[np.bool_]
    ) -> list[NDArray]:
        """Keep the lines that stay in tissue, and end in grey matter or at the rim.

        Parameters
        ----------
        lines : list of ndarray, shape (n_points, 3)
        shares : ndarray, shape (3, X, Y, Z)
            Each tissue over the sum of the three.
        is_barred : ndarray of bool, shape (X, Y, Z)
            Where no point may lie.
        """
        if not lines:
            return []
        points = np.concatenate(lines)
        sizes = [len(line) for line in lines]
        lasts = np.cumsum(sizes) - 1
        firsts = lasts + 1 - sizes
        is_point_barred = is_barred[self._voxels(points)]

        is_rejected = np.zeros(len(lines), bool)
        for ends, inward in ((firsts, 1), (lasts, -1)):
            one_step_on = 2 * points[ends] - points[ends + inward]
            fluid, grey, white = (
                ndimage.map_coordinates(share, one_step_on.T, order=1)
                for share in shares
            )
            is_rejected |= white > _MOSTLY
            is_rejected |= (fluid > _MOSTLY) & (grey < _MIN_CORTEX)  # a ventricle
            ends[is_point_barred[ends]] += inward  # the last step may be one too many

        n_barred_before = np.r_[0, is_point_barred.cumsum()]
        is_rejected |= n_barred_before[lasts + 1] > n_barred_before[firsts]
        n_steps = lasts - firsts
        is_rejected |= n_steps < max(self.min_length / self._step, 1)
        is_rejected |= n_steps > self.max_length / self._step
        return [points[firsts[i] : lasts[i] + 1] for i in np.flatnonzero(~is_rejected)]

    @property
    def _step(self) -> float:
        """The length of a step, in mm."""
        return STEP * mean_side(self.voxel_size)

    def _voxels(self, points: NDArray) -> tuple[NDArray, ...]:
        """Return the index of the nearest voxel to each of `points`, (n, 3)."""
        last = np.subtract(self.fractions.shape[:3], 1)
        return tuple(np.rint(points).astype(int).clip(0, last).T)
