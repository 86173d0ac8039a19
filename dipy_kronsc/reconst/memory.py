"""The memory that a fit takes."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.memory import announce_memory
from dipy_kronsc.core.gradients import find_shells, weighted_bvals
from dipy_kronsc.core.rows import bounding_box
from dipy_kronsc.reconst.settings import Settings
from dipy_kronsc.spatial import SpatialDictionary

# The memory, in bytes per voxel whatever the number of volumes.
_BYTES_OF_MAPS = 50.0  # S0, the noise, and the indices
_BYTES_OF_CODE = 115.0  # for each shell and shift
_BYTES_OF_SECOND_PASS = 350.0  # for each shell
_BYTES_OF_ITERATES = 1000.0  # the codes that Kron-FISTA holds on a wavelet frame
_MOST_SHELLS = 3  # further ones add few atoms
# Each pass makes a few copies of some voxels, for its blocks and statistics.
_SCRATCH_COPIES = 4
_SCRATCH_VOXELS = 8192
# Curvelets, for each point of the padded box.
_CURVELET_ROWS = 8.0  # the coefficients that are held at the default lam
_CURVELET_BYTES = 600.0  # windows, thresholds and codes


def check_memory(
    settings: Settings,
    mask: NDArray[np.bool_],
    gtab: GradientTable,
    is_partial: bool,
    extra_bytes: float = 0.0,
) -> None:
    """Log the memory that a fit will need, and raise if that is beyond the limit.

    Parameters
    ----------
    settings : Settings
    mask : ndarray of bool
    gtab : GradientTable
    is_partial : bool
        Whether the samples are weighted or undersampled.
    extra_bytes : float, optional
        What the caller holds beside the fit.
    """
    n_bytes = fit_bytes(settings, mask, gtab, is_partial) + extra_bytes
    task = f"This fit of {np.count_nonzero(mask)} voxels"
    announce_memory(n_bytes, task, "Use a tighter mask, or spatial='haar'.")


def fit_bytes(
    settings: Settings, mask: NDArray[np.bool_], gtab: GradientTable, is_partial: bool
) -> float:
    """Return the most that a fit allocates; see `check_memory`."""
    n_voxels = int(np.count_nonzero(mask))
    padded_box = np.prod([side + 7.0 for side in bounding_box(mask).shape if side > 1])
    if isinstance(settings.spatial, SpatialDictionary):
        n_spatial: float = settings.spatial.shape[1]
    elif settings.spatial in ("identity", "haar"):
        n_spatial = n_voxels
    elif settings.spatial == "curvelet":
        n_spatial = _CURVELET_ROWS * padded_box
    else:
        n_spatial = padded_box
    is_frame = n_spatial > n_voxels

    # Rows of float32 samples: the scan's copies, one transform, and the scratch.
    n_copies = 1
    if settings.remove_rician_floor:
        n_copies += 1
    if settings.two_passes:  # the uncoded signal
        n_copies += 1
    if is_partial or is_frame:  # the solver iterates
        n_copies += 3
    scratch = _SCRATCH_COPIES * settings.n_passes * min(n_voxels, _SCRATCH_VOXELS)
    n_bytes = 4.0 * len(gtab.bvals) * (n_copies * n_voxels + n_spatial + scratch)

    if settings.spatial == "curvelet":
        n_bytes += _CURVELET_BYTES * padded_box
    elif is_frame:
        n_bytes += _BYTES_OF_ITERATES * n_voxels
    per_shell = _BYTES_OF_CODE * settings.shifts
    if settings.two_passes:
        per_shell += _BYTES_OF_SECOND_PASS
    n_shells = min(len(find_shells(weighted_bvals(gtab))), _MOST_SHELLS)
    return n_bytes + n_voxels * (_BYTES_OF_MAPS + n_shells * per_shell)
