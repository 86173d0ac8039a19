"""Measured field maps, of each kind that BIDS knows or that dcm2niix writes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import PathLike, finite
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.enclosure import largest_piece
from dipy_kronsc.io.bids.files import beside, first_existing
from dipy_kronsc.io.bids.sidecar import fields_of, positive_number
from dipy_kronsc.io.images import ImageFile, read_beside, read_map
from dipy_kronsc.io.phase_images import in_radians

_HERTZ_PER_TESLA = 42.577478e6  # of the proton
_HERTZ_PER_UNIT = {
    "hz": 1.0,
    "rad/s": 1 / (2 * np.pi),
    "t": _HERTZ_PER_TESLA,
    "tesla": _HERTZ_PER_TESLA,
}
# Of the bright tissue. A coil leaves the middle of the head at a fifth of that.
_DARKEST_TISSUE = 0.08
_LEAST_COHERENCE = 0.5  # of the phase in 27 voxels; that of the air has 0.2
_BLUR = 0.6  # voxels: the phase's noise would show in the Jacobian
_LONGEST_ECHO = 0.2  # seconds; a larger number is in ms
_WRAP = 0.8  # of a map's whole range; no true field steps so far between two voxels
_FURTHEST_MIDDLE = 10  # standard deviations of the field; real maps have up to 2


class FieldMap(NamedTuple):
    """A measured field, on its own grid.

    Attributes
    ----------
    hertz : ndarray, shape (X, Y, Z)
        The field in Hz, if its sidecar is right, continued beyond the head.
    known : ndarray of bool, shape (X, Y, Z)
        Within a voxel of where it was measured.
    magnitude : ndarray, shape (X, Y, Z), or None
    affine : ndarray, shape (4, 4)
    path : Path
    sidecar : mapping
    """

    hertz: NDArray[np.float32]
    known: NDArray[np.bool_]
    magnitude: NDArray | None
    affine: NDArray
    path: Path
    sidecar: Mapping[str, Any]


def field_map_files(path: Path) -> dict[str, Path]:
    """Return the "field_map", and any "magnitude" and "second phase" beside it."""
    stem = beside(path, "").name

    def sibling(*endings: str) -> Path | None:
        return first_existing(
            path.with_name(start + ending + extension)
            for ending in endings
            if start + ending != stem
            for extension in (".nii.gz", ".nii")
        )

    second = None
    start = re.sub(r"(_e[12])?_(ph|fieldmaphz)$", "", stem)
    if start != stem:  # as dcm2niix names it
        magnitude = sibling("_e1", "", "_e2")
        if stem.endswith("_ph"):
            second = sibling("_e1_ph", "_e2_ph", "_ph")
    else:
        start = re.sub(r"(phasediff|phase[12]|fieldmap)$", "", stem)
        magnitude = sibling("magnitude1", "magnitude2", "magnitude")
        if stem.endswith("fieldmap"):  # a numbered one may be another map's
            is_taken = sibling("phasediff", "phase1")
            magnitude = sibling("magnitude") or (None if is_taken else magnitude)
        elif stem.endswith(("phase1", "phase2")):
            second = sibling("phase1", "phase2")
    files = {"field_map": path, "magnitude": magnitude, "second phase": second}
    return {role: file for role, file in files.items() if file}


def read_field_map(path: PathLike) -> FieldMap:
    """Read a phase difference, the first of two phases, or a field."""
    image = ImageFile(path)
    files = field_map_files(image.path)
    values, magnitude = _read_images(image, files)
    # Where it was masked. A map of whole numbers has single zeros too.
    head = np.isfinite(values) & ~ndimage.grey_opening(values == 0, 3)
    values = finite(values)
    if magnitude is None:
        is_tissue = _is_coherent(values)
    else:
        smooth = np.minimum(ndimage.uniform_filter(magnitude, 3), magnitude)
        is_tissue = smooth > _DARKEST_TISSUE * np.percentile(magnitude, 99)
    is_noisy = magnitude is not None or not ndimage.binary_dilation(is_tissue).all()
    # One piece, since its phase tells nothing of another's whole turns.
    head = largest_piece(head & is_tissue)
    if not head.any():
        raise ValueError(f"{path} holds no values where the head has signal.")

    fields = fields_of(image.path)
    hertz = _in_hertz(files, fields, image, values, head)
    middle = np.median(hertz[head])
    if abs(middle) > _FURTHEST_MIDDLE * hertz[head].std():  # not from the water's peak
        hertz -= middle
    # The outermost voxels mix tissue with air, so the next ones stand in for them.
    core = ndimage.binary_erosion(head, border_value=1)
    if not core.any():
        core = head
    nearest = ndimage.distance_transform_edt(
        ~core, return_distances=False, return_indices=True
    )
    hertz = hertz[tuple(nearest)].astype(np.float32)
    if is_noisy:
        hertz = ndimage.gaussian_filter(hertz, _BLUR, mode="nearest")
    known = ndimage.maximum_filter(head, 3)
    return FieldMap(hertz, known, magnitude, image.affine, image.path, fields)


def _read_images(
    image: ImageFile, files: dict[str, Path]
) -> tuple[NDArray, NDArray | None]:
    """Return the map's own values, (X, Y, Z), and its magnitude, if it has one."""
    if image.n_volumes == 2:  # both in one file, in GE's order or in Philips's
        volumes = np.moveaxis(read_beside(image.path, image, 2), -1, 0)
        magnitude, values = sorted(volumes, key=lambda volume: np.sum(volume < 0))
        return values, finite(magnitude)
    values = read_map(image.path, image)
    if "magnitude" not in files:
        return values, None
    n_echoes = ImageFile(files["magnitude"]).n_volumes  # it may hold both
    return values, finite(read_beside(files["magnitude"], image, n_echoes)[..., 0])


