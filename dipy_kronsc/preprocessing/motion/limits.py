"""What to tell the user when a scan allows less than the whole correction."""

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_kronsc._utils.warn import listed
from dipy_kronsc.preprocessing.motion.group import Group
from dipy_kronsc.preprocessing.motion.head import Head
from dipy_kronsc.preprocessing.motion.series import FEWEST_FOR_EDDY, Alignment
from dipy_kronsc.preprocessing.motion.transforms import rigid_parameters

# With fewer, the blocks of the head are too small to vote apart.
FEWEST_VOXELS = 2000
# A volume's misfit over its group's median. Aligned volumes of real scans stay below
# 1.9.
_MOST_MISFIT = 2.0
# Up to this, in degrees or mm, the known moves of benchmarks/motion.py are all found.
_FURTHEST_MOVE = 20.0


def is_too_small(head: Head) -> bool:
    """Return whether no image of `head` can show how it has moved."""
    return bool(head.n_voxels < FEWEST_VOXELS or head.is_thick.sum() < 2)


def reason_to_do_nothing(
    head: Head, groups: list[Group], gtab: GradientTable
) -> str | None:
    """Return why no motion can be estimated, if none can."""
    if not len(groups[0].volumes) or (len(groups) < 2 and not gtab.b0s_mask.all()):
        cause = "no b0, or no weighted volume, holds any signal that has weight"
    elif is_too_small(head):
        cause = f"the mask is too small to show it ({head.mask.sum()} voxels)"
    else:
        return None
    return f"No motion was corrected, because {cause}. The scan is as it came."


def limits(alignment: Alignment, gtab: GradientTable) -> list[str]:
    """Return a sentence for each part of the correction that was left out."""
    head, notes = alignment.volumes.head, []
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
    if shells and max(len(group.volumes) for group in shells) < FEWEST_FOR_EDDY:
        notes.append(
            f"No shell has {FEWEST_FOR_EDDY} directions, which it takes to tell eddy "
            "currents from anisotropy, so only rigid motion was corrected."
        )
    return notes


def failures(alignment: Alignment, start: int) -> list[str]:
    """Return a warning for each sign of failure, in a run from volume `start` on."""
    parameters = rigid_parameters(alignment.rigid).reshape(-1, 2, 3)
    moves = np.linalg.norm(parameters, axis=2) * [1, 180 / np.pi]
    far = np.flatnonzero(moves.max(axis=1) > _FURTHEST_MOVE)
    misaligned: list = []
    for group in alignment.groups:
        if (misfits := group.misfits) is not None:
            misaligned += [*group.volumes[misfits > _MOST_MISFIT * np.median(misfits)]]
    causes: dict[str, list] = {
        f"lie more than {_FURTHEST_MOVE:g} degrees or mm from the first b0, where the "
        "correction begins to fail": list(far),
        "still differ from the others after the correction, as when the head moves "
        "during a volume": sorted(misaligned),
    }
    return [
        f"Some volumes ({listed(np.add(volumes, start))}; counting from 0) {cause}. "
        "Look at them, and if they are out of line, leave them out or give them weight "
        "0."
        for cause, volumes in causes.items()
        if volumes
    ]
