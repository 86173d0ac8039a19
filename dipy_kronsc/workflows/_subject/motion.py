"""A subject's motion: corrected, or only looked for, and what is written about it."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.warn import logger, warn
from dipy_kronsc.align._correction import correct_and_explain, framewise_displacement
from dipy_kronsc.align._motion_check import estimate_spread
from dipy_kronsc.io import Scan
from dipy_kronsc.io._frames import voxel_size_of

COLUMNS = (
    *(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"),
    "framewise_displacement",
)
# Voxels between two volumes. A glance at a still scan gives up to 0.2; the real scans
# above this have their FA changed by 0.06 or more.
_PLAIN_MOTION = 0.6


@dataclass(frozen=True)
class Motion:
    """What is known of it.

    Attributes
    ----------
    spread : float or None
        The most by which two volumes lay apart, in mm.
    side : float
        Of a voxel, in mm.
    numbers, outliers : ndarray, or None if it was not corrected
        `MotionCorrection.motion`, (N, 6), and its lost slices.
    notes : tuple of str
        On the parts of the correction that the scan did not allow.
    """

    spread: float | None
    side: float
    numbers: NDArray | None = None
    outliers: NDArray[np.bool_] | None = None
    phase_axis: int | None = None
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """Return its entry in the report."""
        entry: dict[str, Any] = {"corrected": self.numbers is not None}
        if self.spread is not None:
            entry |= {
                "spread_mm": self.spread,
                "spread_voxels": self.spread / self.side,
            }
        if self.numbers is not None:
            moves = framewise_displacement(self.numbers)[1:]
            entry["mean_framewise_displacement"] = float(moves.mean())
            entry |= {"phase_axis": self.phase_axis, "notes": list(self.notes)}
        return entry

    def write_table(self, path: Path) -> None:
        """Write a row for each volume, with the columns that BIDS pipelines use."""
        assert self.numbers is not None
        values = np.c_[self.numbers, framewise_displacement(self.numbers)]
        rows = [[f"{value + 0:.6f}" for value in row] for row in values.round(6)]
        rows[0][-1] = "n/a"  # the first volume has none before it
        lines = map("\t".join, [COLUMNS, *rows])
        path.write_text("\n".join(lines) + "\n", "utf-8", newline="\n")


def corrected(
    scan: Scan, phase_axis: int | None, is_asked_for: bool
) -> tuple[Scan, Motion]:
    """Return the aligned scan. Its limits are warnings if the user asked for it."""
    logger.info("Correcting motion and eddy currents.")
    result, notes, spread = correct_and_explain(
        *(scan.data, scan.gtab, scan.affine, scan.mask),
        *(phase_axis, scan.slice_axis, scan.weights, sys.stderr.isatty()),
    )
    for note in notes:
        warn(note) if is_asked_for else logger.info("%s", note)
    if spread is not None:
        logger.info("The volumes lay up to %.2g mm apart.", spread)
    weights = None if result.weights.min() == 1 else result.weights
    scan = replace(scan, data=result.data, gtab=result.gtab, weights=weights)
    scan = replace(scan, slice_axis=result.slice_axis)
    found = result.motion, result.outliers, result.phase_axis, tuple(notes)
    return scan, Motion(spread, _side(scan), *found)


def without_emptied_voxels(scan: Scan) -> Scan:
    """Trim a computed mask: resampling can leave a nearly dark voxel with no signal."""
    mask = scan.mask.copy()
    is_lit = (scan.data != 0)[mask]
    if scan.weights is not None:  # the fit fills those samples in
        is_lit |= (scan.weights == 0)[mask]
    b0s = scan.gtab.b0s_mask
    mask[scan.mask] = is_lit[:, b0s].any(axis=1) & is_lit[:, ~b0s].any(axis=1)
    return replace(scan, mask=mask)


def uncorrected(scan: Scan) -> Motion:
    """Return what a glance shows, and warn if that is plain motion."""
    spread = estimate_spread(
        scan.data, scan.gtab, scan.mask, voxel_size_of(scan.affine)
    )
    if spread is not None and spread > _PLAIN_MOTION * _side(scan):
        warn(
            f"Some volumes lie about {spread:.2g} mm apart, from motion or eddy "
            "currents, which is fitted as anisotropy. Use --correct_motion."
        )
    return Motion(spread, _side(scan))


def _side(scan: Scan) -> float:
    return float(np.median(voxel_size_of(scan.affine)))
