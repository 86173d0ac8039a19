"""Restoring the angular contrast that filtering has shrunk, which would lower FA."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate._tuning import TUNING
from dipy_kronsc._estimate.samples.coarse_grid import CoarseGrid
from dipy_kronsc._estimate.samples.rows import BLOCK, row_means
from dipy_kronsc._sparse.columns.codes import row_energies
from dipy_kronsc._utils.parallel import map_blocks, map_items


def restore_contrast_in_place(
    images: NDArray,
    columns: NDArray | slice,
    contrasts: Callable[[slice], tuple[NDArray, ...]],
    grid: CoarseGrid,
) -> None:
    """Stretch one shell's `columns` of `images`, (V, K), about each voxel's mean.

    `contrasts` gives, for a block of voxels, the contrast that was kept and the data's
    residual. The local regression of the second on the first says how much was lost,
    and is too smooth to bring the noise back.
    """
    kept, lost = np.empty((2, len(images)))

    def measure(block: slice) -> None:
        contrast, residual = contrasts(block)
        kept[block] = row_energies(contrast)
        lost[block] = np.einsum("ij,ij->i", contrast, residual, dtype=float)

    def stretch(block: slice) -> None:
        values = images[block, columns]
        contrast = values - row_means(values)
        contrast *= gain[block, None]
        images[block, columns] += contrast

    map_blocks(measure, len(images), BLOCK)
    kept, lost = map_items(grid.local_mean, (kept, lost))
    gain = np.divide(lost, kept, out=np.zeros_like(kept), where=kept > 0)
    gain = gain.clip(0, TUNING.most_gain).astype(np.float32)
    map_blocks(stretch, len(images), BLOCK)
