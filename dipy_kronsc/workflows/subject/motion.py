"""What the commands say and write of a scan's motion and distortion."""

from pathlib import Path
from typing import Any

import numpy as np

from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.io import Scan
from dipy_kronsc.io.bids.sidecar import acquisition
from dipy_kronsc.preprocessing.motion.check import estimate_spread

COLUMNS = (
    *(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"),
    "framewise_displacement",
)
# Voxels between two volumes. The check gives a still scan up to 0.2; the real scans
# above this have their FA changed by 0.06 or more.
_PLAIN_MOTION = 0.6
_NEARLY_ALL = 99  # percent of the mask; the rest is its rim, where no field is sure


def summarise(scan: Scan) -> dict[str, Any]:
    """Return the entry of the report. Warn of plain motion that was not corrected."""
    motion, voxel_size = scan.motion, voxel_size_of(scan.affine)
    entry: dict[str, Any] = {"corrected": motion is not None}
    if motion is None:
        spread = estimate_spread(scan.data, scan.gtab, scan.mask, voxel_size)
    else:
        spread, moves = motion.spread, motion.framewise_displacement[1:]
        entry["mean_framewise_displacement"] = float(moves.mean())
        shifts, slopes = motion.eddy_currents[:, 0], motion.eddy_currents[:, 1:]
        entry["eddy_currents"] = {
            "largest_shift_mm": abs(shifts).max(),
            "largest_slope": np.linalg.norm(slopes, axis=1).max(),
            "shifts_mm": (shifts.round(3) + 0).tolist(),
        }
        entry |= {"phase_axis": motion.phase_axis, "notes": list(motion.limits)}
    if spread is not None:
        entry |= {"spread_mm": spread, "spread_voxels": spread / np.median(voxel_size)}
        if motion is None and entry["spread_voxels"] > _PLAIN_MOTION:
            warn(
                f"Some volumes lie about {spread:.2g} mm apart, from motion or eddy "
                "currents, which is fitted as anisotropy. Use --preprocess or "
                "--correct_motion."
            )
    return entry


def summarise_distortion(scan: Scan) -> dict[str, Any]:
    """Return that entry of the report."""
    if scan.field is None or scan.readout_time is None:
        return {"corrected": False}
    mm_per_hz = scan.readout_time * voxel_size_of(scan.affine)[scan.phase_axis]
    stated = acquisition(dict(scan.sidecar), scan.header)
    return {
        "corrected": True,
        "source": "field map" if "field map" in scan.steps else "runs",
        "shift_mm": np.percentile(abs(scan.field[scan.mask]), _NEARLY_ALL) * mm_per_hz,
        "field_is_scaled": bool(stated["phase_sign"] and stated["readout_time"]),
    }


def write_table(scan: Scan, path: Path) -> None:
    """Write a row for each volume, with the columns that BIDS pipelines use."""
    assert scan.motion is not None
    values = np.c_[scan.motion.parameters, scan.motion.framewise_displacement]
    rows = [[f"{value + 0:.6f}" for value in row] for row in values.round(6)]
    rows[0][-1] = "n/a"  # the first volume has none before it
    lines = map("\t".join, [COLUMNS, *rows])
    path.write_text("\n".join(lines) + "\n", "utf-8", newline="\n")
