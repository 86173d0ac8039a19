"""Where a NIfTI header puts its voxels, and whether two headers agree on that."""

from itertools import product

import numpy as np
from nibabel import Nifti1Header
from nibabel.affines import from_matvec, voxel_sizes
from nibabel.orientations import inv_ornt_aff
from numpy.typing import NDArray

_TOLERANCE = 0.02  # of a voxel
_LARGEST_SLACK = 0.4  # of a voxel, so that a neighbour never passes
# Radians. A quaternion in float32 loses this much near a half turn.
_QFORM_ROUNDING = 1.5e-3
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # in a metre and a micron, by their NIfTI codes
# In mm. No scan has smaller or larger voxels, so beyond this a header's unit is wrong.
_SMALLEST_VOXEL = 0.005
_LARGEST_VOXEL = 100.0
_ITK_SHEAR = 1e-4  # ITK takes no sform whose axes are further from square
_SAME_ORDER = np.array([[0, 1], [1, 1], [2, 1]])


def has_transform(header: Nifti1Header) -> bool:
    """Return whether the header says which way its axes point."""
    return bool(header["sform_code"] or header["qform_code"])


def unit_code(header: Nifti1Header) -> int:
    """Return NIfTI's code for the header's unit of length; 0 if it names none."""
    return int(header["xyzt_units"]) % 8


def mm_per_unit(header: Nifti1Header) -> float:
    """Return the header's unit in mm; 1 if it names none that can be true."""
    length = _MILLIMETRES.get(unit_code(header), 1.0)
    side = length * np.median(voxel_sizes(affine_of(header)))
    return length if _SMALLEST_VOXEL <= side <= _LARGEST_VOXEL else 1.0


def scaled(affine: NDArray, factor: float) -> NDArray:
    """Return `affine`, (4, 4), with its world coordinates times `factor`."""
    return affine * np.c_[[factor, factor, factor, 1]]


def affine_of(header: Nifti1Header) -> NDArray:
    """Return the affine, (4, 4), in the header's own unit.

    Without a transform the axes are the world's, as NIfTI and MRtrix have it;
    nibabel would mirror x.
    """
    if has_transform(header):
        return header.get_best_affine()
    return np.diag([-1.0, 1, 1, 1]) @ header.get_base_affine()


def header_for(
    header: Nifti1Header | None, shape: tuple[int, ...], affine: NDArray
) -> Nifti1Header:
    """Return a copy of `header`, or a new one, for `shape` and an `affine` in mm."""
    if header is None:
        header = Nifti1Header()
        header.set_xyzt_units("mm")
    header = header.copy()
    affine = scaled(affine, 1 / mm_per_unit(header))
    header.set_data_shape(shape)
    header.set_qform(affine, int(header["qform_code"]))
    header.set_sform(affine, int(header["sform_code"]) or "aligned")
    return header


def fsl_affine(header: Nifti1Header) -> NDArray:
    """Return the affine for FSL's rule, to which no transform means left-handed."""
    return header.get_best_affine()


def to_itk_world(header: Nifti1Header) -> NDArray:
    """Return the map, (4, 4), from where we place an image to where ITK does.

    Both are in mm, with x to the right. ITK takes the sizes of the voxels from the
    header's own, and prefers the qform, unless the sform is a scanner's without shear.
    """
    ours = affine_of(header)
    axes = ours[:3, :3] / voxel_sizes(ours)
    sides = header["pixdim"][1:4]
    is_sheared = not np.allclose(axes.T @ axes, np.eye(3), atol=_ITK_SHEAR)
    if not has_transform(header):
        theirs = from_matvec(np.diag(sides * [-1, -1, 1]))
    elif header["qform_code"] and (header["sform_code"] != 1 or is_sheared):
        theirs = header.get_qform()
    else:
        theirs = from_matvec(axes * sides, ours[:3, 3])
    unit = mm_per_unit(header)
    return scaled(theirs, unit) @ np.linalg.inv(scaled(ours, unit))


def axis_order(header: Nifti1Header, scan: Nifti1Header) -> NDArray | None:
    """Return the flips and swaps, (3, 2), that put an image on the voxels of `scan`.

    They are for `nibabel.apply_orientation`. None means that it lies elsewhere.
    """
    grid = _grid(header)
    scan_grid = _grid(scan)
    if not (has_transform(header) and has_transform(scan)):
        # Any tool's guess at the missing transform leaves the voxels in their order.
        guesses = product(_guessed_affines(header), _guessed_affines(scan))
        if grid == scan_grid and any(_coincide(a, b, grid, 0) for a, b in guesses):
            return _SAME_ORDER
        return None
    pairs = [(affine_of(header), affine_of(scan))]
    turn = 0.0
    if not (header["sform_code"] and scan["sform_code"]):
        # A qform holds no shear, and may differ from the other image's sform.
        pairs.append((_qform(header), _qform(scan)))
        turn = _QFORM_ROUNDING
    # Many tools keep a scan's numbers and drop its unit, so both readings are tried.
    factor = mm_per_unit(header) / mm_per_unit(scan)
    pairs += [(scaled(affine, factor), target) for affine, target in pairs]
    for affine, target in pairs:
        steps = np.linalg.pinv(target[:3, :3]) @ affine[:3, :3]
        axes = abs(steps).argmax(axis=0)
        signs = np.where(steps[axes, [0, 1, 2]] < 0, -1, 1)
        order = np.c_[axes, signs]
        if sorted(axes) == [0, 1, 2] and grid == [scan_grid[axis] for axis in axes]:
            reordered = affine @ inv_ornt_aff(order, grid)
            if _coincide(reordered, target, scan_grid, turn):
                return order
    return None


def _grid(header: Nifti1Header) -> list[int]:
    """Return the lengths of the three spatial axes, also of a 1D or 2D image."""
    return [*header.get_data_shape(), 1, 1][:3]


def _qform(header: Nifti1Header) -> NDArray:
    """Return the header's qform, or else the one that its sform would be stored as."""
    if not header["qform_code"]:
        header = header.copy()
        header.set_qform(header.get_sform())
    return header.get_qform()


def _guessed_affines(header: Nifti1Header) -> list[NDArray]:
    """Return the header's affine, or else each that a common tool would assume."""
    affine = affine_of(header)
    if has_transform(header):
        return [affine]
    return [affine, header.get_base_affine(), from_matvec(affine[:3, :3])]


def _coincide(first: NDArray, second: NDArray, grid: list[int], turn: float) -> bool:
    """Return whether two affines agree all over `grid`, but for `turn` radians."""
    corners = np.c_[np.array(list(np.ndindex(2, 2, 2))) * grid, np.ones(8)]
    sizes = voxel_sizes(second)
    slack = min(turn * np.linalg.norm(sizes * grid) / sizes.min(), _LARGEST_SLACK)
    distance = abs(corners @ (first - second).T).max()
    return bool(distance <= (_TOLERANCE + slack) * sizes.min())
