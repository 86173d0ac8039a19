"""A measured field map, on the grid and in the position of a run."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.field_maps import FieldMap
from dipy_kronsc.preprocessing.motion.blurred import Blurred
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.limits import is_too_small
from dipy_kronsc.preprocessing.motion.linking import LEVELS, rigid_move
from dipy_kronsc.preprocessing.motion.warp import Shift, Warp, resample
from dipy_kronsc.preprocessing.susceptibility.encodings import (
    Encoding,
    stated_encodings,
)

# The field places the b0, which places the field; a third round adds 0.02 voxels.
_ROUNDS = LEVELS[:-1], LEVELS[-2:]
# The information that the b0 shares with the magnitude, and what the correction adds to
# it. One head has 0.76 to 0.91 of it; another has up to 0.56, and gains up to 0.07.
_SAME_HEAD, _CLEAR_GAIN = 0.6, 0.1
_FURTHEST = 20.0  # mm; a head that lies further away has left the scanner meanwhile


def place_field_map(
    field_map: FieldMap, scan: Scan, b0: NDArray, head: Head
) -> tuple[NDArray, Encoding] | None:
    """Return the field, (X, Y, Z), and the encoding of `scan` that goes with it.

    Warns and returns None if the map does not bring `b0` nearer to its own magnitude.
    """
    problem = "the scan's sidecar lacks the phase encoding or the readout time"
    if scan.phase_axis is not None and scan.readout_time is not None:
        encodings = stated_encodings(scan)  # two, without a polarity
        if field_map.magnitude is None or is_too_small(head):
            if len(encodings) == 1:
                return _on_grid(field_map, scan, np.eye(4)), encodings[0]
        else:
            _, before, _ = _register(field_map, scan, b0, head, None)
            tried = [(*_register(field_map, scan, b0, head, e), e) for e in encodings]
            field, after, distance, encoding = max(tried, key=lambda one: one[1])
            if distance > _FURTHEST or after < min(_SAME_HEAD, before + _CLEAR_GAIN):
                problem = "its magnitude seems to be of another head or visit"
            elif after < before:
                problem = "it makes the scan match the map's own magnitude less"
            else:
                return field, encoding
    warn(f"The field map {field_map.path} is not used, since {problem}.")
    return None


def _register(
    field_map: FieldMap, scan: Scan, b0: NDArray, head: Head, encoding: Encoding | None
) -> tuple[NDArray, float, float]:
    """Return the field, the information that the images share, and the move in mm."""
    assert field_map.magnitude is not None
    move, to_map = np.eye(4), np.linalg.solve(field_map.affine, scan.affine)
    for levels in _ROUNDS if encoding else _ROUNDS[:1]:
        field = _on_grid(field_map, scan, head.in_voxels(move))
        shift = encoding and Shift.of(field, *encoding)
        warp = Warp(b0.shape, to_map @ head.in_voxels(move))
        magnitude, seen = resample(field_map.magnitude, None, warp)
        corrected = resample(b0, None, Warp(b0.shape, np.eye(4), shift=shift))[0]
        if not seen[head.mask].any():
            return field, 0.0, np.inf
        images = (
            partial(Blurred, np.sqrt(abs(magnitude)), seen > 0, head),
            partial(Blurred, np.sqrt(abs(corrected)), None, head),
        )
        step, information = rigid_move(images, head, levels)
        move = move @ step
    return field, information, float(head.distance(move - np.eye(4)) * head.side)


def _on_grid(field_map: FieldMap, scan: Scan, move: NDArray) -> NDArray[np.float32]:
    """Return the field where `move`, from voxels to voxels, takes those of `scan`."""
    matrix = np.linalg.solve(field_map.affine, scan.affine) @ move
    return ndimage.affine_transform(
        field_map.hertz, matrix, output_shape=scan.mask.shape, order=1, mode="nearest"
    )
