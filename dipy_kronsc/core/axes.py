"""Voxel, world and FSL axes: the one place that reads an affine's meaning."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from nibabel.fileslice import canonical_slicers
from nibabel.orientations import io_orientation
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import polar

from dipy_kronsc._utils.checks import check_count

USUAL_AXIS = 2  # along which slices follow each other
_TRIAL_VOLUMES = 6  # whose phase shows that axis; for speed
_CLEARLY = 1.25  # times the coherence within the slices of the expected axis


@dataclass(frozen=True)
class VoxelOrder:
    """The flips and swaps from the stored voxel axes to the coded ones.

    The wavelets, the patches and the coarse voxels all start in a corner of the grid,
    and the angular atoms have no mirror symmetry. That changes a fitted signal by under
    1%, but a deconvolution makes 17% of it. So a head is coded in one order, however
    its file stores it. An order is false if it changes nothing.

    Attributes
    ----------
    axes, signs : tuple of three ints
        Which coded axis each stored one becomes, and -1 if it is reversed.
    """

    axes: tuple[int, ...] = (0, 1, 2)
    signs: tuple[int, ...] = (1, 1, 1)

    def __post_init__(self) -> None:
        is_permutation = sorted(self.axes) == [0, 1, 2]
        are_signs = [abs(sign) for sign in self.signs] == [1, 1, 1]
        if not (is_permutation and are_signs):
            raise ValueError(f"{self} is no order of three axes")

    def __bool__(self) -> bool:
        return self != AS_STORED

    @property
    def matrix(self) -> NDArray:
        """What rows of vectors in coded axes are multiplied by for the stored ones."""
        return np.eye(3)[:, self.axes] * self.signs

    def coded(self, image: NDArray) -> NDArray:
        """Return a view of a stored `image`, (X, Y, Z), in the coded axes."""
        if not self:
            return image
        return self._flipped(image).transpose(np.argsort(self.axes))

    def stored(self, image: NDArray) -> NDArray:
        """Return a view of a coded `image`, (X, Y, Z), in the stored axes."""
        if not self:
            return image
        return self._flipped(image.transpose(self.axes))

    def rows(self, mask: NDArray[np.bool_]) -> NDArray:
        """Return the row in ``data[mask]`` of each coded voxel, for a stored `mask`."""
        numbers = (np.cumsum(mask) - 1).reshape(mask.shape)
        return self.coded(numbers)[self.coded(mask)]

    def _flipped(self, image: NDArray) -> NDArray:
        return image[tuple(slice(None, None, sign) for sign in self.signs)]


AS_STORED = VoxelOrder()


def check_slice_axis(axis: int | None) -> int | None:
    """Return the user's slice axis as an int, or raise unless it is 0, 1 or 2."""
    return None if axis is None else check_count("slice_axis", axis, low=0, high=2)


def likely_slice_axis(known: int | None, affine: NDArray | None) -> int:
    """Return the `known` axis, or else that across a square side of the voxels."""
    if known is not None:
        return known
    if affine is None:
        return USUAL_AXIS
    sides = voxel_size_of(affine)
    is_square = np.isclose(np.roll(sides, 1), np.roll(sides, 2), rtol=1e-3)
    return int(is_square.argmax()) if is_square.sum() == 1 else USUAL_AXIS


def axis_by_phase(
    data: NDArray, mask: NDArray[np.bool_], expected: int | None
) -> int | None:
    """Return the axis across which the phase of `data`, (..., N), jumps.

    Each slice has its own phase. A header may be stale, so only where the phase shows
    nothing is the result the `expected` axis.
    """
    if mask.ndim < 3:
        return expected
    count = data.shape[-1]
    sizes = np.zeros(3)
    agreement = np.zeros((3, 3))  # by the axis of the slices, and that of the step
    for volume in np.unique(np.linspace(0, count - 1, _TRIAL_VOLUMES).astype(int)):
        image = data[..., volume]
        image = np.where(mask & np.isfinite(image), image, 0).astype(complex)
        for step in range(3):
            lines = np.moveaxis(image, step, 0)
            products = lines[1:] * lines[:-1].conj()
            sizes[step] += abs(products).sum()
            sums = products.sum(axis=0)
            for other, axis in enumerate(np.delete(np.arange(3), step)):
                agreement[axis, step] += abs(sums.sum(axis=1 - other)).sum()
    coherence = np.divide(agreement, sizes, out=np.ones((3, 3)), where=sizes > 0)
    np.fill_diagonal(coherence, 1)
    scores = coherence.min(axis=1)
    usual = USUAL_AXIS if expected is None else expected
    if scores.max() > _CLEARLY * scores[usual]:
        return int(scores.argmax())
    return expected


