"""The map between a scan and the template, in both directions."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import distance_transform_edt

from dipy_kronsc._utils.atomic import staged
from dipy_kronsc._utils.checks import PathLike, real_array
from dipy_kronsc.atlas.template import Volume, template
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.io.atlases import write_itk_field
from dipy_kronsc.io.images import nifti_path
from dipy_kronsc.preprocessing.motion.spline import linear

_SIDE = 2  # mm; of the voxels of images in the template's space
_NEAR_BRAIN = 8.0  # mm; labels of the cortex reach this far beyond the brain's mask


@dataclass(frozen=True)
class TemplateWarp:
    """The result of `register_to_template`.

    Attributes
    ----------
    correlation : float
        Of the detail of the FA with the template's, after the affine map alone.
    least_jacobian : float
        The least local volume in the brain, over the median one.
    """

    correlation: float
    least_jacobian: float
    brain: Volume = field(repr=False)
    # The displacements of the template's points, and those of the scan's.
    forward: Volume = field(repr=False)
    backward: Volume = field(repr=False)

    def to_template(self, image: ArrayLike) -> tuple[NDArray, NDArray]:
        """Resample an image of the scan, (X, Y, Z), linearly in the template's space.

        Returns
        -------
        values : ndarray, shape (99, 117, 95)
            On voxels of 2 mm. It is 0 outside the scan's view.
        affine : ndarray, shape (4, 4)
        """
        values = real_array("image", image)
        if values.shape != self.brain.values.shape:
            raise ValueError(
                f"The image has shape {values.shape}. Give one on the scan's voxels, "
                f"{self.brain.values.shape}."
            )
        grid = template(_SIDE, 1.0)
        in_view, voxels = self._voxels
        moved = np.zeros(len(in_view), np.float32)
        moved[in_view] = linear(values, voxels)
        return moved.reshape(grid.values.shape), grid.affine.copy()

    def points_to_scan(self, points: ArrayLike) -> NDArray:
        """Return where the template's `points`, (..., 3), lie in the scan's world."""
        return _moved(self.forward, points)

    def points_to_template(self, points: ArrayLike) -> NDArray:
        """Return where `points` of the scan's world, (..., 3), lie in the template."""
        return _moved(self.backward, points)

    def imaged(self, points: NDArray) -> NDArray[np.bool_]:
        """Return which of the template's `points`, (..., 3), the scan shows."""
        flat = points.reshape(-1, 3).T
        places = self.forward.moved(flat)
        is_cortex = template(_SIDE, 1.0).nearest(flat) < 0.5
        is_near = is_cortex & self._near_brain.nearest(places)
        return (self.brain.nearest(places) | is_near).reshape(points.shape[:-1])

    def save(self, to_template: PathLike, to_scan: PathLike) -> None:
        """Write the two fields with which ``antsApplyTransforms`` moves images."""
        paths = {"forward": nifti_path(to_template), "backward": nifti_path(to_scan)}
        with staged(paths) as drafts:
            write_itk_field(drafts["forward"], *self.forward)
            write_itk_field(drafts["backward"], *self.backward)

    @cached_property
    def _near_brain(self) -> Volume:
        sides = voxel_size_of(self.brain.affine)
        distances = distance_transform_edt(~self.brain.values, sides)
        return Volume(distances <= _NEAR_BRAIN, self.brain.affine)

    @cached_property
    def _voxels(self) -> tuple[NDArray[np.bool_], NDArray]:
        """Which voxels of `to_template` the scan shows, and where in it, (3, P)."""
        voxels = self.brain.voxels(self.forward.moved(template(_SIDE, 1.0).points()))
        ends = np.c_[list(self.brain.values.shape)] - 0.5
        in_view = ((voxels >= -0.5) & (voxels < ends)).all(axis=0)
        return in_view, voxels[:, in_view]


def _moved(shifts: Volume, points: ArrayLike) -> NDArray:
    places = real_array("points", points)
    if places.shape[-1:] != (3,):
        raise ValueError(f"points must have the shape (..., 3), not {places.shape}.")
    return shifts.moved(places.reshape(-1, 3).T).T.reshape(places.shape)
