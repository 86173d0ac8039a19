"""One scan, with all that is known of it and all that was done to it."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._estimate.samples.samples import check_scan, check_weights
from dipy_kronsc._estimate.samples.slice_axis import check_slice_axis
from dipy_kronsc._utils.atomic import PathLike, staged
from dipy_kronsc._utils.checks import finite
from dipy_kronsc.io._bids.files import beside
from dipy_kronsc.io._bids.sidecar import SAVED_PARTS, SAVED_SCAN
from dipy_kronsc.io._frames import swap_fsl_axes, voxel_size_of
from dipy_kronsc.io._grids import fsl_affine, header_for
from dipy_kronsc.io._images import write_like
from dipy_kronsc.io._tables.text import write_json

FLOOR_STEP = "Rician floor"  # in `Scan.steps`, once that has been removed

_EVERY_DIGIT = "%.17g"
_OF_SCANNER = re.compile(
    "Manufacturer.*|MagneticFieldStrength|EchoTime|RepetitionTime|FlipAngle|.*Delta"
)
_WHOLE = 0.99  # of the mean weight of the best b0; one lost slice costs more
_HEAD_RADIUS = 50.0  # mm; the usual one in the framewise displacement


@dataclass(frozen=True)
class Motion:
    """The motion that was taken out of a scan of N volumes.

    Attributes
    ----------
    transforms : ndarray, shape (N, 4, 4)
        In world coordinates, from a point of the first b0 to where each volume saw it.
        They include the eddy currents, but not the field.
    parameters : ndarray, shape (N, 6)
        The head's own motion, in world axes: the shift of the mask's centre in mm, and
        the rotation about it as a rotation vector in radians.
    eddy_currents : ndarray, shape (N, 4)
        How far they moved that centre along the phase encoding's voxel axis, in mm, and
        the slopes of that shift along the world's axes.
    spread : float or None
        The most by which the head moved between two volumes, in mm; None if nothing
        could be seen.
    phase_axis : int or None
        The voxel axis of the eddy currents: the known one, or else the one that showed.
    limits : tuple of str
        A sentence for each part of the correction that the scan did not allow.
    """

    transforms: NDArray
    parameters: NDArray
    eddy_currents: NDArray
    spread: float | None = None
    phase_axis: int | None = None
    limits: tuple[str, ...] = ()

    @property
    def framewise_displacement(self) -> NDArray:
        """How far the head moved since the volume before, in mm, (N,); 0 at first."""
        return framewise_displacement(self.parameters)


@dataclass(frozen=True, repr=False)
class Scan:
    """A diffusion scan, as `read_scan` and `preprocess` return it.

    Attributes
    ----------
    data : ndarray of float32 or complex64, shape (X, Y, Z, N)
    gtab : GradientTable
        With unit directions in voxel axes.
    mask : ndarray of bool, shape (X, Y, Z)
    affine : ndarray, shape (4, 4)
        From voxels to world coordinates in mm.
    header : nibabel.Nifti1Header or None
    weights : ndarray, shape (X, Y, Z, N) or such as (1, 1, Z, N), or None
        How far each sample is to be trusted, from 0 to 1.
    slice_axis, phase_axis : int or None
        The voxel axes of the slices and of the phase encoding, if they are known.
    phase_sign : int or None
        1 for an encoding such as "j", and -1 for "j-".
    readout_time : float or None
        BIDS's ``TotalReadoutTime``, in seconds.
    sidecar : mapping
        All fields of the image's JSON files.
    fsl_bvecs : bool or None
        Whether its file was read by FSL's rule; None if nothing told, and it was not.
    is_mask_computed : bool
    steps : tuple of str
        What `preprocess` did, in order.
    motion : Motion or None
        What it took out: `parameters`, `eddy_currents`, `transforms` and
        `framewise_displacement`.
    outliers : ndarray of bool, shape (slices, N), or None
        The slices that lost signal, as they were acquired, if it looked for them.
    field : ndarray of float32, shape (X, Y, Z), or None
        The field in Hz whose distortion it corrected.
    noise_gain : float
        The noise after its resampling, over the raw noise. The Rician floor stays that
        of the raw noise.
    """

    data: NDArray
    gtab: GradientTable
    mask: NDArray[np.bool_]
    affine: NDArray
    header: Any
    weights: NDArray[np.float32] | None = None
    slice_axis: int | None = None
    _: KW_ONLY
    phase_axis: int | None = None
    phase_sign: int | None = None
    readout_time: float | None = None
    sidecar: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    fsl_bvecs: bool | None = None
    is_mask_computed: bool = False
    steps: tuple[str, ...] = ()
    motion: Motion | None = None
    outliers: NDArray[np.bool_] | None = None
    field: NDArray[np.float32] | None = None
    noise_gain: float = 1.0

    def __repr__(self) -> str:
        done = f"done: {', '.join(self.steps)}" if self.steps else "as it was read"
        return f"<Scan: shape {np.shape(self.data)}, {done}>"

    def save(self, path: PathLike) -> None:
        """Write the scan, so that `read_scan` of `path` gives the same fit.

        Beside the image go files of the same stem: ``.bval``, ``.bvec`` by FSL's rule,
        ``.json``, ``.mask.nii.gz`` and, if there are weights, ``.weights.nii.gz``. The
        records `motion` and `field` are not saved.

        Parameters
        ----------
        path : str or path-like
            A .nii or .nii.gz file. Files that are already there are replaced only once
            all the new ones are complete.
        """
        if not str(path).endswith((".nii", ".nii.gz")):
            raise ValueError(f"{path} must end in .nii or .nii.gz.")
        files = {"image": Path(path)}
        files |= {part: beside(Path(path), end) for part, end in SAVED_PARTS.items()}
        with staged(files, optional=["weights"]) as drafts:
            write_scan(self, drafts)
            write_json(drafts["json"], saved_fields(self))


def write_scan(scan: Scan, files: Mapping[str, Path]) -> None:
    """Write its "image", "bval", "bvec", "mask" and any "weights" to those `files`."""
    data, mask = check_scan(scan.data, scan.mask, scan.gtab)
    if data.ndim != 4:
        raise ValueError(
            f"data has shape {data.shape}, but a file holds (X, Y, Z, N). For one "
            "slice, give data[:, :, None]."
        )
    voxel_size_of(scan.affine)
    check_slice_axis(scan.slice_axis)
    header = header_for(scan.header, data.shape, np.asarray(scan.affine))
    frequency_axis, phase_axis, _ = header.get_dim_info()
    header.set_dim_info(frequency_axis, phase_axis, scan.slice_axis)
    if scan.weights is not None:
        weights = check_weights(scan.weights, data.shape, mask)
        # Outside the mask they may hold anything, but not in a file.
        weights = finite(weights.astype(np.float32)).clip(0, 1)
        write_like(files["weights"], weights, header)
    dtype = np.complex64 if np.iscomplexobj(data) else np.float32
    write_like(files["image"], data.astype(dtype, copy=False), header)
    write_like(files["mask"], mask.astype(np.uint8), header)
    bvecs = swap_fsl_axes(scan.gtab.bvecs, fsl_affine(header))
    np.savetxt(files["bval"], scan.gtab.bvals[None], _EVERY_DIGIT)
    np.savetxt(files["bvec"], bvecs.T + 0, _EVERY_DIGIT)  # the sum has no -0


def derived_fields(scan: Scan, steps: Sequence[str]) -> dict[str, Any]:
    """Return the sidecar of an image that was made from `scan` by `steps` in all.

    Of the scan's own sidecar it has only what tells of the scanner and the contrast.
    """
    fields = {n: v for n, v in scan.sidecar.items() if _OF_SCANNER.fullmatch(n)}
    if scan.slice_axis is not None:
        fields["SliceEncodingDirection"] = "ijk"[scan.slice_axis]
    return fields | {
        "SkullStripped": False,
        "GeneratedBy": [{"Name": "dipy_kronsc"}],
        "Steps": list(dict.fromkeys(steps)),
    }


def saved_fields(scan: Scan) -> dict[str, Any]:
    """Return the sidecar that goes with the files of `write_scan`."""
    fields = derived_fields(scan, scan.steps)
    # Once it is corrected the encoding is left out, so that no tool corrects again.
    if "distortion" not in scan.steps:
        if scan.phase_axis is not None and scan.phase_sign is None:
            fields["PhaseEncodingAxis"] = "ijk"[scan.phase_axis]
        elif scan.phase_axis is not None:
            sign = "-" if scan.phase_sign == -1 else ""
            fields["PhaseEncodingDirection"] = "ijk"[scan.phase_axis] + sign
        if scan.readout_time is not None:
            fields["TotalReadoutTime"] = scan.readout_time
    fields["NoiseGain"] = scan.noise_gain
    fields[SAVED_SCAN] = {
        "B0Threshold": scan.gtab.b0_threshold,
        "MaskIsComputed": scan.is_mask_computed or scan.mask is None,
        "HasWeights": scan.weights is not None,
        "LostSlices": None if scan.outliers is None else np.argwhere(scan.outliers),
    }
    return fields


def is_complex(scan: Scan) -> bool:
    """Return whether `scan` came with its phase, and so has no Rician floor."""
    return np.iscomplexobj(scan.data) or "phase" in scan.steps


def first_b0(scan: Scan) -> NDArray[np.float32]:
    """Return the magnitude of one whole b0, which the head's motion has not blurred."""
    volumes = np.flatnonzero(scan.gtab.b0s_mask)
    if scan.weights is not None:
        weights = np.broadcast_to(scan.weights, scan.data.shape)
        shares = np.array([weights[..., volume].mean() for volume in volumes])
        volumes = volumes[shares >= _WHOLE * shares.max()]
    return finite(abs(scan.data[..., volumes[0]])).astype(np.float32)


def framewise_displacement(parameters: NDArray) -> NDArray:
    """Return that of Power et al. (2012), (N,), for rigid `parameters`, (N, 6)."""
    changes = abs(np.diff(parameters, axis=0, prepend=parameters[:1]))
    return changes @ np.repeat([1, _HEAD_RADIUS], 3)
