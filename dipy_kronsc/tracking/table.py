"""The table that the tracker walks on: where there are fibres, and where they may end.

benchmarks/tracking.py measures what the constants here trade against each other.
"""

from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec
from nibabel.orientations import inv_ornt_aff, io_orientation
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.axes import in_world_order, voxel_to_world
from dipy_kronsc.core.sphere import Y00, sh_basis, sh_order_of
from dipy_kronsc.tracking.walk import AXES, BARRED, MARGIN, NO_END, LobeTable

_MIN_LOBE = 0.1
_MIN_LOBE_SHARE = 0.2
_MIN_PEAK = 0.18
_WET = 0.5
_MIN_ALIGNED = 0.15
_MIN_CORTEX = 0.1  # of grey matter; a sulcus has more beside it, and a ventricle less
_ROWS_AT_ONCE = 512  # their amplitudes stay in the cache


class FiberDensity(NamedTuple):
    """The multi-tissue result in the V voxels of a brain.

    Attributes
    ----------
    brain : ndarray of bool, shape (X, Y, Z)
    affine : ndarray, shape (4, 4)
        In mm.
    shm_coeff : ndarray, shape (V, n_coeff)
        In DIPY's legacy basis and in voxel axes.
    fractions : ndarray, shape (V, 3)
        Fluid, grey matter and white matter.
    is_white : ndarray of bool, shape (V,)
        Where the seed mask lies.
    """

    brain: NDArray[np.bool_]
    affine: NDArray
    shm_coeff: NDArray
    fractions: NDArray
    is_white: NDArray[np.bool_]


def world_ordered(image: NDArray, affine: NDArray) -> tuple[NDArray, NDArray]:
    """Return `image` with its axes nearest to the world's, and the affine of that.

    So the streamlines do not depend on how a file stores its axes.
    """
    to_stored = inv_ornt_aff(io_orientation(affine), image.shape)
    return in_world_order(image, affine), affine @ to_stored


def make_table(density: FiberDensity, regions: NDArray) -> LobeTable:
    """Table `density`, and add the marks of the user's `regions`, (X, Y, Z)."""
    brain = density.brain
    rows = np.full(brain.shape, -1, np.int32)
    rows[brain] = np.arange(len(density.fractions))
    totals = density.fractions.sum(axis=1)
    fluid, grey, _ = density.fractions.T

    is_wet = fluid >= _WET * totals
    is_barred = is_wet & ~_has_fibers_in_fluid(density, rows, is_wet)
    is_ventricle = is_wet & (grey < _MIN_CORTEX * totals)
    marks = BARRED * is_barred | NO_END * (density.is_white | is_ventricle)
    amplitudes = _amplitudes(density, np.where(is_barred, np.inf, totals))

    rows, affine = world_ordered(rows, density.affine)
    return LobeTable(
        np.ascontiguousarray(np.pad(rows, MARGIN, constant_values=-1)),
        amplitudes,
        np.r_[marks | regions[brain], BARRED],
        from_matvec(np.eye(3), [MARGIN] * 3) @ np.linalg.inv(affine),
    )


def _has_fibers_in_fluid(
    density: FiberDensity, rows: NDArray, is_wet: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return which voxels are oedema, (V,), among those that are wet.

    Noise gives lobes to a ventricle too, but only fibres line up with those of the wet
    voxels around them. The harmonics of degree 2 measure that.
    """
    values = np.c_[density.fractions[:, 0], density.shm_coeff[:, 1:6]]
    values = np.pad(values * is_wet[:, None], [(0, 1), (0, 0)])
    windows = sliding_window_view(np.pad(rows, 1, constant_values=-1), (3, 3, 3))
    sums = values[windows[np.r_[is_wet, False][rows]]].sum(axis=(1, 2, 3))
    aligned = np.linalg.norm(sums[:, 1:], axis=1) / (np.sqrt(5) * Y00)
    has_fibers = is_wet.copy()
    has_fibers[is_wet] = aligned > _MIN_ALIGNED * sums[:, 0]
    return has_fibers


def _amplitudes(density: FiberDensity, totals: NDArray) -> NDArray[np.uint8]:
    """Return each voxel's lobes on the scale of its highest, (V + 1, A)."""
    order = sh_order_of(density.shm_coeff.shape[1])
    basis = sh_basis(AXES @ voxel_to_world(density.affine), order).T.astype(np.float32)
    amplitudes = np.zeros((len(totals) + 1, len(AXES)), np.uint8)

    def fill(block: slice) -> None:
        values = density.shm_coeff[block] @ basis
        peaks = values.max(axis=1)
        floors = np.maximum(_MIN_LOBE * totals[block], _MIN_LOBE_SHARE * peaks)
        values *= values > floors[:, None]
        values *= (
            255 / np.where(peaks > _MIN_PEAK * totals[block], peaks, np.inf)[:, None]
        )
        amplitudes[block] = values

    map_blocks(fill, len(totals), _ROWS_AT_ONCE)
    return amplitudes
