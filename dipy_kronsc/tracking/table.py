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
from dipy_kronsc.tracking.walk import AXES, BARRED, GREY, MARGIN, NO_END, LobeTable

# Heights of lobes are over the sum of the voxel's tissues. With one shell, cortex may
# hold more white matter than oedema does, but its lobes are lower.
_MIN_PEAK = 0.15  # cortex has 0.09 to 0.16, oedema 0.22, and white matter 0.4
_MIN_LOBE = 0.1  # as tckgen's cutoff
_MIN_LOBE_SHARE = 0.15  # of the voxel's highest; more loses weak bundles in crossings
_MIN_TOTAL = 0.5  # of the usual sum of the tissues; in a dimmer voxel lobes are noise
_WET = 0.4  # a voxel with this share of fluid is barred, unless it is oedema
# Aligned fibres for each part of fluid. Oedema has 0.2 to 0.3, and a ventricle 0.1.
_MIN_ALIGNED = 0.18
_MIN_WET_AROUND = 12  # of 27 voxels; a sulcus is a thin sheet, and has about 9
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
    fluid, grey, _ = density.fractions.T
    totals = density.fractions.sum(axis=1)
    totals = totals.clip(_MIN_TOTAL * np.average(totals, weights=totals))

    is_wet = fluid > _WET * totals
    is_barred = is_wet.copy()
    is_barred[is_wet] = ~_is_oedema(density, rows, is_wet)
    weights, has_fibers = _lobes(density, np.where(is_barred, np.inf, totals))
    is_ventricle = is_wet & (grey < _MIN_CORTEX * totals)
    kinds = BARRED * is_barred
    kinds |= GREY * ~(has_fibers | density.is_white)
    kinds |= NO_END * (density.is_white | is_ventricle)
    marks = np.where(brain, regions, np.uint16(BARRED))
    marks[brain] |= kinds.astype(np.uint16)

    rows, affine = world_ordered(rows, density.affine)
    return LobeTable(
        _with_margin(rows, -1),
        weights,
        _with_margin(in_world_order(marks, density.affine), BARRED),
        from_matvec(np.eye(3), [MARGIN] * 3) @ np.linalg.inv(affine),
    )


def _with_margin(image: NDArray, outside: int) -> NDArray:
    return np.ascontiguousarray(np.pad(image, MARGIN, constant_values=outside))


def _is_oedema(
    density: FiberDensity, rows: NDArray, is_wet: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Return which of the wet voxels lie in a thick region that holds fibres.

    Noise gives lobes to a ventricle too, but only fibres line up with those of the wet
    voxels around them. The harmonics of degree 2, summed over those, measure that.
    """
    values = np.c_[is_wet, density.fractions[:, 0], density.shm_coeff[:, 1:6]]
    values = np.pad(values * is_wet[:, None], [(0, 1), (0, 0)])
    windows = sliding_window_view(np.pad(rows, 1, constant_values=-1), (3, 3, 3))
    sums = values[windows[np.r_[is_wet, False][rows]]].sum(axis=(1, 2, 3))
    aligned = np.linalg.norm(sums[:, 2:], axis=1) / (np.sqrt(5) * Y00)
    return (sums[:, 0] >= _MIN_WET_AROUND) & (aligned > _MIN_ALIGNED * sums[:, 1])


def _lobes(density: FiberDensity, totals: NDArray) -> tuple[NDArray, NDArray]:
    """Return the table's weights, (V + 1, A), and which voxels have any, (V,).

    A weight is the amplitude to the fourth, as a lobe is wider than its fibres spread.
    """
    order = sh_order_of(density.shm_coeff.shape[1])
    basis = sh_basis(AXES @ voxel_to_world(density.affine), order).T.astype(np.float32)
    weights = np.zeros((len(totals) + 1, len(AXES)), np.uint8)

    def fill(block: slice) -> NDArray[np.bool_]:
        amplitudes = density.shm_coeff[block] @ basis
        peaks = amplitudes.max(axis=1)
        has_fibers = peaks > _MIN_PEAK * totals[block]
        peaks = peaks[has_fibers, None]
        floors = _MIN_LOBE * totals[block][has_fibers, None] / peaks
        shares = amplitudes[has_fibers] / peaks
        shares *= shares > floors.clip(_MIN_LOBE_SHARE)
        weights[block][has_fibers] = np.ceil(255 * np.square(shares * shares))
        return has_fibers

    return weights, np.concatenate(map_blocks(fill, len(totals), _ROWS_AT_ONCE))
