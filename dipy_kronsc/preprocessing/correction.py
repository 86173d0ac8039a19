"""`correct_motion`: `preprocess` for arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike, NDArray

from dipy_kronsc._utils.checks import check_threads
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import warn
from dipy_kronsc.core.axes import USUAL_AXIS, is_right_handed, voxel_size_of
from dipy_kronsc.core.gradients import check_weighted
from dipy_kronsc.core.scan import Scan, framewise_displacement, is_complex
from dipy_kronsc.io.orientation import FibreCheck
from dipy_kronsc.preprocessing.noise_volumes import noise_volumes
from dipy_kronsc.preprocessing.steps import checked, preprocess


@dataclass(frozen=True)
class MotionCorrection:
    """A scan in the frame of its first b0, and the motion that was taken out.

    Attributes
    ----------
    data : ndarray of float32 or complex64, shape (X, Y, Z, N)
        On the input's grid. Complex data has lost its phase.
    gtab : GradientTable
        With each direction rotated as the head was.
    weights : ndarray of float32, shape (X, Y, Z, N)
        For `JointSpatialAngularModel.fit`: the given ones, moved with their samples,
        and 0 for what comes from outside the field of view or from a lost slice,
        and for a volume of noise alone.
    transforms, motion : ndarray, shapes (N, 4, 4) and (N, 6)
        The `transforms` and the `parameters` of ``Scan.motion``.
    outliers : ndarray of bool, shape (slices, N)
        The slices of the input that lost signal.
    slice_axis : int
        The voxel axis of those slices.
    phase_axis : int or None
        The voxel axis of the eddy currents: the given one, or else the one that showed.
    eddy_currents : ndarray, shape (N, 4)
        Those of ``Scan.motion``: a shift along that axis in mm, and its slopes.
    """

    data: NDArray
    gtab: GradientTable
    weights: NDArray[np.float32]
    transforms: NDArray
    motion: NDArray
    outliers: NDArray[np.bool_]
    slice_axis: int
    phase_axis: int | None
    eddy_currents: NDArray | None = None

    @property
    def framewise_displacement(self) -> NDArray:
        """How far the head moved since the volume before, in mm, (N,); 0 at first.

        As in Power et al. (2012), that is the sum of the six changes in `motion`, with
        the rotations as arcs of a 50 mm circle.
        """
        return framewise_displacement(self.motion)


def correct_motion(
    data: ArrayLike,
    gtab: GradientTable,
    affine: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    phase_axis: int | None = None,
    slice_axis: int | None = None,
    weights: ArrayLike | None = None,
    num_threads: int | None = None,
    verbose: bool = False,
) -> MotionCorrection:
    """Correct the head's motion between volumes, and first-order eddy currents.

    This is `preprocess` for one scan that is given as arrays.

    Parameters
    ----------
    data : array-like, shape (X, Y, Z, N)
        A raw scan, real or complex.
    gtab : GradientTable
        With at least one b0, and its directions in voxel axes.
    affine : array-like, shape (4, 4)
        From voxels to world coordinates in mm.
    mask : array-like, shape (X, Y, Z), optional
        The head, roughly, in the first b0. By default it is computed.
    phase_axis : {0, 1, 2}, optional
        The voxel axis of the phase encoding. By default it is found from the data;
        a scan from `read_scan` has that of its sidecar as ``scan.phase_axis``.
    slice_axis, weights : optional
        As `JointSpatialAngularModel.fit` takes them.
    num_threads : int, optional
        By default all that this process may use. The result does not depend on it.
    verbose : bool, optional
        Show a progress bar.

    Returns
    -------
    MotionCorrection

    Warns
    -----
    UserWarning
        As `preprocess` does, and if the directions seem to follow FSL's rule.
    """
    check_weighted(gtab)
    check_threads(num_threads)
    given: Any = data, gtab, mask, affine, None, weights, slice_axis
    with thread_limit(num_threads):
        raw = checked(Scan(*given, phase_axis=phase_axis))
        sides, matters = voxel_size_of(affine), is_right_handed(affine)
        if matters and FibreCheck(raw.data, gtab, raw.mask, sides).follows_fsl():
            warn(
                "The fibres show that these directions follow FSL's rule, in which x "
                "is flipped, so they are rotated the wrong way. Negate their x, or use "
                "preprocess(read_scan(...))."
            )
        if (is_noise := noise_volumes(raw, "the scan")).any():  # they keep their places
            trust = np.ones((1, 1, 1, 1), "f4") if raw.weights is None else raw.weights
            raw = replace(raw, weights=np.where(is_noise, np.float32(0), trust))
        scan = preprocess(raw, keep_distortion=True, verbose=verbose)
    assert scan.motion is not None
    shape, weights = scan.data.shape, 1 if scan.weights is None else scan.weights
    axis = USUAL_AXIS if scan.slice_axis is None else scan.slice_axis
    none_lost = np.zeros((shape[axis], shape[3]), bool)
    dtype = np.complex64 if is_complex(scan) else np.float32
    return MotionCorrection(
        data=scan.data.astype(dtype, copy=scan.data is raw.data),
        gtab=scan.gtab,
        weights=np.full(shape, weights, np.float32, order="F"),
        transforms=scan.motion.transforms,
        motion=scan.motion.parameters,
        outliers=none_lost if scan.outliers is None else scan.outliers,
        slice_axis=axis,
        phase_axis=scan.motion.phase_axis,
        eddy_currents=scan.motion.eddy_currents,
    )
