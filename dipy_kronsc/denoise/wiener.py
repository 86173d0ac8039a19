"""A local Wiener filter, guided by a first fit.

With that fit's mean m and covariance R over a small patch, and the patch's mean noise
variance s^2, the samples y of each voxel become::

    x = m + R (R + s^2 I)^-1 (y - m)

This follows Lebrun, Buades and Morel, SIAM Journal on Imaging Sciences 6, 2013.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.kernels.arrays import aligned, padded
from dipy_kronsc._utils.parallel import map_blocks, map_items
from dipy_kronsc.core.rows import BLOCK, bounding_box, some_rows
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.denoise.wiener_kernel import VECTOR, subtract_noise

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
        offsets = _balanced_offsets(side, box.ndim)
        self.n_tilings = len(offsets)
        # The tiling of the patch that starts at each place; `n_tilings` for none.
        tilings = np.full(box.shape, self.n_tilings, np.uint8)
        for index, offset in enumerate(offsets):
            tilings[tuple(slice(start, None, side) for start in offset)] = index
        # A patch is needed only where it starts within reach of the mask.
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


def _balanced_offsets(side: int, ndim: int) -> list[NDArray]:
    """Return where each tiling starts, with every offset equally often on each axis.

    The first `side` tilings are balanced among themselves too.
    """
    n_cycles = max(min(side, TUNING.tilings // side), 1)
    return [
        np.array([step, 2 * step + cycle, step + cycle])[:ndim] % side
        for cycle, step in itertools.product(range(n_cycles), range(side))
    ]


def local_wiener(
    signal: NDArray, pilot: NDArray, sigma: NDArray, mask: NDArray[np.bool_]
) -> NDArray:
    """Filter `signal`, (V, G), with the covariance that `pilot` has in each patch.

    A patch of the pilot shows which few angular patterns vary there, so voxels
    share the evidence for a fibre's direction while keeping their own amount of
    it. `sigma` is (V,). Several tilings of the mask are averaged, and the result
    guides a second round.
    """
    basis = _signal_components(pilot, sigma)
    n_components = basis.shape[1]
    basis = padded(basis, VECTOR, np.float32)
    change = _change_of_components(
        signal, pilot, sigma, Patches(mask), basis, n_components
    )
    filtered = np.empty_like(pilot)

    def add_change(block: slice) -> None:
        np.add(pilot[block], change[block] @ basis.T, out=filtered[block])

    map_blocks(add_change, len(signal), BLOCK)
    return filtered


def _change_of_components(
    signal: NDArray,
    pilot: NDArray,
    sigma: NDArray,
    patches: Patches,
    basis: NDArray,
    n_components: int,
) -> NDArray:
    """Return the filtered signal less `pilot`, in the padded `basis`: (V, K)."""
    shape = (len(signal), basis.shape[1])
    variance = np.square(sigma, dtype=float)
    measured, first, second = (aligned(shape, np.float32) for _ in range(3))

    def take_noise(total: NDArray, guide: NDArray, n_tilings: int) -> None:
        patches.visit(
            lambda members: subtract_noise(
                total, 1 / n_tilings, measured, guide, variance, members, n_components
            ),
            n_tilings,
        )

    def project(block: slice) -> None:
        np.matmul(pilot[block], basis, out=first[block])
        np.matmul(signal[block], basis, out=measured[block])
        second[block] = measured[block]

    def subtract(block: slice) -> None:
        np.subtract(measured[block], first[block], out=change[block])

    map_blocks(project, len(signal), BLOCK)
    take_noise(second, first, math.ceil(TUNING.guide_share * patches.n_tilings))
    change = first  # the first guide has served, so its memory is used again
    map_blocks(subtract, len(signal), BLOCK)
    take_noise(change, second, patches.n_tilings)
    return change


def _signal_components(pilot: NDArray, sigma: NDArray) -> NDArray:
    """Return the pilot's principal components that matter, (G, K), weakest first."""
    relative = some_rows(pilot) / some_rows(sigma).astype(float)[:, None]
    variances, vectors = np.linalg.eigh(relative.T @ relative / len(relative))
    n_strong = int(np.sum(variances > TUNING.faintest_component))
    count = min(max(n_strong, 1), TUNING.most_signal_components)
    return vectors[:, -count:]
