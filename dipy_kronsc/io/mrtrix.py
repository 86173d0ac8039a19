"""ODFs for MRtrix3."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from dipy.reconst.shm import convert_sh_descoteaux_tournier
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import PathLike, real_array
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.core.sphere import sh_basis, sh_order_of, spiral
from dipy_kronsc.io.images import write_image
from dipy_kronsc.io.tables.text import write_json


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
    with staged({"image": path, "sidecar": sidecar_path(path)}) as drafts:
        coefficients = real_array("shm_coeff", shm_coeff)
        if coefficients.ndim != 4:
            raise ValueError(
                f"shm_coeff must be (X, Y, Z, n_coeff), not {coefficients.shape}. For "
                "a slice, add an axis: shm_coeff[:, :, None]."
            )
        order = sh_order_of(coefficients.shape[-1])
        write_image(
            drafts["image"], to_mrtrix(coefficients, affine), np.asarray(affine)
        )
        write_json(drafts["sidecar"], describe_mrtrix_sh(order))


def sidecar_path(path: PathLike) -> Path:
    """Return the JSON file that belongs to a NIfTI file."""
    stem, n_suffixes = re.subn(r"\.nii(\.gz)?$", "", str(path))
    if not n_suffixes:
        raise ValueError(f"{path} must end in .nii or .nii.gz.")
    return Path(f"{stem}.json")


def to_mrtrix(coefficients: NDArray, affine: ArrayLike) -> NDArray[np.float32]:
    """Turn (..., n_coeff) from DIPY's basis and voxel axes to MRtrix's and world."""
    order = sh_order_of(coefficients.shape[-1])
    world = spiral(4 * coefficients.shape[-1])
    rotation = np.linalg.lstsq(
        sh_basis(world, order),
        sh_basis(world @ voxel_to_world(affine), order),
        rcond=None,
    )[0]
    conversion = convert_sh_descoteaux_tournier(rotation.T).astype(np.float32)
    return coefficients.astype(np.float32) @ conversion


def describe_mrtrix_sh(sh_order_max: int) -> dict[str, Any]:
    """Return the sidecar of what `to_mrtrix` gives."""
    return {
        "basis": "tournier07",
        "legacy": False,
        "frame": "world (scanner) axes",
        "sh_order_max": sh_order_max,
    }
