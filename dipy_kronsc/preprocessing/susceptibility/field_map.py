"""A measured field map, on the grid and in the position of a run."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.field_maps import FieldMap
from dipy_kronsc.preprocessing.motion.between_groups import LEVELS, register_rigidly
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.volumes import Blurred
from dipy_kronsc.preprocessing.motion.warp import Shift, Warp, resample
from dipy_kronsc.preprocessing.susceptibility.encodings import (
    Encoding,
    stated_encodings,
)

INCOMPLETE_SIDECAR = "the scan's sidecar lacks the phase encoding or the readout time"
# The field places the b0, which places the field; a third round adds 0.02 voxels.
_ROUNDS = LEVELS[:-1], LEVELS[-2:]
# Of the information that the corrected b0 shares with the map's magnitude. One head has
# 0.76 to 0.91, and another up to 0.56.
_SAME_HEAD = 0.6
_CLEAR_GAIN = 0.1  # in that, by the correction; another head gains up to 0.07
_FURTHEST = 20.0  # mm; a head that lies further away has left the scanner meanwhile


class _Placement(NamedTuple):
    """The map's field on a run's grid, the shared information, and the move in mm."""

    field: NDArray
    information: float
    distance: float


def place_field_map(
    field_map: FieldMap, scan: Scan, b0: NDArray, head: Head
) -> tuple[NDArray, Encoding] | None:
    """Return the field, (X, Y, Z), and the encoding of `scan` that goes with it.

    Warns and returns None if the map does not bring `b0` nearer to its own magnitude.
    """
    encodings = stated_encodings(scan)  # two, without a polarity
    can_register = field_map.magnitude is not None and not head.is_too_small
    is_stated = scan.phase_axis is not None and scan.readout_time is not None
    if not is_stated or (len(encodings) > 1 and not can_register):
        problem = INCOMPLETE_SIDECAR
    elif not can_register:
        return _on_grid(field_map, scan, np.eye(4)), encodings[0]
    else:
        before = _register(field_map, scan, b0, head, None).information
        tried = {e: _register(field_map, scan, b0, head, e) for e in encodings}
        encoding = max(tried, key=lambda e: tried[e].information)
        field, after, distance = tried[encoding]
        if distance > _FURTHEST or after < min(_SAME_HEAD, before + _CLEAR_GAIN):
            problem = "its magnitude seems to be of another head or visit"
        elif after < before:
            problem = "it makes the scan match the map's own magnitude less"
        else:
            return field, encoding
    warn_of_unused(field_map, problem)
    return None


def warn_of_unused(field_map: FieldMap, reason: str) -> None:
    """Warn that `field_map` is not used; the `reason` is a clause."""
    warn(f"The field map {field_map.path} is not used, since {reason}.")


def _register(
    field_map: FieldMap, scan: Scan, b0: NDArray, head: Head, encoding: Encoding | None
) -> _Placement:
    """Register the map's magnitude to `b0`, corrected for the `encoding`, if any."""
    assert field_map.magnitude is not None
    to_map = np.linalg.solve(field_map.affine, scan.affine)
    move = np.eye(4)
    for levels in _ROUNDS:
        field = _on_grid(field_map, scan, head.in_voxels(move))
        warp = Warp(b0.shape, to_map @ head.in_voxels(move))
        magnitude, seen = resample(field_map.magnitude, None, warp)
        if not seen[head.mask].any():
            return _Placement(field, 0.0, np.inf)
        shift = None if encoding is None else Shift.of(field, *encoding)
        corrected, _ = resample(b0, None, Warp(b0.shape, np.eye(4), shift=shift))
        images = (
            partial(Blurred, np.sqrt(abs(magnitude)), seen > 0, head),
            partial(Blurred, np.sqrt(abs(corrected)), None, head),
        )
        step, information = register_rigidly(images, head, levels)
        move = move @ step
        if encoding is None:  # then the field does not place the b0
            break
    distance = float(head.distance(move - np.eye(4)) * head.side)
    return _Placement(field, information, distance)


def _on_grid(field_map: FieldMap, scan: Scan, move: NDArray) -> NDArray[np.float32]:
    """Return the field where `move`, from voxels to voxels, takes those of `scan`."""
    matrix = np.linalg.solve(field_map.affine, scan.affine) @ move
    return ndimage.affine_transform(
        field_map.hertz, matrix, output_shape=scan.mask.shape, order=1, mode="nearest"
    )
