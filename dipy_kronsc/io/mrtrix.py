"""ODFs for MRtrix3."""

from typing import Any

import numpy as np
from dipy.reconst.shm import convert_sh_descoteaux_tournier
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import PathLike, real_array
from dipy_kronsc.core.axes import voxel_to_world
from dipy_kronsc.core.sphere import sh_basis, sh_order_of, spiral
from dipy_kronsc.io.bids.files import beside
from dipy_kronsc.io.images import nifti_path, write_image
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
