"""From a fibre density and seeds to streamlines, on all threads."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from nibabel.affines import apply_affine
from nibabel.orientations import aff2axcodes
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks, map_items, thread_count
from dipy_kronsc._utils.progress import ProgressBar
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.tracking.rules import Rules, checked_rules
from dipy_kronsc.tracking.seeds import Seeds, mask_seeds
from dipy_kronsc.tracking.table import FiberDensity, make_table
from dipy_kronsc.tracking.walk import Walks, follow_seeds

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

_SEEDS_AT_ONCE = 1000  # for a thread, which takes some 10 ms
_MOST_BATCHES = 8  # for each thread, before their streamlines are handed on
# Tracking gives up once so many seeds have been tried for each streamline that was
# found, and for `_PATIENCE` more. So a hopeless request ends in seconds.
_MOST_SEEDS = 10_000
_PATIENCE = 20


class Tracker:
    """A fibre density, tabled once for any number of seeds.

    A streamline is an array of float32, (n_points, 3), in world coordinates. The work
    runs on the threads of the caller's `thread_limit`.
    """

    def __init__(self, density: FiberDensity, rules: Rules | None = None) -> None:
        self._density = density
        self._rules = rules or checked_rules(density.brain.shape, density.affine)
        self._table = make_table(density, self._rules.regions)
        reached = np.bitwise_or.reduce(self._rules.regions[density.brain])
        if self._rules.wanted & ~int(reached):
            raise ValueError("A mask of include lies outside the brain.")

    def follow(self, seeds: Seeds, random_seed: int = 0) -> list[NDArray]:
        """Try each seed once, and return the streamlines that are kept."""
        directions = np.broadcast_to(seeds.directions, seeds.points.shape)

        def batch(block: slice) -> list[NDArray]:
            rng = np.random.default_rng([random_seed, block.start])
            return self._batch(Seeds(seeds.points[block], directions[block]), rng)

        batches = map_blocks(batch, len(directions), _SEEDS_AT_ONCE)
        return list(itertools.chain(*batches))

    def streamlines(
        self,
        count: int,
        seeds: Seeds | None = None,
        random_seed: int = 0,
        verbose: bool = False,
    ) -> Iterator[NDArray]:
        """Yield `count` streamlines from starts that are drawn among `seeds`.

        By default they start anywhere in white matter.
        """
        if seeds is None:
            white = self._density.brain.copy()
            white[white] = self._density.is_white
            seeds = mask_seeds(white, self._density.affine)
        if not self._is_in_brain(seeds.points).any():
            raise ValueError(
                "No seed lies in the brain. Points are in world coordinates, in mm."
            )
        found = 0
        tried = 0
        with ProgressBar("Tracking", count, verbose) as bar:
            for batch in self._endless_batches(seeds, random_seed):
                lines = batch[: count - found]
                yield from lines
                found += len(lines)
                tried += _SEEDS_AT_ONCE
                bar.update(len(lines))
                if found == count or tried >= _MOST_SEEDS * (found + _PATIENCE):
                    break
        if found < count:
            warn(
                f"Only {found} of {count} streamlines were found, from {tried} seeds. "
                "Check that the seeds lie in white matter, and the limits of length. "
                "To pick a tract by its regions, seed in one of them."
            )

    def tractogram(self, streamlines: Iterable[NDArray]) -> "StatefulTractogram":
        """Return `streamlines` with the grid of the density."""
        # Only now, since it is slow to import.
        from dipy.io.stateful_tractogram import Space, StatefulTractogram

        affine = self._density.affine
        axes = "".join(aff2axcodes(affine))
        shape = np.array(self._density.brain.shape)
        grid = (affine, shape, voxel_size_of(affine), axes)
        # It is filled in place, as it would copy streamlines that it is given.
        tractogram = StatefulTractogram([], grid, Space.RASMM)
        tractogram.streamlines.extend(streamlines)
        return tractogram

    def _endless_batches(
        self, seeds: Seeds, random_seed: int
    ) -> Iterator[list[NDArray]]:
        """Yield the same batches in the same order on any number of threads."""

        def batch(number: int) -> list[NDArray]:
            rng = np.random.default_rng([random_seed, number])
            return self._batch(seeds.draw(_SEEDS_AT_ONCE, rng), rng)

        done = 0
        while True:
            size = thread_count() * min(done // thread_count() + 1, _MOST_BATCHES)
            yield from map_items(batch, range(done, done + size))
            done += size

    def _batch(self, seeds: Seeds, rng: np.random.Generator) -> list[NDArray]:
        """Return the kept streamlines of `seeds`, which have a direction each."""
        keys = rng.integers(2**64, size=(len(seeds.points), 2), dtype=np.uint64)
        inside = self._is_in_brain(seeds.points)
        starts = seeds.points[inside].astype(float)
        directions = seeds.directions[inside].astype(float)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)

        rules = self._rules
        fewest, most = rules.step_limits
        count = len(starts)
        points = np.empty((count, 2 * most + 1, 3), np.float32)
        walks = Walks(points, np.full((count, 2), most), np.empty(count, np.uint16))
        follow_seeds(self._table, starts, directions, keys[inside], rules.step, walks)

        firsts, lasts = walks.ends.T
        kept = np.flatnonzero(
            (walks.marks == rules.wanted) & (lasts - firsts >= fewest)
        )
        spans = np.c_[kept, firsts[kept], lasts[kept] + 1].tolist()
        return [points[seed, start:stop].copy() for seed, start, stop in spans]

    def _is_in_brain(self, points: NDArray) -> NDArray[np.bool_]:
        """Return which of the `points`, (n, 3), have a row in the table."""
        rows = self._table.rows
        voxels = apply_affine(self._table.to_voxels, points) + 0.5
        voxels = np.nan_to_num(voxels).clip(0, np.subtract(rows.shape, 1))
        return rows[tuple(voxels.astype(int).T)] >= 0
