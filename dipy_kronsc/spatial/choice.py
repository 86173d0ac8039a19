"""From the model's `spatial` and `shifts` options to dictionaries on a mask."""

from typing import Any

import numpy as np
import pywt
from numpy.typing import NDArray

from dipy_kronsc.core.rows import bounding_box
from dipy_kronsc.spatial.base import (
    Identity,
    Restricted,
    SpatialDictionary,
    check_claims,
)
from dipy_kronsc.spatial.curvelet import Curvelet
from dipy_kronsc.spatial.explicit import as_spatial
from dipy_kronsc.spatial.haar import Haar
from dipy_kronsc.spatial.wavelet import Wavelet, orthogonal_wavelet

_UNMOVABLE = "identity", "curvelet"
_SHIFTED_LEVELS = 4  # a shift moves the grid by less than 16 voxels
# By the number of axes: the corners of a cell with a bit per axis, opposite ones in
# turn, and a permutation that gives each level the corners in another order.
_CORNERS = {
    1: ([0b0, 0b1], [0, 1]),
    2: ([0b00, 0b11, 0b01, 0b10], [0, 2, 3, 1]),
    3: (
        [0b000, 0b111, 0b011, 0b100, 0b101, 0b010, 0b110, 0b001],
        [0, 2, 4, 6, 3, 1, 7, 5],
    ),
}


def check_spatial(spatial: Any, shifts: int) -> str | SpatialDictionary:
    """Return a known name or a dictionary object, or raise."""
    if not isinstance(spatial, str):
        spatial = as_spatial(spatial)
    elif spatial in pywt.wavelist():
        orthogonal_wavelet(spatial)
    elif spatial not in _UNMOVABLE:
        raise ValueError(
            "spatial must be 'haar', 'identity', 'curvelet', the name of an orthogonal "
            f"wavelet such as 'db2', or a dictionary object, not {spatial!r}."
        )
    if shifts > 1 and not is_movable(spatial):
        name = repr(spatial) if isinstance(spatial, str) else type(spatial).__name__
        raise ValueError(
            f"shifts={shifts} needs a wavelet, and {name} has no translated copies. "
            "Use shifts=1, or spatial='haar'."
        )
    return spatial


def is_movable(spatial: str | SpatialDictionary) -> bool:
    """Return whether `spatial` has translated copies, as wavelets do."""
    if isinstance(spatial, str):
        return spatial not in _UNMOVABLE
    return type(spatial).shifted is not SpatialDictionary.shifted


def build_spatial(
    spatial: str | SpatialDictionary,
    given_mask: NDArray[np.bool_],
    usable_mask: NDArray[np.bool_],
    shifts: int,
) -> list[SpatialDictionary]:
    """Return one dictionary per shift, each with a row per usable voxel.

    `given_mask` is the user's mask, and `usable_mask` the part of it that gets fitted.
    """
    if not isinstance(spatial, str):
        first = _restrict(spatial, given_mask, usable_mask)
    elif spatial == "identity":
        first = Identity(int(usable_mask.sum()))
    elif spatial == "haar":
        first = Haar(usable_mask)
    elif spatial == "curvelet":
        first = Curvelet(usable_mask)
    else:
        first = Wavelet(usable_mask, spatial)
    grid = getattr(spatial, "mask", usable_mask)
    moved = [first.shifted(offset) for offset in shift_offsets(grid, shifts)[1:]]
    if not isinstance(spatial, str):
        for dictionary in moved:
            check_claims(dictionary)
    return [first, *moved]


def _restrict(
    dictionary: SpatialDictionary,
    given_mask: NDArray[np.bool_],
    usable_mask: NDArray[np.bool_],
) -> SpatialDictionary:
    """Cut a user's dictionary, of the mask or the whole grid, to the usable voxels."""
    own_mask = getattr(dictionary, "mask", None)
    for covered in (given_mask, np.ones_like(given_mask), usable_mask):
        if covered.sum() == dictionary.shape[0] and (
            own_mask is None
            or np.array_equal(np.squeeze(own_mask), np.squeeze(covered))
        ):
            rows = usable_mask[covered]
            return dictionary if rows.all() else Restricted(dictionary, rows)
    raise ValueError(
        f"The spatial dictionary, of {dictionary.shape[0]} voxels, was made for "
        f"neither this mask ({given_mask.sum()} voxels) nor the whole grid "
        f"{given_mask.shape}. Build it on the mask that you pass to fit()."
    )


def shift_offsets(mask: NDArray[np.bool_], shifts: int) -> list[tuple[int, ...]]:
    """Return offsets that give every level each alignment about equally often.

    Bit l of an offset along each axis is the corner at which the cells of level l
    start. The first shifts go through all corners on every level, each level in
    another order. The higher digits of a shift's number then vary those orders.
    """
    axes = np.flatnonzero(np.array(bounding_box(mask).shape) > 1)
    offsets = np.zeros((shifts, mask.ndim), dtype=int)
    if len(axes):
        corners, successor = _CORNERS[len(axes)]
        for shift in range(shifts):
            remaining, corner = divmod(shift, len(corners))
            digit = 0
            for level in range(_SHIFTED_LEVELS):
                sides = np.unravel_index(corners[corner ^ digit], (2,) * len(axes))
                offsets[shift, axes] += np.array(sides) << level
                remaining, digit = divmod(remaining, len(corners))
                corner = successor[corner]
    return [tuple(offset) for offset in offsets.tolist()]
