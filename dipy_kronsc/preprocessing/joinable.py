"""Which runs can be joined."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.io.bids.sidecar import positive_number

_SAME_PLACE = 1e-3  # of a voxel's side, in any entry of two affines


_SAME_ECHO_TIME = 5e-4  # s; scanners round it


class RunFacts(NamedTuple):
    """What decides whether a run can be joined with another."""

    grid: tuple[int, ...]
    affine: NDArray
    fields: Mapping[str, Any]
    is_complex: bool


def is_same_grid(first: RunFacts, second: RunFacts) -> bool:
    """Return whether their voxels lie in the same places."""
    slack = _SAME_PLACE * np.linalg.norm(first.affine[:3, 0])
    is_near = abs(first.affine - second.affine).max() <= slack
    return first.grid == second.grid and is_near


def obstacle(first: RunFacts, second: RunFacts) -> str | None:
    """Return why no correction makes one scan of the two, if none does."""
    one, other = (positive_number(run.fields, "EchoTime") for run in (first, second))
    if one and other and abs(one - other) > _SAME_ECHO_TIME:
        return "their echo times differ"
    is_mixed = first.is_complex != second.is_complex
    return "only one of them is complex" if is_mixed else None
