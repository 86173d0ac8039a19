"""From a scan's FA to its warp to the template: an affine map, and then DIPY's SyN."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dipy_kronsc.atlas.affine import affine_to_template, correlation
from dipy_kronsc.atlas.maps import TensorMaps
from dipy_kronsc.atlas.template import Volume, template
from dipy_kronsc.atlas.warp import TemplateWarp
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.preprocessing.motion.spline import local_detail, smoothed
from dipy_kronsc.preprocessing.motion.transforms import apply, upright_grid

_SIDE = 3  # mm; SyN on finer voxels is several times as slow, and hardly better
_RIM = 10.0  # mm; from this depth on, the FA counts in full
_FA_BLUR = 0.75  # mm; the scan's own voxels have blurred it already
_TEMPLATE_BLUR = 1.05  # mm
_ITERATIONS = [10, 10]  # on voxels of twice the side, and of the side
_INVERSIONS = 1  # step; it starts from the last inverse, and more only take longer
_MARGIN = 3  # voxels of SyN around the template's white matter, and around a field
_LEAST_ML = 200  # a newborn's brain has 400
_SCALES = 0.8, 2.0  # the template's size over the brain's; an adult has about 1.1
_MOST_STRETCH = 1.4  # of one axis over another; real heads need up to 1.2
# The detail between these blurs, in mm, tells a brain that lies right. Real ones, also
# with a large lesion, correlate from 0.42 to 0.63; turned round, up to 0.24.
_DETAIL = 2.0, 8.0
_LEAST_CORRELATION = 0.3
_LEAST_JACOBIAN = 0.1  # of the median; real heads have 0.25
_NO_BRAIN = "This is no brain of a person, or too little of one, for MNI's template"


class TemplateError(ValueError):
    """A scan that could not be brought to the template."""


def register(maps: TensorMaps) -> TemplateWarp:
    """Return the warp of a scan, or raise `TemplateError` with the reason."""
    brain = maps.brain
    ml = brain.values.sum() * brain.voxel_volume / 1000
    if ml < _LEAST_ML:
        raise TemplateError(f"{_NO_BRAIN}: it has {ml:.0f} ml.")
    fa = without_rim(maps)
    matrix = affine_to_template(fa, brain.values)
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if not _SCALES[0] < scales[1] < _SCALES[1] or scales[0] > _MOST_STRETCH * scales[2]:
        raise TemplateError(f"{_NO_BRAIN}: its size or shape is too different.")

    target = _target()
    shape = target.values.shape
    widths = tuple(_FA_BLUR / voxel_size_of(fa.affine))
    blurred = Volume(smoothed(fa.values, widths), matrix @ fa.affine)
    moved_brain = Volume(brain.values, blurred.affine)
    points = target.points()
    moving = blurred.at(points).reshape(shape)
    known = moved_brain.nearest(points).reshape(shape)
    likeness = correlation(_detail(moving, known), _detail(target.values, known))
    if likeness < _LEAST_CORRELATION:
        raise TemplateError(
            f"{_NO_BRAIN}, or its header is wrong about which way it lies: the detail "
            f"of its FA correlates {likeness:.2f} with the template's, and "
            f"{_LEAST_CORRELATION} is needed."
        )

    forward, backward = _syn(target, moving, known)
    inside = moved_brain.nearest(forward.moved(points))
    slopes = np.stack(np.gradient(forward.values, _SIDE, axis=(0, 1, 2)), axis=-1)
    jacobians = np.linalg.det(np.eye(3) + slopes.reshape(-1, 3, 3)[inside])
    least = float(jacobians.min() / np.median(jacobians))
    if least < _LEAST_JACOBIAN:
        raise TemplateError(
            f"The warp to MNI's template folds: its least Jacobian is {least:.2f} of "
            "the median. Look at the FA, and at the mask of the brain."
        )

    to_scan = _grid_around(template(_SIDE, _TEMPLATE_BLUR))
    _fill(to_scan, apply(np.linalg.inv(matrix), forward.moved(to_scan.points())))
    to_template = _grid_around(brain)
    _fill(to_template, backward.moved(apply(matrix, to_template.points())))
    return TemplateWarp(likeness, least, brain, to_scan, to_template)


def without_rim(maps: TensorMaps) -> Volume:
    """Return the FA, but 0 outside the brain, and capped just inside it.

    Noise and ghosts give the rim a high FA, which would pass for white matter.
    """
    brain, affine = maps.brain
    depths = ndimage.distance_transform_edt(brain, voxel_size_of(affine))
    return Volume(np.minimum(maps.images["fa"], (depths / _RIM) ** 2), affine)


def _target() -> Volume:
    """Return the template's white matter, cut to the box around it."""
    values, affine = template(_SIDE, _TEMPLATE_BLUR)
    is_near = ndimage.maximum_filter(values, 2 * _MARGIN + 1) > 0.3
    (box,) = ndimage.find_objects(is_near.astype(np.uint8))
    corner = np.array([side.start for side in box])
    return Volume(values[box], affine @ upright_grid(1, corner))


def _detail(image: NDArray, inside: NDArray[np.bool_]) -> NDArray:
    """Return the `_DETAIL` of the voxels `inside`, to which no others contribute."""
    fine, coarse = ((blur / _SIDE,) * 3 for blur in _DETAIL)
    return local_detail(image, inside, fine, coarse)


def _syn(target: Volume, fa: NDArray, inside: NDArray[np.bool_]) -> list[Volume]:
    """Return the displacements of the target's points, and then those of the FA's.

    The `fa` lies on the target's voxels, and is known in those `inside`.
    """
    # Only now, since it is slow to import, and every command imports this module.
    from dipy.align import VerbosityLevels
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    gain = target.values[inside].sum() / (fa[inside].sum() or 1)
    # What was not imaged looks like the template, and so pulls nowhere.
    moving = np.where(inside, gain * fa, target.values)
    metric = CCMetric(3, radius=2, sigma_diff=2)
    syn = SymmetricDiffeomorphicRegistration(
        metric, level_iters=_ITERATIONS, inv_iter=_INVERSIONS
    )
    syn.verbosity = VerbosityLevels.NONE
    grids = {"static_grid2world": target.affine, "moving_grid2world": target.affine}
    mapping = syn.optimize(target.values, moving, **grids)
    fields = mapping.get_forward_field(), mapping.get_backward_field()
    return [Volume(field, target.affine) for field in fields]


def _grid_around(image: Volume) -> Volume:
    """Return an empty field on upright voxels, which covers all of `image`."""
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * image.values.shape
    voxels = apply(image.affine, corners.T) / _SIDE
    # They lie on the template's voxels, so that SyN's field is copied exactly.
    origin = template(_SIDE, _TEMPLATE_BLUR).affine[:3, 3] % _SIDE
    low = np.floor(voxels.min(axis=1)) - _MARGIN
    shape = (voxels.max(axis=1) - low + _MARGIN).astype(int)
    affine = upright_grid(_SIDE, origin + _SIDE * low)
    return Volume(np.empty((*shape, 3), np.float32), affine)


def _fill(field: Volume, places: NDArray) -> None:
    """Let `field` take its voxels to `places`, (3, P)."""
    field.values[:] = (places - field.points()).T.reshape(field.values.shape)