def _in_hertz(
    files: dict[str, Path],
    fields: Mapping[str, Any],
    image: ImageFile,
    values: NDArray,
    head: NDArray[np.bool_],
) -> NDArray:
    """Return the unwrapped field, (X, Y, Z); of a phase, that over 2 pi (TE2 - TE1)."""
    path = image.path
    second = files.get("second phase")
    if second is None:
        echoes = [_echo_time(fields, f"EchoTime{n}") for n in (1, 2)]
    else:
        echoes = [_echo_time(f, "EchoTime") for f in (fields, fields_of(second))]
    gap = echoes[1] - echoes[0] if all(echoes) else 0

    scale = _HERTZ_PER_UNIT.get(str(fields.get("Units")).strip().lower())
    is_named_field = beside(path, "").name.endswith(("fieldmap", "fieldmaphz"))
    # Philips's map in Hz is often named as a phase, but spans 1 / (TE2 - TE1).
    if scale or is_named_field or np.isclose(np.ptp(values) * abs(gap), 1, rtol=0.05):
        # A map that wraps has both ends of its range side by side.
        period = np.ptp(values[head])
        inside = np.where(head, values, np.nan)
        if any((abs(np.diff(inside, axis=a)) > _WRAP * period).any() for a in range(3)):
            logger.info("%s wraps around, and is unwrapped.", path.name)
            values = _unwrapped(values, period, head)
        return (scale or 1) * values

    if not gap:
        raise ValueError(
            f"The sidecar of {path} must tell what it holds: a field by Units (Hz, "
            "rad/s or T), a phase difference by EchoTime1 and EchoTime2, or one of two "
            "phases by its own EchoTime, with the other phase beside it."
        )
    if "magnitude" not in files and image.n_volumes == 1:
        raise ValueError(
            f"{path} is a phase, which needs its magnitude. Put that beside it, with "
            "magnitude1 in the place of phasediff or phase1 in its name."
        )
    phase = in_radians(path, values)
    if second is not None:
        phase = in_radians(second, finite(read_map(second, image))) - phase
    return _unwrapped(phase, 2 * np.pi, head) / (2 * np.pi * gap)


def _echo_time(fields: Mapping[str, Any], name: str) -> float:
    """Return the field `name` in seconds, or 0 if it is lacking."""
    time = positive_number(fields, name) or 0
    return time / 1000 if time > _LONGEST_ECHO else time


def _unwrapped(values: NDArray, period: float, head: NDArray[np.bool_]) -> NDArray:
    """Add whole periods to `values`, (X, Y, Z), so that they are smooth in `head`."""
    # Only now, since scikit-image is slow to import.
    from skimage.restoration import unwrap_phase

    wrapped = np.ma.array(np.angle(np.exp(2j * np.pi * values / period)), mask=~head)
    phase = unwrap_phase(wrapped.squeeze(), rng=0).filled(0).reshape(head.shape)
    turns = phase / (2 * np.pi)
    return period * (turns - np.round(np.median(turns[head])))  # as the head is shimmed


def _is_coherent(values: NDArray) -> NDArray[np.bool_]:
    """Return where a map, which may wrap, is smooth, and so is no noise of the air."""
    phasors = np.exp(2j * np.pi * values / (np.ptp(values) or 1))
    return abs(ndimage.uniform_filter(phasors, 3)) > _LEAST_COHERENCE
