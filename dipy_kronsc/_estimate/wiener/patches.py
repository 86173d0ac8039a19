"""A mask cut into small patches, in about ten ways."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc.spatial._base import bounding_box

_THINNEST_SLAB = 8192  # in places of the grid; less is not worth a task


class Patches:
    """The patches of several tilings, each of which covers every voxel once.

    Attributes
    ----------
    n_tilings : int
    """

    def __init__(self, mask: NDArray[np.bool_]) -> None:
        box = np.atleast_1d(bounding_box(mask).squeeze())
        side = round(TUNING.patch_voxels ** (1 / box.ndim))
        box = np.pad(np.ascontiguousarray(box), side - 1)
        self._rows = np.full(box.size, -1, np.int32)
        self._rows[box.ravel()] = np.arange(np.count_nonzero(box), dtype=np.int32)
        places = np.indices((side,) * box.ndim).reshape(box.ndim, -1)
        self._places = np.array(box.strides) @ places
        # These offsets are balanced along every axis, and so are the first `side`.
        offsets = [
            np.array([step, 2 * step + cycle, step + cycle])[: box.ndim] % side
            for cycle, step in itertools.product(
                range(min(side, TUNING.tilings // side) or 1), range(side)
            )
        ]
        self.n_tilings = len(offsets)
        # The tiling of the patch that starts at each place; `n_tilings` for none.
        tilings = np.full(box.shape, self.n_tilings, np.uint8)
        for index, offset in enumerate(offsets):
            tilings[tuple(slice(start, None, side) for start in offset)] = index
        for axis in range(box.ndim):
            lines = np.moveaxis(box, axis, 0)
            for _ in range(side - 1):
                lines[:-1] |= lines[1:]
        self._tilings = np.where(box, tilings, np.uint8(self.n_tilings)).ravel()

    def visit(self, function: Callable[[NDArray], None], n_tilings: int) -> None:
        """Give `function` the patches of the first tilings, a slab at a time.

        It gets the rows of their voxels, (n_patches, n_places), with -1 for a gap.
        Slabs that run at the same time share no voxel, and each voxel meets its slabs
        in one order, whatever the thread count.
        """
        thickness = max(self._places[-1], _THINNEST_SLAB)
        starts = np.arange(0, len(self._rows), thickness)

        def visit_slab(start: int) -> None:
            chosen = self._tilings[start : start + thickness] < n_tilings
            corners = start + np.flatnonzero(chosen)
            function(self._rows.take(corners[:, None] + self._places))

        for apart in (starts[0::2], starts[1::2]):
            map_items(visit_slab, apart)