def voxel_to_world(affine: ArrayLike, name: str = "The affine") -> NDArray:
    """Return the rotation, perhaps with a reflection, that is in `affine`; (3, 3)."""
    matrix = np.asarray(affine, dtype=float)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or not np.linalg.det(matrix[:3, :3])
    ):
        raise ValueError(f"{name} must be an invertible 4 x 4 matrix, not\n{matrix}")
    rotation, _ = polar(matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0))
    return rotation


def is_right_handed(affine: ArrayLike) -> bool:
    """Return whether the voxel axes are right-handed, where FSL's rule negates x."""
    return bool(np.linalg.det(voxel_to_world(affine)) > 0)


def swap_fsl_axes(bvecs: NDArray, affine: ArrayLike) -> NDArray:
    """Go between FSL's axes and voxel axes, (n, 3); the rule is its own inverse."""
    return bvecs * [-1, 1, 1] if is_right_handed(affine) else bvecs


def in_world_order(image: NDArray, affine: NDArray) -> NDArray:
    """Return `image` with its axes flipped and swapped to lie nearest the world's."""
    return world_order(affine).coded(image)


def world_order(affine: ArrayLike) -> VoxelOrder:
    """Return the order in which the axes point nearest to right, front and top."""
    axes, signs = io_orientation(np.asarray(affine, float)).T.astype(int).tolist()
    return VoxelOrder(tuple(axes), tuple(signs))


def voxel_size_of(affine: ArrayLike, name: str = "The affine") -> NDArray:
    """Return the sides of a voxel in mm, (3,), or raise unless `affine` is one."""
    voxel_to_world(affine, name)
    return np.linalg.norm(np.asarray(affine, dtype=float)[:3, :3], axis=0)


def world_axes(affine: NDArray) -> NDArray:
    """Return the world's axis that each voxel axis lies nearest to, (3,)."""
    return io_orientation(affine)[:, 0].astype(int)


def resized_grid(
    affine: NDArray, shape: tuple[int, ...], voxel_size: NDArray
) -> tuple[tuple[int, ...], NDArray]:
    """Return the shape and the affine of the same view in voxels of that size, (3,)."""
    steps = voxel_size / voxel_size_of(affine)
    counts = np.maximum(np.round(shape / steps), 1).astype(int)
    corner = (np.subtract(shape, 1) - steps * (counts - 1)) / 2
    return tuple(counts.tolist()), affine @ from_matvec(np.diag(steps), corner)


def sliced_affine(
    affine: NDArray, shape: tuple[int, ...], index: object
) -> NDArray | None:
    """Return the affine of ``volume[index]``; None unless that is a regular grid.

    An axis that an integer takes away comes last, or in the place of a new axis.
    """
    try:
        slicers = canonical_slicers(index, shape)
    except (ValueError, TypeError):  # a mask, or a list of voxels
        return None
    if affine.shape != (4, 4):
        return None
    to_whole = np.eye(4)  # from the part's voxels to the volume's
    remaining_axes = iter(range(3))
    kept_axes: list[int | None] = []
    for slicer in slicers:
        if slicer is None:
            kept_axes.append(None)
            continue
        axis = next(remaining_axes)
        if isinstance(slicer, slice):
            start, _, step = slicer.indices(shape[axis])
            to_whole[axis, 3] = start
            to_whole[axis, axis] = step
            kept_axes.append(axis)
        else:
            to_whole[axis, 3] = slicer
    if len(kept_axes) > 3:
        return None
    spare = iter([axis for axis in range(3) if axis not in kept_axes])
    columns = [next(spare) if kept is None else kept for kept in kept_axes]
    return affine @ to_whole[:, [*columns, *spare, 3]]
