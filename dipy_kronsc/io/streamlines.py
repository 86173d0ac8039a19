"""Tractograms, and the transform that takes them to the anatomy."""

import json
from pathlib import Path
from typing import TYPE_CHECKING
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from dipy.io.stateful_tractogram import StatefulTractogram

_TO_ITK = np.diag([-1.0, -1, 1, 1])  # its world is left, posterior and superior


def write_tractogram(path: Path, tractogram: "StatefulTractogram") -> None:
    """Write a `StatefulTractogram` in world coordinates as TRX, TCK or TRK, by name."""
    if path.suffix == ".trx":
        _write_trx(path, tractogram)
        return
    # Only now, since it is slow to import.
    from dipy.io.streamline import save_tractogram

    save_tractogram(tractogram, str(path), bbox_valid_check=False)


def _write_trx(path: Path, tractogram: "StatefulTractogram") -> None:
    """Write a TRX file, one streamline at a time.

    DIPY's writer holds two more copies of all the points, which is gigabytes for a
    million streamlines.
    """
    lines = tractogram.streamlines
    offsets = np.cumsum([0, *map(len, lines)], dtype="<u8")
    header = {
        "DIMENSIONS": tractogram.dimensions.tolist(),
        "VOXEL_TO_RASMM": tractogram.affine.tolist(),
        "NB_VERTICES": int(offsets[-1]),
        "NB_STREAMLINES": len(lines),
    }
    # A bare ZipInfo has no date, which would differ in a rerun.
    with ZipFile(path, "w") as archive:
        archive.writestr(ZipInfo("header.json"), json.dumps(header))
        archive.writestr(ZipInfo("offsets.uint64"), offsets.tobytes())
        positions = ZipInfo("positions.3.float32")
        with archive.open(positions, "w", force_zip64=True) as file:
            for line in lines:
                file.write(line.astype("<f4").tobytes())


def write_itk_transform(path: Path, to_anatomy: NDArray) -> None:
    """Write the transform with which ANTs resamples the scan to the anatomy.

    `to_anatomy`, (4, 4), takes the scan's world coordinates to the anatomy's. ITK's
    transforms go the other way, from the points of the fixed image.
    """
    matrix = _TO_ITK @ np.linalg.inv(to_anatomy) @ _TO_ITK
    numbers = " ".join(f"{x:.9g}" for x in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    path.write_text(
        "#Insight Transform File V1.0\n#Transform 0\n"
        f"Transform: AffineTransform_double_3_3\nParameters: {numbers}\n"
        "FixedParameters: 0 0 0\n"
    )
