"""Measured field maps, of each kind that BIDS knows."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc._utils.checks import PathLike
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
_BLUR = 0.6  # voxels: the phase's noise would show in the Jacobian
_LONGEST_ECHO = 0.2  # seconds; a larger number is in ms


class FieldMap(NamedTuple):
    """A measured field, on its own grid.

    Attributes
    ----------
    hertz : ndarray, shape (X, Y, Z)
        The field in Hz, continued beyond the head.
    magnitude : ndarray, shape (X, Y, Z), or None
    affine : ndarray, shape (4, 4)
    path : Path
    """

    hertz: NDArray[np.float32]
    magnitude: NDArray | None
    affine: NDArray
    path: Path


def field_map_files(path: Path) -> dict[str, Path]:
    """Return the "field" itself, and any "magnitude" and "second phase" beside it."""
    stem = beside(path, "").name
    prefix = re.sub(r"(phasediff|phase[12]|fieldmap)$", "", stem)
    first_echo = re.sub(r"_e2_ph$", "_e1", stem)  # as dcm2niix names it
    stems = {"magnitude": [f"{prefix}magnitude1", f"{prefix}magnitude", first_echo]}
    if stem.endswith(("phase1", "phase2")):
        stems["second phase"] = [f"{prefix}phase1", f"{prefix}phase2"]
    files = {"field": path}
    for role, names in stems.items():
        found = first_existing(
            path.with_name(name + extension)
            for name in names
            if name != stem
            for extension in (".nii.gz", ".nii")
        )
        if found:
            files[role] = found
    return files


def read_field_map(path: PathLike) -> FieldMap:
    """Read a phase difference, the first of two phases, or a field."""
    image = ImageFile(path)
    files = field_map_files(image.path)
    values = read_map(path, image)
    fields = fields_of(image.path)
    head = np.isfinite(values)
    magnitude = None
    if "magnitude" in files:  # of which some scanners store both echoes in one file
        n_echoes = ImageFile(files["magnitude"]).n_volumes
        echoes = read_beside(files["magnitude"], image, n_echoes)
        magnitude = np.nan_to_num(echoes[..., 0])
        head &= _head_in(magnitude)
    if not head.any():
        raise ValueError(f"{path} holds no values where its magnitude has signal.")
    scale = _HERTZ_PER_UNIT.get(str(fields.get("Units")).strip().lower())
    if scale is not None:
        hertz = scale * values
        if magnitude is not None and values.any():
            head &= values != 0  # where the field map was masked
    else:
        hertz = _from_phase(files, image, values, head)
    # The outermost voxels mix tissue with air, so the next ones stand in for them.
    core = ndimage.binary_erosion(head, border_value=1)
    if not core.any():
        core = head
    nearest = ndimage.distance_transform_edt(
        ~core, return_distances=False, return_indices=True
    )
    hertz = hertz[tuple(nearest)]
    if magnitude is not None:
        hertz = ndimage.gaussian_filter(hertz, _BLUR, mode="nearest")
    return FieldMap(hertz.astype(np.float32), magnitude, image.affine, image.path)


def _from_phase(
    files: dict[str, Path], image: ImageFile, values: NDArray, head: NDArray[np.bool_]
) -> NDArray:
    """Return the field in Hz, (X, Y, Z): the unwrapped phase over 2 pi (TE2 - TE1)."""
    path = files["field"]
    second = files.get("second phase")
    if second is None:
        first_echo = positive_number(fields_of(path), "EchoTime1")
        second_echo = positive_number(fields_of(path), "EchoTime2")
    else:
        first_echo = positive_number(fields_of(path), "EchoTime")
        second_echo = positive_number(fields_of(second), "EchoTime")
    if first_echo is None or second_echo is None or first_echo == second_echo:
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
    seconds_per_unit = 1e-3 if first_echo > _LONGEST_ECHO else 1
    return phase / (2 * np.pi * seconds_per_unit * (second_echo - first_echo))


def _head_in(magnitude: NDArray) -> NDArray[np.bool_]:
    """Return the largest connected bright part of a magnitude image.

    Only one, since the phase of one part tells nothing of another's whole turns.
    """
    smooth = ndimage.uniform_filter(magnitude, 3)
    least = _DARKEST_TISSUE * np.percentile(magnitude, 99)
    is_bright = np.minimum(smooth, magnitude) > least
    labels, _ = ndimage.label(is_bright)
    largest = np.bincount(labels[is_bright], minlength=1).argmax()
    return is_bright & (labels == largest)
