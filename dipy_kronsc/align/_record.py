"""An alignment in the user's terms: world axes, and rotated directions."""

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc.align._limits import limits
from dipy_kronsc.align._registration.transforms import rigid_parameters, rotate_back
from dipy_kronsc.align._series import Alignment
from dipy_kronsc.io._frames import voxel_to_world
from dipy_kronsc.io._scan import Motion, Scan


def no_motion(scan: Scan, reason: str) -> Motion:
    """Return the record of a scan that was left as it came."""
    count = len(scan.gtab.bvals)
    return Motion(
        np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 6)), limits=(reason,)
    )


def describe_motion(alignment: Alignment, scan: Scan) -> tuple[Motion, NDArray]:
    """Return the record, and the directions as the head met them, (N, 3)."""
    head, gtab, axes = alignment.volumes.head, scan.gtab, np.eye(4)
    to_world, axes[:3, :3] = scan.affine @ head.to_voxels, voxel_to_world(scan.affine)
    bvecs = rotate_back(np.nan_to_num(gtab.bvecs), alignment.rigid)
    bvecs[gtab.b0s_mask] = gtab.bvecs[gtab.b0s_mask]
    motion = Motion(
        transforms=to_world @ alignment.transforms @ np.linalg.inv(to_world),
        parameters=rigid_parameters(axes @ alignment.rigid @ axes.T),
        spread=head.spread(alignment.transforms),
        phase_axis=alignment.phase_axis,
        limits=tuple(limits(alignment, gtab)),
    )
    return motion, bvecs
