"""Measured field maps, of each kind that BIDS knows."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.bids.sidecar import fields_of, positive_number
from dipy_kronsc.io.images import ImageFile, read_beside, read_map
from dipy_kronsc.io.phase_images import in_radians

_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577478e6, "tesla": 42.577478e6}
# Of the bright tissue. A coil leaves the middle of the head at a fifth of that.
_DARKEST_TISSUE = 0.08
_BLUR = 0.6  # voxels: the phase's noise would show in the Jacobian
_LONGEST_ECHO = 0.2  # seconds; a larger number is in ms


class FieldMap(NamedTuple):
    """The field in Hz, (X, Y, Z), continued beyond the head, and its origin."""

    hertz: NDArray[np.float32]
    magnitude: NDArray | None
    affine: NDArray
    path: Path


def field_map_files(path: Path) -> dict[str, Path]:
    """Return the "field" itself, and any "magnitude" and "second phase" beside it."""
    stem = beside(path, "").name
    start = re.sub(r"(phasediff|phase[12]|fieldmap)$", "", stem)
    of_dcm2niix = re.sub(r"_e2_ph$", "_e1", stem)
    second = start + {"phase1": "phase2", "phase2": "phase1"}.get(stem[-6:], "")
    magnitudes = [f"{start}magnitude1", f"{start}magnitude", of_dcm2niix]
    files = {"field": path}
    for role, stems in {"magnitude": magnitudes, "second phase": [second]}.items():
        stems = [other for other in stems if other not in (stem, start)]
        others = (path.with_name(s + end) for s in stems for end in (".nii.gz", ".nii"))
        if other := next(filter(os.path.lexists, others), None):
            files[role] = other
    return files


def read_field_map(path: PathLike) -> FieldMap:
    """Read a phase difference, the first of two phases, or a field."""
    files, image = field_map_files(Path(path)), ImageFile(path)
    values, fields = read_map(path, image), fields_of(image.path)
    magnitude, head = None, np.isfinite(values)
    if "magnitude" in files:  # of which some scanners store both echoes in one file
        count = ImageFile(files["magnitude"]).n_volumes
        magnitude = np.nan_to_num(read_beside(files["magnitude"], image, count)[..., 0])
        head &= _head_in(magnitude)
    if not head.any():
        raise ValueError(f"{path} holds no values where its magnitude has signal.")
    scale = _HERTZ.get(str(fields.get("Units")).strip().lower())
    if scale is not None:
        hertz = scale * values
        head &= (values != 0) | (magnitude is None) | (not values.any())
    else:
        hertz = _from_phase(files, image, values, head)
    # The outermost voxels mix tissue with air, so the next ones stand in for them.
    core = ndimage.binary_erosion(head, border_value=1)
    nearest = ndimage.distance_transform_edt(
        ~(core if core.any() else head), return_distances=False, return_indices=True
    )
    hertz = hertz[tuple(nearest)]
    if magnitude is not None:
        hertz = ndimage.gaussian_filter(hertz, _BLUR, mode="nearest")
    return FieldMap(hertz.astype(np.float32), magnitude, image.affine, image.path)


def _from_phase(
    files: dict[str, Path], image: ImageFile, values: NDArray, head: NDArray[np.bool_]
) -> NDArray:
    path, second = files["field"], files.get("second phase")
    times = [positive_number(fields_of(path), f"EchoTime{n}") for n in (1, 2)]
    if second is not None:
        times = [positive_number(fields_of(p), "EchoTime") for p in (path, second)]
    if times[0] is None or times[1] is None or times[0] == times[1]:
        raise ValueError(
            f"The sidecar of {path} must tell what it holds: a field by Units (Hz, "
            "rad/s or T), a phase difference by EchoTime1 and EchoTime2, or one of two "
            "phases by its own EchoTime."
        )
    if "magnitude" not in files:
        raise ValueError(
            f"{path} is a phase, which needs its magnitude. Put that beside it, with "
            "magnitude1 in the place of phasediff or phase1 in its name."
        )
    # Only now, since scikit-image is slow to import.
    from skimage.restoration import unwrap_phase

    phase = in_radians(path, values)
    if second is not None:
        phase = in_radians(second, read_map(second, image)) - phase
    wrapped = np.ma.array(np.angle(np.exp(1j * np.nan_to_num(phase))), mask=~head)
    phase = unwrap_phase(wrapped.squeeze(), rng=0).filled(0).reshape(head.shape)
    turns = np.round(np.median(phase[head]) / (2 * np.pi))  # none, in a shimmed head
    phase -= 2 * np.pi * turns
    unit = 1e-3 if times[0] > _LONGEST_ECHO else 1
    return phase / (2 * np.pi * unit * (times[1] - times[0]))


def _head_in(magnitude: NDArray) -> NDArray[np.bool_]:
    """Return its largest part: an unwrapped phase tells nothing of another's turns."""
    smooth = ndimage.uniform_filter(magnitude, 3)
    least = _DARKEST_TISSUE * np.percentile(magnitude, 99)
    labels, count = ndimage.label(np.minimum(smooth, magnitude) > least)
    return labels == (np.bincount(labels[labels > 0]).argmax() if count else -1)
