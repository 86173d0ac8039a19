"""The files of `Scan.save`: writing them, and what reads them back."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import PathLike
from dipy_kronsc.core.axes import (
    USUAL_AXIS,
    check_slice_axis,
    swap_fsl_axes,
    voxel_size_of,
)
from dipy_kronsc.core.samples import check_scan, check_weights
from dipy_kronsc.core.scan import Scan
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.bids.sidecar import (
    SAVED_PARTS,
    SAVED_SCAN,
    is_saved_scan,
    write_json,
)
from dipy_kronsc.io.grids import fsl_affine, header_for
from dipy_kronsc.io.images import ImageFile, nifti_path, write_like

_EVERY_DIGIT = "%.17g"
# The fields of a sidecar that tell of the scanner and the contrast, and of no person.
_SCANNER_FIELDS = re.compile(
    "Manufacturer.*|MagneticFieldStrength|EchoTime|RepetitionTime|FlipAngle|.*Delta"
)


class SavedScan(NamedTuple):
    """What the sidecar of a saved scan records beyond BIDS's fields.

    Attributes
    ----------
    files : dict
        The paths of the scan's "mask" and of any "weights".
    b0_threshold : float
    is_mask_computed : bool
    lost_slices : ndarray of int, shape (n, 2), or None
        The slice and the volume of each; None if they were not looked for.
    """

    files: dict[str, Path]
    b0_threshold: float
    is_mask_computed: bool
    lost_slices: NDArray[np.intp] | None

    @classmethod
    def of(cls, image: Path, fields: Mapping[str, Any]) -> "SavedScan | None":
        """Return the record in the sidecar's `fields`; None for any other image."""
        if not is_saved_scan(fields):
            return None
        entry = fields[SAVED_SCAN]
        try:
            parts = ["mask", "weights"] if entry["HasWeights"] else ["mask"]
            lost = entry["LostSlices"]
            return cls(
                {part: beside(image, SAVED_PARTS[part]) for part in parts},
                float(entry["B0Threshold"]),
                bool(entry["MaskIsComputed"]),
                None if lost is None else np.array(lost, np.intp).reshape(-1, 2),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"In the sidecar of {image}, {SAVED_SCAN} is damaged ({error!r}). Save "
                "the scan again, or delete that field to read the image alone."
            ) from None

    def file(self, part: str) -> Path:
        """Return the path of the "mask" or the "weights", or raise if it is gone."""
        path = self.files[part]
        if not os.path.lexists(path):
            raise FileNotFoundError(
                f"{path} was saved with the scan, but is not there. Put it back, or "
                f"delete {SAVED_SCAN} from the sidecar to read the image alone."
            )
        return path

    def outliers(
        self, image: ImageFile, slice_axis: int | None
    ) -> NDArray[np.bool_] | None:
        """Return the lost slices as `Scan.outliers` has them, (slices, volumes)."""
        if self.lost_slices is None:
            return None
        n_slices = image.grid[USUAL_AXIS if slice_axis is None else slice_axis]
        outliers = np.zeros((n_slices, image.n_volumes), bool)
        if (self.lost_slices >= outliers.shape).any():
            raise ValueError(
                f"The sidecar of {image.path} lists lost slices that the image does "
                f"not have. If it was cut, delete {SAVED_SCAN} from the sidecar."
            )
        slices, volumes = self.lost_slices.T
        outliers[slices, volumes] = True
        return outliers


def save_scan(scan: Scan, path: PathLike) -> None:
    """Write the files that `Scan.save` describes."""
    image = nifti_path(path)
    files = {part: beside(image, ending) for part, ending in SAVED_PARTS.items()}
    with staged({"image": image} | files, optional=["weights"]) as drafts:
        write_scan(scan, drafts)
        write_json(drafts["json"], saved_fields(scan))


def write_scan(scan: Scan, files: Mapping[str, Path]) -> None:
    """Write a scan's "image", "bval", "bvec", "mask" and any "weights" to `files`."""
    data, mask = check_scan(scan.data, scan.mask, scan.gtab)
    if data.ndim != 4:
        raise ValueError(
            f"data has shape {data.shape}, but a file holds (X, Y, Z, N). For one "
            "slice, give data[:, :, None]."
        )
    voxel_size_of(scan.affine)  # raises for a bad affine
    check_slice_axis(scan.slice_axis)
    header = header_for(scan.header, data.shape, np.asarray(scan.affine))
    frequency_axis, phase_axis, _ = header.get_dim_info()
    header.set_dim_info(frequency_axis, phase_axis, scan.slice_axis)
    if scan.weights is not None:
        weights = check_weights(scan.weights, data.shape, mask)
        # Outside the mask they may hold anything, but not in a file.
        weights = weights.astype(np.float32)
        np.nan_to_num(weights, copy=False).clip(0, 1, out=weights)
        write_like(files["weights"], weights, header)
    dtype = np.complex64 if np.iscomplexobj(data) else np.float32
    write_like(files["image"], data.astype(dtype, copy=False), header)
    write_like(files["mask"], mask.astype(np.uint8), header)
    bvecs = swap_fsl_axes(scan.gtab.bvecs, fsl_affine(header))
    np.savetxt(files["bval"], scan.gtab.bvals[None], _EVERY_DIGIT)
    np.savetxt(files["bvec"], bvecs.T + 0, _EVERY_DIGIT)  # adding 0 turns -0 into 0


def derived_fields(scan: Scan, steps: Sequence[str]) -> dict[str, Any]:
    """Return the sidecar of an image that was made from `scan` by `steps` in all.

    Of the scan's own sidecar it has only what tells of the scanner and the contrast.
    """
    fields = {
        name: value
        for name, value in scan.sidecar.items()
        if _SCANNER_FIELDS.fullmatch(name)
    }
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
        if scan.phase_axis is not None:
            axis = "ijk"[scan.phase_axis]
            if scan.phase_sign is None:
                fields["PhaseEncodingAxis"] = axis
            else:
                sign = "-" if scan.phase_sign == -1 else ""
                fields["PhaseEncodingDirection"] = axis + sign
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
