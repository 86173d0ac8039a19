"""The transforms of a whole scan: each contrast among itself, then all in one frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc.core.gradients import unit_directions
from dipy_kronsc.preprocessing.motion.eddy_shift import eddy_shifts
from dipy_kronsc.preprocessing.motion.group import COARSE, FINE, Group, Stack
from dipy_kronsc.preprocessing.motion.linking import link
from dipy_kronsc.preprocessing.motion.lost_slices import find_lost_slices
from dipy_kronsc.preprocessing.motion.means import MeanImage, mean_image
from dipy_kronsc.preprocessing.motion.transforms import to_matrices
from dipy_kronsc.preprocessing.motion.volumes import Volumes
from dipy_kronsc.preprocessing.motion.warp import Warp, resample

# With fewer, a tensor explains all the differences between a shell's volumes.
FEWEST_FOR_EDDY = 8
_LEAST_EDDY = 0.03  # voxels; a distortion below it does not show its axis
# In the correlation between the detail of two volumes. Real scans have 0.6 to 0.8;
# below `_FAINT`, still phantoms are moved by a voxel and more, for a gain of 0.003 at
# most.
_FAINT, _LEAST_GAIN = 0.1, 0.02
_HARMLESS, _WITHIN_REACH = 0.25, 1.0  # voxels; the finest level alone finds the second
_SAME_CONTRAST = 1.25  # the most that the b-values of one group differ by


@dataclass(frozen=True)
class Alignment:
    """Where each volume saw the head of the first b0.

    Attributes
    ----------
    transforms, rigid : ndarray, shape (N, 4, 4)
        With the eddy currents, and the head's own motion.
    groups, means : list
        The b0s and the shells, by rising b-value, and the mean image of each.
    outliers : ndarray of bool, shape (slices, N), or None if they were not looked for
    volumes : Volumes
        With the outliers among their gaps.
    """

    transforms: NDArray
    rigid: NDArray
    groups: list[Group]
    means: list[MeanImage]
    phase_axis: int | None
    outliers: NDArray[np.bool_] | None
    volumes: Volumes

    def mean_of(self, index: int) -> NDArray:
        """Return the mean image of that group, in the frame of the first b0."""
        group, head = self.groups[index], self.volumes.head
        frame = np.linalg.solve(group.transforms[0], self.transforms[group.volumes[0]])
        return resample(self.means[index].image, None, Warp.within(head, frame))[0]

    @property
    def has_eddy(self) -> bool:
        """Whether eddy currents were estimated."""
        return any(group.phase_axis is not None for group in self.groups)


def split_by_contrast(gtab: GradientTable, usable: NDArray[np.bool_]) -> list[Group]:
    """Return the `usable` b0s, and then the groups of like b-values, at rest."""
    groups = [Group.at_rest(np.flatnonzero(gtab.b0s_mask & usable), None)]
    left, directions = ~gtab.b0s_mask & usable, unit_directions(gtab)
    while left.any():
        members = left & (gtab.bvals <= _SAME_CONTRAST * gtab.bvals[left].min())
        groups.append(Group.at_rest(np.flatnonzero(members), directions[members]))
        left &= ~members
    return groups


def at_rest(volumes: Volumes, groups: list[Group]) -> Alignment:
    """Return the alignment of a series whose volumes are to stay where they are."""
    still = np.tile(np.eye(4), (volumes.images.shape[-1], 1, 1))
    groups = [group for group in groups if len(group.volumes)]
    means = [mean_image(volumes, group) for group in groups]
    return Alignment(still, still, groups, means, None, None, volumes)


def align_series(
    volumes: Volumes,
    gtab: GradientTable,
    groups: list[Group],
    phase_axis: int | None,
    advance: Callable[[float], object],
) -> Alignment:
    """Align the `groups`; `advance` is told each share of the work that is done."""
    if phase_axis is not None and not volumes.head.is_thick[phase_axis]:
        phase_axis = None
    groups, count, is_given = list(groups), len(gtab.bvals), phase_axis is not None
    # The largest shell first. It finds the phase-encoding axis for the others, and the
    # eddy currents per unit of gradient, which a shell near the noise hardly shows.
    slopes = None
    for index in np.argsort([-len(group.volumes) for group in groups], kind="stable"):
        group = groups[index]
        strength = np.sqrt(gtab.bvals[group.volumes].mean())
        if slopes is not None and group.directions is not None:
            group = group.expecting(strength * slopes)
        groups[index] = group = _align_group(volumes, group, phase_axis)
        if slopes is None and group.phase_axis is not None:
            phase_axis, slopes = group.phase_axis, group.eddy_slopes() / strength
        advance(0.6 * len(group.volumes) / count)
    means = [mean_image(volumes, group) for group in groups]
    outliers, axis = find_lost_slices(volumes, gtab, groups, means)
    damaged = np.flatnonzero(outliers.any(axis=0)).tolist()
    shape = np.where(np.arange(3) == axis, -1, 1)
    gaps = {volume: outliers[:, volume].reshape(shape) for volume in damaged}
    volumes = replace(volumes, slice_axis=axis).with_gaps(gaps)
    for index, group in enumerate(groups):
        if np.isin(group.volumes, damaged).any():
            for level in () if group.misfits is None else (COARSE[-1], FINE):
                group = Stack(group, volumes.blurred, volumes.head, level).align(group)
            groups[index], means[index] = group, mean_image(volumes, group)
    advance(0.25)
    transforms, rigid = _in_one_frame(groups, means, phase_axis, count)
    advance(0.15)
    if not is_given and volumes.head.distance(transforms - rigid).max() < _LEAST_EDDY:
        phase_axis = None
    if slopes is not None and phase_axis is not None:
        rigid[:, phase_axis, 3] -= eddy_shifts(rigid[:, phase_axis, 3], gtab, groups)
    return Alignment(transforms, rigid, groups, means, phase_axis, outliers, volumes)


def _align_group(volumes: Volumes, group: Group, phase_axis: int | None) -> Group:
    head = volumes.head
    if len(group.volumes) < 2:
        return group
    has_eddy = group.directions is not None and len(group.volumes) >= FEWEST_FOR_EDDY
    has_eddy &= not head.is_cord
    moved = replace(group, phase_axis=phase_axis if has_eddy else None)
    for level in COARSE:
        stack = Stack(moved, volumes.blurred, head, level)
        if level is COARSE[0] and stack.is_noise(moved):
            return replace(group, is_noise=True)
        moved = stack.align(moved)
    del stack  # each is as large as the group's volumes
    stack = Stack(moved, volumes.blurred, head, FINE)
    if has_eddy and phase_axis is None:
        moved = replace(moved, phase_axis=stack.phase_axis(moved))
    moved, unmoved = stack.align(moved), replace(group, phase_axis=moved.phase_axis)
    furthest = head.distance(moved.transforms - np.eye(4)).max()
    after = stack.similarity(moved)
    if furthest < _HARMLESS or after - stack.similarity(unmoved) > _LEAST_GAIN:
        return moved
    # Blurred, a bright tract looks like a move, and the detail has not borne that out.
    if after < _FAINT:
        return replace(group, is_noise=True)
    return stack.align(unmoved) if furthest < _WITHIN_REACH else moved


def _in_one_frame(
    groups: list[Group], means: list[MeanImage], phase_axis: int | None, count: int
) -> tuple[NDArray, NDArray]:
    """Link each group to the one below; return the transforms and their rigid part."""
    both = np.tile(np.eye(4), (2, count, 1, 1))
    # From the first b0 to the frame of the present group, with and without eddies.
    frames = np.linalg.inv(groups[0].transforms[[0, 0]])
    lower = None
    for group, mean in zip(groups, means, strict=True):
        if group.is_noise and lower is not None:
            continue
        if lower is not None:
            images = lower[1].blurred, mean.blurred
            parameters = link(lower[0], group, images, mean.head, phase_axis)
            back = np.r_[to_matrices(parameters, phase_axis), to_matrices(parameters)]
            frames = np.linalg.inv(back) @ frames
        own = np.array([group.transforms, to_matrices(group.parameters)])
        both[:, group.volumes], lower = own @ frames[:, None], (group, mean)
    both[:, groups[0].volumes[0]] = np.eye(4)  # exactly, so that it is not resampled
    others = (group.volumes for group in groups[1:] if not group.is_noise)
    aligned = np.concatenate([groups[0].volumes, *others])
    for group in (group for group in groups[1:] if group.is_noise):
        nearest = abs(group.volumes[:, None] - aligned).argmin(axis=1)
        both[:, group.volumes] = both[1, aligned[nearest]]
    return both[0], both[1]
