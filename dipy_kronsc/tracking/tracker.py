"""Streamlines by DIPY's probabilistic tracker, within the rules of the tissues.

benchmarks/tracking.py measures what the constants here trade against each other.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dipy.data import default_sphere
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import probabilistic_tracking
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.sphere import legacy_basis_accepted, sh_basis, sh_order_of

# In voxels. A step of half a voxel that turns by this angle follows a U-fibre.
STEP, MAX_ANGLE = 0.5, 20.0
SHORTEST, LONGEST = 5.0, 200.0  # the first is tckgen's, and the second suits a mouse
LONGEST_MM = 250.0  # no bundle of a person's brain is longer
_LEAST_LOBE = 0.3  # of the voxel's highest; at 0.1, a third more strays from a bundle
# A streamline runs while white matter has this share. It has ended too soon if it still
# has the second, and in the wrong place if fluid has that.
_RUNS, _MOSTLY = 0.3, 0.5
_CORTEX = 0.1  # of grey matter; a sulcus has more beside it, and a ventricle less
_SEEDS_AT_ONCE = 10_000
_MOST_SEEDS = 100  # for each streamline that is asked for


@dataclass(frozen=True)
class Tracker:
    """A fibre density on a grid. Places are in voxels, and lengths in mm.

    Attributes
    ----------
    shm_coeff : ndarray of float64, shape (X, Y, Z, n_coeff)
    fractions : ndarray, shape (X, Y, Z, 3)
        Zero outside the brain.
    voxel_size : ndarray, shape (3,)
    lengths : tuple of two floats
        The least and the most.
    """

    shm_coeff: NDArray
    fractions: NDArray
    voxel_size: NDArray
    lengths: tuple[float, float]
    num_threads: int

    def streamlines(
        self, count: int, seeds: NDArray, spread: float, seed: int, verbose: bool
    ) -> Iterator[list[NDArray]]:
        """Yield `count` in batches, from within `spread` of the `seeds`, (n, 3)."""
        rng, found, tried = np.random.default_rng(seed), 0, 0
        total = self.fractions.sum(axis=-1, keepdims=True)
        shares = self.fractions / np.maximum(total, 1e-9)
        stop = ThresholdStoppingCriterion(shares[..., 2].astype(float), _RUNS)
        is_barred = (total[..., 0] == 0) | (shares[..., 0] > _MOSTLY)
        with ProgressBar("Tracking", count, verbose) as bar:
            while found < count and tried < _MOST_SEEDS * count:
                size = (count - found) * (tried + 2) // (found + 1) + 100
                starts = rng.choice(seeds, min(size, _SEEDS_AT_ONCE))
                starts = starts + rng.uniform(-spread, spread, starts.shape)
                lines = self._follow(starts, stop, rng)
                lines = self._allowed(lines, shares, is_barred)[: count - found]
                found, tried = found + len(lines), tried + len(starts)
                bar.update(len(lines))
                yield lines
        if found < count:
            warn(
                f"Only {found} of {count} streamlines were found, from {tried} seeds. "
                "Check that the seeds lie in white matter, and the limits of length."
            )

    def _follow(
        self, starts: NDArray, stop: object, rng: np.random.Generator
    ) -> list[NDArray]:
        """Start each in a direction that is drawn from the density there."""
        basis = sh_basis(default_sphere.vertices, sh_order_of(self.shm_coeff.shape[-1]))
        odfs = self.shm_coeff[self._voxels(starts)] @ basis.T
        odfs *= odfs > _LEAST_LOBE * odfs.max(axis=1, keepdims=True)
        sums = odfs.cumsum(axis=1)
        drawn = (sums < rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
        with legacy_basis_accepted():
            lines = probabilistic_tracking(
                starts,
                stop,
                np.eye(4),
                seed_directions=default_sphere.vertices[drawn],
                sh=self.shm_coeff,
                min_len=0,
                max_len=int(self.lengths[1] + 4 * self._step) + 1,
                step_size=self._step,
                voxel_size=self.voxel_size,
                max_angle=MAX_ANGLE,
                pmf_threshold=_LEAST_LOBE,
                nbr_threads=self.num_threads,
                random_seed=int(rng.integers(1, 2**30)),
            )
            return [line for line in lines if len(line) > 2]

    def _allowed(
        self, lines: list[NDArray], shares: NDArray, is_barred: NDArray[np.bool_]
    ) -> list[NDArray]:
        """Keep those that stay in tissue, and end in grey matter or the brain's rim."""
        if not lines:
            return []
        points, stops = np.concatenate(lines), np.cumsum([*map(len, lines)])
        firsts, lasts = np.r_[0, stops[:-1]], stops - 1
        barred, is_wrong = is_barred[self._voxels(points)], np.zeros(len(lines), bool)
        for tips, inward in ((firsts, 1), (lasts, -1)):
            beyond = (2 * points[tips] - points[tips + inward]).T
            fluid, grey, white = (
                ndimage.map_coordinates(share, beyond, order=1)
                for share in np.moveaxis(shares, -1, 0)
            )
            is_wrong |= (white > _MOSTLY) | ((fluid > _MOSTLY) & (grey < _CORTEX))
            tips += inward * barred[tips]  # the last step may be one too many
        counts = np.r_[0, barred.cumsum()]
        is_wrong |= counts[lasts + 1] > counts[firsts]
        least, most = np.divide(self.lengths, self._step)
        is_wrong |= (lasts - firsts < max(least, 1)) | (lasts - firsts > most)
        spans = zip(firsts[~is_wrong], lasts[~is_wrong] + 1, strict=True)
        return [points[first:stop] for first, stop in spans]

    @property
    def _step(self) -> float:
        return STEP * float(np.prod(self.voxel_size)) ** (1 / 3)

    def _voxels(self, points: NDArray) -> tuple[NDArray, ...]:
        last = np.subtract(self.fractions.shape[:3], 1)
        return tuple(np.rint(points).astype(int).clip(0, last).T)
