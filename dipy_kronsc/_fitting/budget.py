"""The memory that a fit will need, known before it starts."""

import logging

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._fitting.settings import Settings
from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc.spatial import SpatialDictionary
from dipy_kronsc.spatial._base import bounding_box

logger = logging.getLogger("dipy_kronsc")

_BYTES_PER_VOXEL = 200.0  # for maps and indices, whatever the number of volumes


def check_memory(
    settings: Settings,
    mask: NDArray[np.bool_],
    n_volumes: int,
    is_partial: bool,
    extra_bytes: float = 0.0,
) -> None:
    """Log the estimate, and raise if it is beyond the limit."""
    n_voxels = np.count_nonzero(mask)
    box = np.prod([side + 7.0 for side in bounding_box(mask).shape if side > 1])
    if isinstance(settings.spatial, SpatialDictionary):
        n_spatial = float(settings.spatial.shape[1])
    else:
        # Curvelets are transformed a wedge at a time, in this much scratch.
        sizes = {"identity": n_voxels, "haar": n_voxels, "curvelet": 2.3 * box}
        n_spatial = sizes.get(settings.spatial, box)
    # Copies of the samples in float32, one transform of them, and the codes.
    copies = 1 + (settings.n_passes > 1) + 3 * (is_partial or n_spatial > n_voxels)
    n_bytes = 4.0 * n_volumes * (copies * n_voxels + n_spatial)
    n_bytes += _BYTES_PER_VOXEL * n_voxels
    n_bytes += extra_bytes + 200.0 * n_voxels * settings.shifts
    logger.info("The fit of %d voxels needs about %.2g GB.", n_voxels, n_bytes / 1e9)
    require_memory(n_bytes, "This fit", "Use a tighter mask, or spatial='haar'.")
