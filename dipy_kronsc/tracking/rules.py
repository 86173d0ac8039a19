"""What the user asks of streamlines: their number, their lengths and their regions."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import check_count, check_positive, finite, real_array
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.tracking.walk import EXCLUDED, FIRST_REGION

_STEP = 0.7  # voxels; at 0.5 the streamlines are no better, and take a third longer
_LONGEST_STEP = 0.9  # of a voxel's shortest side, so that no voxel is jumped
_MIN_LENGTH_VOXELS = 5.0  # as in tckgen
_MAX_LENGTH_VOXELS = 200.0  # it suits a mouse
_MAX_LENGTH_MM = 250.0  # no bundle of a person's brain is longer
_MOST_DIAGONALS = 4  # of the image; a longer streamline is going round in circles
_MOST_STREAMLINES = 10**8  # which fill 80 GB
_MOST_REGIONS = 12  # the bits that the marks have left


class Rules(NamedTuple):
    """Which streamlines are kept.

    Attributes
    ----------
    step : float
        In mm.
    step_limits : tuple of int
        The fewest and the most steps.
    regions : ndarray of uint16, shape (X, Y, Z)
        The bits of the regions that each voxel lies in.
    wanted : int
        The bits of those that a streamline must meet.
    """

    step: float
    step_limits: tuple[int, int]
    regions: NDArray
    wanted: int


def check_streamline_count(count: int) -> None:
    """Raise unless `count` is a number of streamlines that a disk could hold."""
    check_count("The number of streamlines", count, high=_MOST_STREAMLINES)


def length_limits(voxel_size: NDArray) -> tuple[float, float]:
    """Return the least and the most length in mm that suit such voxels, (3,)."""
    side = _mean_side(voxel_size)
    longest = min(_MAX_LENGTH_VOXELS * side, _MAX_LENGTH_MM)
    return min(_MIN_LENGTH_VOXELS * side, longest / 2), longest


def checked_rules(
    shape: tuple[int, ...],
    affine: NDArray,
    min_length: float | None = None,
    max_length: float | None = None,
    include: ArrayLike | None = None,
    exclude: ArrayLike | None = None,
) -> Rules:
    """Return the rules for a grid, from the arguments of the fit's `track`."""
    sides = voxel_size_of(affine, "fit.affine")
    thinnest = 1 / np.linalg.norm(np.linalg.inv(affine[:3, :3]), axis=1).max()
    step = float(min(_STEP * _mean_side(sides), _LONGEST_STEP * thinnest))

    shortest, longest = length_limits(sides)
    if max_length is not None:
        longest = max_length
    if longest != math.inf:
        check_positive("max_length", longest)
    longest = min(longest, _MOST_DIAGONALS * float(np.linalg.norm(sides * shape)))
    shortest = min(shortest, longest / 2)
    if min_length is not None:
        shortest = check_positive("min_length", min_length, allow_zero=True)
    fewest = max(math.ceil(shortest / step), 1)
    most = int(longest / step)
    if fewest > most:
        raise ValueError(
            f"No streamline with steps of {step:.3g} mm has a length from min_length, "
            f"{shortest:g} mm, to max_length, here {longest:g} mm. Widen that range."
        )

    regions = np.zeros(shape, np.uint16)
    for mask in _masks("exclude", exclude, shape):
        regions[mask] = EXCLUDED
    is_allowed = regions == 0
    wanted = 0
    for index, mask in enumerate(_masks("include", include, shape)):
        if not (mask & is_allowed).any():
            raise ValueError("A mask of include is empty, or lies within exclude.")
        regions[mask] |= FIRST_REGION << index
        wanted |= FIRST_REGION << index
    return Rules(step, (fewest, most), regions, wanted)


def _masks(
    name: str, given: ArrayLike | None, shape: tuple[int, ...]
) -> list[NDArray[np.bool_]]:
    """Return the one mask or the several masks of `shape` that were `given`."""
    if given is None:
        return []
    masks = list(given) if isinstance(given, list | tuple) else [given]
    if len(masks) > _MOST_REGIONS or any(np.shape(mask) != shape for mask in masks):
        raise ValueError(
            f"{name} must be a mask of shape {shape}, or a list of up to "
            f"{_MOST_REGIONS} of them."
        )
    return [finite(real_array(name, mask)) != 0 for mask in masks]


def _mean_side(voxel_size: NDArray) -> float:
    """Return the side of a cube with the volume of a voxel of that size, (3,)."""
    return float(np.prod(voxel_size)) ** (1 / 3)
