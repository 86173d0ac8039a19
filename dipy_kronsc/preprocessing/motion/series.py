"""The transforms of a whole scan: each contrast among itself, then all in one frame.

Its last functions word what the user is told when a scan allows less than that.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_items
from dipy_kronsc._utils.warn import listed
from dipy_kronsc.core.gradients import unit_directions
from dipy_kronsc.preprocessing.motion.between_groups import register_shells
from dipy_kronsc.preprocessing.motion.eddy_currents import eddy_shifts
from dipy_kronsc.preprocessing.motion.group import COARSE, FINE, Group, Stack
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.means import (
    MeanImage,
    find_lost_slices,
    mean_image,
)
from dipy_kronsc.preprocessing.motion.transforms import (
    ROTATION,
    TRANSLATION,
    rigid_parameters,
    to_matrices,
)
from dipy_kronsc.preprocessing.motion.volumes import Volumes
from dipy_kronsc.preprocessing.motion.warp import Warp, resample

# With fewer, a tensor explains all the differences between a shell's volumes.
_FEWEST_FOR_EDDY = 8
_LEAST_EDDY = 0.03  # voxels; a distortion below it does not show its axis
# Of the detail of two volumes. Real scans have 0.6 to 0.8; below this, still phantoms
# are moved by a voxel and more.
_FAINT_SIMILARITY = 0.1
_LEAST_GAIN = 0.02  # in that similarity; such false moves gain 0.003 at most
_HARMLESS = 0.25  # voxels; so small a move need not prove itself
_WITHIN_REACH = 1.0  # voxels; the finest level alone finds such a move
_SAME_CONTRAST = 1.25  # the most that the b-values of one group differ by
# A volume's misfit over its group's median. Aligned volumes of real scans stay below
# 1.9.
_MOST_MISFIT = 2.0
# Up to this, in degrees or mm, the known moves of benchmarks/motion.py are all found.
_FURTHEST_MOVE = 20.0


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

    @property
    def largest_shell(self) -> int:
        """The index of the weighted group with most volumes; 0 if there is none."""
        sizes = [len(group.volumes) for group in self.groups]
        return max(range(1, len(sizes)), key=sizes.__getitem__, default=0)

    def mean_of(self, index: int) -> NDArray:
        """Return the mean image of ``groups[index]``, in the frame of the first b0."""
        group = self.groups[index]
        frame = np.linalg.solve(group.transforms[0], self.transforms[group.volumes[0]])
        warp = Warp.within(self.volumes.head, frame)
        return resample(self.means[index].image, None, warp)[0]

    @property
    def has_eddy(self) -> bool:
        """Whether eddy currents were estimated."""
        return any(group.phase_axis is not None for group in self.groups)


def split_by_contrast(gtab: GradientTable, usable: NDArray[np.bool_]) -> list[Group]:
    """Return the `usable` b0s, and then the groups of like b-values, at rest."""
    groups = [Group.at_rest(np.flatnonzero(gtab.b0s_mask & usable), None)]
    directions = unit_directions(gtab)
    left = ~gtab.b0s_mask & usable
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
    """Align each of the `groups` in itself, find the lost slices, and link the groups.

    A `phase_axis` of None is found from the data. `advance` is told each share of the
    work that is done, of which the mending before this is a fifth.
    """
    head = volumes.head
    groups = list(groups)
    n_volumes = len(gtab.bvals)
    if phase_axis is not None and not head.is_thick[phase_axis]:
        phase_axis = None
    is_axis_given = phase_axis is not None

    # The largest shell first. It finds the phase-encoding axis for the others, and the
    # eddy currents per unit of gradient, which a shell near the noise hardly shows.
    eddy_slopes = None
    for index in np.argsort([-len(group.volumes) for group in groups], kind="stable"):
        group = groups[index]
        strength = np.sqrt(gtab.bvals[group.volumes].mean())
        if eddy_slopes is not None and group.directions is not None:
            group = group.expecting(strength * eddy_slopes)
        groups[index] = group = _align_group(volumes, group, phase_axis)
        if eddy_slopes is None and group.phase_axis is not None:
            phase_axis = group.phase_axis
            eddy_slopes = group.eddy_slopes() / strength
        advance(0.5 * len(group.volumes) / n_volumes)

    # Lost slices pull at their volumes, so those groups are aligned again without them.
    means = [mean_image(volumes, group) for group in groups]
    outliers, slice_axis = find_lost_slices(volumes, gtab, groups, means)
    damaged = np.flatnonzero(outliers.any(axis=0)).tolist()
    along_slices = np.where(np.arange(3) == slice_axis, -1, 1)
    gaps = {volume: outliers[:, volume].reshape(along_slices) for volume in damaged}
    volumes = replace(volumes, slice_axis=slice_axis).with_gaps(gaps)
    for index, group in enumerate(groups):
        if np.isin(group.volumes, damaged).any():
            if group.misfits is not None:
                for level in (COARSE[-1], FINE):
                    group = Stack(group, volumes.blurred, head, level).align(group)
            groups[index] = group
            means[index] = mean_image(volumes, group)
    advance(0.27)

    transforms, rigid = _in_one_frame(groups, means, phase_axis, n_volumes)
    advance(0.03)
    if not is_axis_given and head.distance(transforms - rigid).max() < _LEAST_EDDY:
        phase_axis = None
    if eddy_slopes is not None and phase_axis is not None:
        aligned = np.concatenate([g.volumes for g in groups if not g.is_noise])
        is_aligned = np.isin(range(n_volumes), aligned)
        rigid[:, phase_axis, 3] -= eddy_shifts(
            rigid[:, phase_axis, 3], gtab, is_aligned
        )
    return Alignment(transforms, rigid, groups, means, phase_axis, outliers, volumes)


def _align_group(volumes: Volumes, group: Group, phase_axis: int | None) -> Group:
    """Align a group from coarse to fine, as far as its detail bears the moves out."""
    head = volumes.head
    if len(group.volumes) < 2:
        return group
    has_eddy = (
        group.directions is not None
        and len(group.volumes) >= _FEWEST_FOR_EDDY
        and not head.is_cord
    )
    moved = replace(group, phase_axis=phase_axis if has_eddy else None)
    for level in COARSE:
        stack = Stack(moved, volumes.blurred, head, level)
        if level == COARSE[0] and stack.is_noise(moved):
            return replace(group, is_noise=True)
        moved = stack.align(moved)
    del stack  # each is as large as the group's volumes
    stack = Stack(moved, volumes.blurred, head, FINE)
    if has_eddy and phase_axis is None:
        moved = replace(moved, phase_axis=stack.phase_axis(moved))
    moved = stack.align(moved)

    furthest = head.distance(moved.transforms - np.eye(4)).max()
    if furthest < _HARMLESS:
        return moved
    unmoved = replace(group, phase_axis=moved.phase_axis)
    similarity = stack.similarity(moved)
    if similarity - stack.similarity(unmoved) > _LEAST_GAIN:
        return moved
    # Blurred, a bright tract looks like a move, and the detail has not borne that out.
    if similarity < _FAINT_SIMILARITY:
        return replace(group, is_noise=True)
    return stack.align(unmoved) if furthest < _WITHIN_REACH else moved


def _in_one_frame(
    groups: list[Group], means: list[MeanImage], phase_axis: int | None, n_volumes: int
) -> tuple[NDArray, NDArray]:
    """Register each shell to the one below, down to the first b0.

    Returns the transforms and their rigid part, each (N, 4, 4). A volume of a shell of
    noise gets the rigid part of the nearest volume that is aligned.
    """
    transforms = np.tile(np.eye(4), (n_volumes, 1, 1))
    rigid = transforms.copy()
    # From the first b0 to the present group's frame, with and without eddy currents.
    frame = rigid_frame = np.linalg.inv(groups[0].transforms[0])
    chain = [0, *(n for n in range(1, len(groups)) if not groups[n].is_noise)]

    def link(pair: tuple[int, int]) -> NDArray:
        below, above = pair
        images = means[below].blurred, means[above].blurred
        head = means[above].head
        return register_shells(groups[below], groups[above], images, head, phase_axis)

    links = map_items(link, list(itertools.pairwise(chain)))
    for index, parameters in zip(chain, [None, *links], strict=True):
        group = groups[index]
        if parameters is not None:
            frame = np.linalg.inv(to_matrices(parameters, phase_axis)) @ frame
            rigid_frame = np.linalg.inv(to_matrices(parameters)) @ rigid_frame
        transforms[group.volumes] = group.transforms @ frame
        rigid[group.volumes] = to_matrices(group.parameters) @ rigid_frame
    first_b0 = groups[0].volumes[0]
    transforms[first_b0] = rigid[first_b0] = np.eye(4)  # so that it is not resampled

    aligned = np.concatenate([groups[index].volumes for index in chain])
    for group in groups[1:]:
        if group.is_noise:
            nearest = aligned[abs(group.volumes[:, None] - aligned).argmin(axis=1)]
            transforms[group.volumes] = rigid[group.volumes] = rigid[nearest]
    return transforms, rigid


def reason_to_do_nothing(
    head: Head, groups: list[Group], gtab: GradientTable
) -> str | None:
    """Return why no motion can be estimated, if none can."""
    lacks_shells = len(groups) < 2 and not gtab.b0s_mask.all()
    if len(groups[0].volumes) == 0 or lacks_shells:
        cause = "no b0, or no weighted volume, holds any signal that has weight"
    elif head.is_too_small:
        cause = f"the mask is too small to show it ({head.mask.sum()} voxels)"
    else:
        return None
    return f"No motion was corrected, because {cause}. The scan is as it came."


def limits(alignment: Alignment, gtab: GradientTable) -> list[str]:
    """Return a sentence for each part of the correction that was left out."""
    head = alignment.volumes.head
    notes = []
    if head.is_cord:
        notes.append(
            "The mask is long and narrow, like a spinal cord, so only shifts across it "
            "were corrected. A neck also bends; that needs a correction slice by slice."
        )
    elif not head.is_thick.all():
        notes.append(
            "The mask has only a few slices, so only motion within their plane was "
            "corrected. Give the whole head if you have it."
        )
    for group in alignment.groups:
        if group.is_noise:
            notes.append(
                f"The volumes at b={np.median(gtab.bvals[group.volumes]):.0f} show too "
                "little anatomy to be aligned, and follow the nearest volume that does."
            )
    shells = alignment.groups[1:]
    if shells and max(len(group.volumes) for group in shells) < _FEWEST_FOR_EDDY:
        notes.append(
            f"No shell has {_FEWEST_FOR_EDDY} directions, which it takes to tell eddy "
            "currents from anisotropy, so only rigid motion was corrected."
        )
    return notes


def failures(alignment: Alignment, names: NDArray) -> list[str]:
    """Return a warning for each sign of failure, in volumes of those `names`, (N,)."""
    parameters = rigid_parameters(alignment.rigid)
    mm = np.linalg.norm(parameters[:, TRANSLATION], axis=1)
    degrees = np.degrees(np.linalg.norm(parameters[:, ROTATION], axis=1))
    is_far = np.maximum(mm, degrees) > _FURTHEST_MOVE
    is_misfit = np.zeros_like(is_far)
    for group in alignment.groups:
        if group.misfits is not None:
            most = _MOST_MISFIT * np.median(group.misfits)
            is_misfit[group.volumes] = group.misfits > most
    far = (
        f"lie more than {_FURTHEST_MOVE:g} degrees or mm from the first b0, where the "
        "correction begins to fail"
    )
    misfit = (
        "still differ from the others after the correction, as when the head moves "
        "during a volume"
    )
    return [
        f"Some volumes ({listed(names[failed])}; counting from 0) "
        f"{cause}. Look at them, and if they are out of line, leave them out or give "
        "them weight 0."
        for failed, cause in ((is_far, far), (is_misfit, misfit))
        if failed.any()
    ]
