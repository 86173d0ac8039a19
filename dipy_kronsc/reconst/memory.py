"""The memory that a fit will need, known before it starts."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.gradients import find_shells, weighted_bvals
from dipy_kronsc.core.rows import bounding_box
from dipy_kronsc.reconst.settings import Settings
from dipy_kronsc.spatial import SpatialDictionary

# Bytes per voxel, whatever the number of volumes: maps and indices, the code of one
# shell and shift, and what a second pass holds of each shell.
_MAPS, _CODE, _SECOND_PASS = 50.0, 115.0, 350.0
# Each pass makes this many copies of so many voxels, for blocks and statistics.
_SCRATCH_COPIES, _SCRATCH_VOXELS = 4, 8192
_MOST_SHELLS = 3  # further ones add few atoms
# Curvelets, per point of the box: the rows that are held at the default lam, and the
# bytes of windows, thresholds and codes.
_STRONG_ROWS, _FRAME = 8.0, 600.0
_ITERATES = 1000.0  # bytes per voxel for the codes that any other frame iterates on


def check_memory(
    settings: Settings,
    mask: NDArray[np.bool_],
    gtab: GradientTable,
    is_partial: bool,
    extra_bytes: float = 0.0,
) -> None:
    """Log the estimate, and raise if it is beyond the limit."""
    n_voxels = int(np.count_nonzero(mask))
    box = np.prod([side + 7.0 for side in bounding_box(mask).shape if side > 1])
    if isinstance(settings.spatial, SpatialDictionary):
        n_spatial = float(settings.spatial.shape[1])
    else:
        sizes = {"identity": n_voxels, "haar": n_voxels, "curvelet": _STRONG_ROWS * box}
        n_spatial = sizes.get(settings.spatial, box)
    # The samples in float32, one transform of them, and their other copies.
    copies = 1 + bool(settings.remove_rician_floor)
    copies += 3 * (is_partial or n_spatial > n_voxels)
    copies += settings.two_passes  # the uncoded signal
    scratch = _SCRATCH_COPIES * settings.n_passes * min(n_voxels, _SCRATCH_VOXELS)
    n_bytes = 4.0 * len(gtab.bvals) * (copies * n_voxels + n_spatial + scratch)
    if settings.spatial == "curvelet":
        n_bytes += _FRAME * box
    elif n_spatial > n_voxels:
        n_bytes += _ITERATES * n_voxels
    n_shells = min(len(find_shells(weighted_bvals(gtab))), _MOST_SHELLS)
    per_shell = _CODE * settings.shifts + _SECOND_PASS * settings.two_passes
    n_bytes += extra_bytes + n_voxels * (_MAPS + n_shells * per_shell)
    logger.info("The fit of %d voxels needs about %.2g GB.", n_voxels, n_bytes / 1e9)
    require_memory(n_bytes, "This fit", "Use a tighter mask, or spatial='haar'.")
