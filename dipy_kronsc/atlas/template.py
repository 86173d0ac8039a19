"""MNI's template of white matter, which nilearn's wheel holds."""

import importlib
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from dipy_kronsc.preprocessing.motion.spline import linear, smoothed
from dipy_kronsc.preprocessing.motion.transforms import apply

SPACE = "MNI152NLin2009aSym"


class Volume(NamedTuple):
    """An image, (X, Y, Z) or (X, Y, Z, n), and its affine."""

    values: NDArray
    affine: NDArray

    @property
    def voxel_volume(self) -> float:
        """The volume of a voxel, in mm^3."""
        return float(abs(np.linalg.det(self.affine)))

    def voxels(self, points: NDArray) -> NDArray:
        """Return the place in voxels, (3, P), of `points` in the world, (3, P)."""
        return apply(np.linalg.inv(self.affine), points)

    def points(self) -> NDArray:
        """Return the centres of all voxels in the world, (3, P), in C's order."""
        voxels = np.indices(self.values.shape[:3], np.float32)
        return apply(self.affine, voxels.reshape(3, -1))

    def at(self, points: NDArray) -> NDArray:
        """Interpolate a 3D image at `points`, (3, P); outside, it has its edge."""
        return linear(self.values, self.voxels(points))

    def nearest(self, points: NDArray) -> NDArray:
        """Return the voxel of a 3D image at each of `points`, (3, P); outside, 0."""
        voxels = self.voxels(points)
        return map_coordinates(self.values, voxels, order=0, mode="grid-constant")

    def moved(self, points: NDArray) -> NDArray:
        """Return `points`, (3, P), after this field of displacements, (X, Y, Z, 3)."""
        voxels = self.voxels(points)
        return points + [linear(self.values[..., axis], voxels) for axis in range(3)]


def require_template() -> None:
    """Raise unless the template is installed."""
    try:
        importlib.import_module("nilearn")
    except ImportError:
        raise ImportError(
            "MNI's template comes with nilearn. Install the 'atlas' extra: pip install "
            "'.[atlas]' in the dipy_kronsc folder, or pip install nilearn."
        ) from None


@cache
def tissues() -> Volume:
    """Return the shares of white and of grey matter, (X, Y, Z, 2), on 1 mm voxels."""
    require_template()
    # Only now, since nilearn is optional.
    from nilearn.datasets import load_mni152_gm_template, load_mni152_wm_template

    white = load_mni152_wm_template(1)
    grey = load_mni152_gm_template(1)
    return Volume(np.stack([white.dataobj, grey.dataobj], axis=-1), white.affine)


@cache
def template(side: int, blur: float, grey: float = 0.0) -> Volume:
    """Return white matter, and `grey` times grey matter, after a `blur` in mm.

    The voxels have a `side` in mm. All such grids share their first voxel and view.
    """
    shares, affine = tissues()
    values = smoothed(shares @ np.array([1, grey], np.float32), (blur, blur, blur))
    return Volume(values[::side, ::side, ::side].copy(), affine * [side, side, side, 1])
