"""MRtrix3's files: images of harmonics, and responses with a row per shell."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dipy.reconst.shm import convert_sh_descoteaux_tournier
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import PathLike, real_array
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.core.sphere import sh_basis, sh_order_of, spiral
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.bids.sidecar import write_json
from dipy_kronsc.io.images import nifti_path, write_image
from dipy_kronsc.io.tables.text import Table, read_table

if TYPE_CHECKING:
    from dipy.reconst.mcsd import MultiShellResponse

_SHELLS = re.compile(r"\W*shells\s*:(.*)", re.IGNORECASE)
_WIDEST_RANGE = 30  # of the tissues' b0s; fluid's is up to 6 times white matter's


def save_mrtrix_sh(path: PathLike, shm_coeff: ArrayLike, affine: ArrayLike) -> None:
    """Save ODFs in MRtrix's basis and frame, with a JSON file that says so.

    Parameters
    ----------
    path : str or path-like
        A .nii or .nii.gz file. The JSON file gets the same stem.
    shm_coeff : array_like, shape (X, Y, Z, n_coeff)
        In DIPY's legacy descoteaux07 basis and voxel axes, as ``fit.shm_coeff``.
    affine : array_like, shape (4, 4)
        The image's affine.
    """
    sidecar = beside(nifti_path(path), ".json")
    with staged({"image": path, "sidecar": sidecar}) as drafts:
        coefficients = real_array("shm_coeff", shm_coeff)
        if coefficients.ndim != 4:
            raise ValueError(
                f"shm_coeff must be (X, Y, Z, n_coeff), not {coefficients.shape}. For "
                "a slice, add an axis: shm_coeff[:, :, None]."
            )
        order = sh_order_of(coefficients.shape[-1])
        converted = to_mrtrix(coefficients, affine)
        write_image(drafts["image"], converted, np.asarray(affine))
        write_json(drafts["sidecar"], describe_mrtrix_sh(order))


def to_mrtrix(coefficients: NDArray, affine: ArrayLike) -> NDArray[np.float32]:
    """Convert harmonics, (..., n_coeff), to MRtrix's basis and to world axes.

    They come in DIPY's legacy descoteaux07 basis, and in voxel axes.
    """
    order = sh_order_of(coefficients.shape[-1])
    directions = spiral(4 * coefficients.shape[-1])
    in_world_axes = sh_basis(directions, order)
    in_voxel_axes = sh_basis(directions @ voxel_to_world(affine), order)
    rotation = np.linalg.lstsq(in_world_axes, in_voxel_axes)[0]
    conversion = convert_sh_descoteaux_tournier(rotation.T).astype(np.float32)
    return coefficients.astype(np.float32) @ conversion


def describe_mrtrix_sh(sh_order_max: int) -> dict[str, Any]:
    """Return the sidecar of an image of harmonics in MRtrix's basis and frame."""
    return {
        "basis": "tournier07",
        "legacy": False,
        "frame": "world (scanner) axes",
        "sh_order_max": sh_order_max,
    }


class ResponseFiles(NamedTuple):
    """The responses in MRtrix's files, under the names of DIPY's `MultiShellResponse`.

    Attributes
    ----------
    response : ndarray, shape (n_shells, iso + n_degrees)
        A column for fluid, one for any grey matter, and white matter's zonal harmonics.
    iso : int
        The number of isotropic tissues.
    shells : ndarray, shape (n_shells,), or None
        The b-values; None if no file lists them, as after MRtrix's responsemean.
    """

    response: NDArray
    iso: int
    shells: NDArray | None


