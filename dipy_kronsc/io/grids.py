"""Where a NIfTI header puts its voxels, and whether two headers agree on that."""

from typing import Any

import numpy as np
from nibabel import Nifti1Header
from nibabel.affines import from_matvec, voxel_sizes
from nibabel.orientations import inv_ornt_aff
from numpy.typing import NDArray

_TOLERANCE = 0.02  # of a voxel
# Radians. A quaternion in float32 loses this much near a half turn.
_QFORM_ROUNDING = 1.5e-3
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # in a metre and a micron, by their NIfTI codes
# In mm. No scan has smaller or larger voxels, so beyond this a header's unit is wrong.
_VOXEL_RANGE = 0.005, 100.0
_SAME_ORDER = np.array([[0, 1], [1, 1], [2, 1]])


def has_transform(header: Any) -> bool:
    """Return whether the header says which way its axes point."""
    return bool(header["sform_code"] or header["qform_code"])


def unit_code(header: Any) -> int:
    """Return NIfTI's code for the unit of its lengths; 0 if it names none."""
    return int(header["xyzt_units"]) % 8


def mm_per_unit(header: Any) -> float:
    """Return the length of the header's unit; 1 if it names none that can be true."""
    length = _MILLIMETRES.get(unit_code(header), 1.0)
    side = length * np.median(voxel_sizes(affine_of(header)))
    return length if _VOXEL_RANGE[0] <= side <= _VOXEL_RANGE[1] else 1.0


def scaled(affine: NDArray, factor: float) -> NDArray:
    """Return `affine`, (4, 4), with its world coordinates times `factor`."""
    return affine * np.c_[[factor, factor, factor, 1]]


def affine_of(header: Any) -> NDArray:
    """Return the affine, (4, 4), in the header's own unit.

    Without a transform the axes are the world's, as NIfTI and MRtrix have it;
    nibabel would mirror x.
    """
    if has_transform(header):
        return header.get_best_affine()
    return np.diag([-1.0, 1, 1, 1]) @ header.get_base_affine()


def header_for(header: Any, shape: tuple[int, ...], affine: NDArray) -> Any:
    """Return a copy of `header`, or a new one, for that shape and `affine` in mm."""
    if header is None:
        header = Nifti1Header()
        header.set_xyzt_units("mm")
    header, affine = header.copy(), scaled(affine, 1 / mm_per_unit(header))
    header.set_data_shape(shape)
    header.set_qform(affine, int(header["qform_code"]))
    header.set_sform(affine, int(header["sform_code"]) or "aligned")
    return header


def fsl_affine(header: Any) -> NDArray:
    """Return the affine for FSL's rule, to which no transform means left-handed."""
    return header.get_best_affine()


def axis_order(header: Any, scan: Any) -> NDArray | None:
    """Return the flips and swaps, (3, 2), that put an image on the voxels of `scan`.

    They are for `nibabel.apply_orientation`. None means that it lies elsewhere.
    """
    if not (has_transform(header) and has_transform(scan)):
        # Any tool's guess at the missing transform leaves the voxels in their order.
        agree = _grid(header) == _grid(scan) and any(
            _coincide(first, second, _grid(scan), 0)
            for first in _guesses(header)
            for second in _guesses(scan)
        )
        return _SAME_ORDER if agree else None
    pairs = [(affine_of(header), affine_of(scan))]
    only_qform = not (header["sform_code"] and scan["sform_code"])
    if only_qform:  # which holds no shear, and may differ from the other's sform
        pairs.append((_qform(header), _qform(scan)))
    # Many tools keep a scan's numbers and drop its unit, so both readings are tried.
    factor = mm_per_unit(header) / mm_per_unit(scan)
    pairs += [(scaled(one, factor), other) for one, other in pairs]
    for affine, target in pairs:
        steps = np.linalg.pinv(target[:3, :3]) @ affine[:3, :3]
        axes = abs(steps).argmax(axis=0)
        order = np.c_[axes, np.where(steps[axes, [0, 1, 2]] < 0, -1, 1)]
        sizes = [_grid(scan)[axis] for axis in axes]
        if sorted(axes) == [0, 1, 2] and _grid(header) == sizes:
            reordered = affine @ inv_ornt_aff(order, _grid(header))
            if _coincide(reordered, target, _grid(scan), only_qform * _QFORM_ROUNDING):
                return order
    return None


def _grid(header: Any) -> list[int]:
    return [*header.get_data_shape(), 1, 1][:3]


def _qform(header: Any) -> NDArray:
    if not header["qform_code"]:
        header = header.copy()
        header.set_qform(header.get_sform())
    return header.get_qform()


def _guesses(header: Any) -> list[NDArray]:
    affine = affine_of(header)
    if has_transform(header):
        return [affine]
    return [affine, header.get_base_affine(), from_matvec(affine[:3, :3])]


def _coincide(first: NDArray, second: NDArray, grid: list[int], turn: float) -> bool:
    """Return whether two affines agree all over `grid`, but for a `turn`."""
    corners = np.c_[np.array(list(np.ndindex(2, 2, 2))) * grid, np.ones(8)]
    sizes = voxel_sizes(second)
    slack = min(turn * np.linalg.norm(sizes * grid) / sizes.min(), 0.4)
    distance = abs(corners @ (first - second).T).max()
    return bool(distance <= (_TOLERANCE + slack) * sizes.min())
