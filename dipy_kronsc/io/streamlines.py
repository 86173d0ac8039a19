"""Tractograms, and the transform that takes them to the anatomy."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
from nibabel.streamlines import Field, LazyTractogram
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc.io.grids import affine_of, mm_per_unit

_TO_ITK = np.diag([-1.0, -1, 1, 1])  # its world is left, posterior and superior
_FIXED_DATE = 10**9  # seconds since 1970; the true date would differ in a rerun


def write_tractogram(
    path: Path,
    streamlines: Iterable[NDArray],
    header: nib.Nifti1Header,
    groups: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Write streamlines as they come, as TRX, TCK or TRK by the name of `path`.

    Parameters
    ----------
    path : Path
    streamlines : iterable of ndarray, shape (n_points, 3)
        In world coordinates, in mm.
    header : Nifti1Header
        That of the scan. The file gets its grid, and its unit as the maps do, since
        other programs compare the bare numbers.
    groups : mapping of str to array_like, optional
        For TRX, the numbers of the streamlines in each named group.
    """
    affine = affine_of(header)
    shape = header.get_data_shape()[:3]
    unit = mm_per_unit(header)
    lines = streamlines if unit == 1 else (line / unit for line in streamlines)
    if path.suffix == ".trx":
        _write_trx(path, lines, affine, shape, groups or {})
        return
    grid = {
        Field.VOXEL_TO_RASMM: affine,
        Field.DIMENSIONS: shape,
        Field.VOXEL_SIZES: nib.affines.voxel_sizes(affine),
        Field.VOXEL_ORDER: "".join(nib.aff2axcodes(affine)),
    }
    tractogram = LazyTractogram(lambda: iter(lines), affine_to_rasmm=np.eye(4))
    nib.streamlines.save(
        tractogram, path, header=grid if path.suffix == ".trk" else None
    )


def _write_trx(
    path: Path,
    streamlines: Iterable[NDArray],
    affine: NDArray,
    shape: tuple[int, ...],
    groups: Mapping[str, ArrayLike],
) -> None:
    """Fill a TRX folder beside `path`, and let trx-python pack it."""
    # Only now, since it is slow to import.
    from trx.trx_file_memmap import zip_from_folder

    with TemporaryDirectory(dir=path.parent) as name:
        folder = Path(name)
        n_points = 0
        n_lines = 0
        with (
            (folder / "positions.3.float32").open("wb", buffering=2**20) as positions,
            (folder / "offsets.uint64").open("wb") as offsets,
        ):
            offsets.write(bytes(8))
            for line in streamlines:
                n_points += len(line)
                n_lines += 1
                positions.write(np.asarray(line, "<f4").tobytes())
                offsets.write(n_points.to_bytes(8, "little"))
        fields = {
            "DIMENSIONS": shape,
            "VOXEL_TO_RASMM": affine.tolist(),
            "NB_VERTICES": n_points,
            "NB_STREAMLINES": n_lines,
        }
        (folder / "header.json").write_text(json.dumps(fields))
        (folder / "groups").mkdir()
        for group, members in groups.items():
            np.asarray(members, "<u4").tofile(folder / "groups" / f"{group}.uint32")
        for member in folder.rglob("*"):
            os.utime(member, (_FIXED_DATE, _FIXED_DATE))
        zip_from_folder(name, str(path))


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