def read_mrtrix_responses(paths: Sequence[PathLike]) -> ResponseFiles:
    """Read the files of white matter, fluid and any grey matter, in any order."""
    tables = [read_table(path, fractions=True) for path in paths]
    # Only a fibre has more than one degree.
    white = [table for table in tables if table.values[:, 1:].any()]
    isotropic = [table for table in tables if not table.values[:, 1:].any()]
    named = ", ".join(map(str, paths))
    if len(white) != 1 or len(isotropic) not in (1, 2):
        raise ValueError(
            f"Of the response files ({named}), {len(white)} are of a fibre and "
            f"{len(isotropic)} isotropic. Give one of white matter, one of fluid and, "
            "if you have it, one of grey matter."
        )
    listed = [shells for shells in map(_listed_shells, tables) if shells is not None]
    row_counts = {len(rows) for rows in [table.values for table in tables] + listed}
    if len(row_counts) > 1 or not all(
        np.allclose(shells, listed[0], rtol=0.01, atol=1) for shells in listed
    ):
        raise ValueError(
            f"The response files ({named}) do not all have one row for each of the "
            "same shells. Give files that were made together."
        )
    columns = [table.values[:, 0] for table in isotropic]
    # Fluid comes first; it loses more of its signal than grey matter does.
    columns.sort(key=lambda signal: signal[-1] / (signal[0] or 1))
    response = np.column_stack([*columns, white[0].values])
    dimmest_b0 = response[0, : len(isotropic) + 1].min()
    largest = abs(response).max()
    if 0 < _WIDEST_RANGE * dimmest_b0 < largest:
        raise ValueError(
            f"In the response files ({named}), a tissue's b0 is {dimmest_b0:g}, beside "
            f"a value of {largest:g}. Write the numbers without thousands "
            "separators, and give files that were made together."
        )
    return ResponseFiles(response, len(isotropic), listed[0] if listed else None)


def _listed_shells(table: Table) -> NDArray | None:
    """Return the b-values in the file's comment "# Shells: 0,1000", if it has one."""
    for line in table.heading:
        if found := _SHELLS.match(line):
            return np.array(re.findall(r"\d+(?:\.\d*)?(?:e\+?\d+)?", found[1]), float)
    return None


def save_mrtrix_responses(
    response: "MultiShellResponse",
    *,
    wm: PathLike,
    gm: PathLike | None = None,
    csf: PathLike,
) -> None:
    """Save multi-tissue responses as MRtrix's text files.

    Parameters
    ----------
    response : MultiShellResponse
        As ``fit.with_odf("multi_tissue").response`` gives it.
    wm, gm, csf : str or path-like
        The files of white matter, grey matter and fluid. `gm` may be left out.
    """
    n_isotropic = getattr(response, "iso", None)
    if n_isotropic not in (1, 2) or (n_isotropic == 1 and gm is not None):
        raise ValueError(
            "response must be a MultiShellResponse with fluid and, if gm is given, "
            "grey matter. Take it from fit.with_odf('multi_tissue').response."
        )
    given = {"wm": wm, "gm": gm, "csf": csf}
    targets = {tissue: path for tissue, path in given.items() if path is not None}
    if len({os.path.realpath(path) for path in targets.values()}) < len(targets):
        raise ValueError("Each tissue needs a file of its own. Give different names.")
    with staged(targets) as drafts:
        for tissue, path in drafts.items():
            write_response(path, response, tissue)


def mean_responses(responses: Sequence[ResponseFiles]) -> ResponseFiles:
    """Average responses of the same shells, as MRtrix's responsemean does.

    Each tissue of each scan is first brought to the mean's brightness, so that a scan
    with a higher gain does not count for more.
    """
    first = responses[0]
    tables = np.array([files.response for files in responses])
    levels = tables[..., : first.iso + 1].clip(1e-30)
    gains = np.exp(np.log(levels.mean(axis=0) / levels).mean(axis=1))
    tissue_of_column = np.arange(tables.shape[2]).clip(max=first.iso)
    mean = (tables * gains[:, None, tissue_of_column]).mean(axis=0)
    return ResponseFiles(mean, first.iso, first.shells)


def write_response(path: Path, response: "MultiShellResponse", tissue: str) -> None:
    """Write the `tissue` "wm", "gm" or "csf" of a `MultiShellResponse`."""
    columns = {"csf": slice(1), "gm": slice(1, 2), "wm": slice(response.iso, None)}
    shells = ",".join(f"{bval:g}" for bval in response.shells)
    values = np.asarray(response.response)[:, columns[tissue]]
    np.savetxt(path, values, "%.17g", header=f"Shells: {shells}")
