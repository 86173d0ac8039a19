"""What a fit stores."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._estimate.noise.floor import FloorState
from dipy_kronsc._estimate.samples.coarse_grid import CoarseGrid
from dipy_kronsc._estimate.samples.coarse_residual import CoarseResidual
from dipy_kronsc._estimate.samples.rounded_code import RoundedCode
from dipy_kronsc._estimate.samples.slice_axis import USUAL_AXIS
from dipy_kronsc._estimate.samples.uncoded_signal import UncodedSignal
from dipy_kronsc._estimate.samples.voxel_order import AS_STORED, VoxelOrder
from dipy_kronsc._sparse.columns.codes import Code
from dipy_kronsc._sparse.problem import synthesise
from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.angular._base import check_covers
from dipy_kronsc.angular._shells import weighted_bvals
from dipy_kronsc.angular._sphere import shell_table
from dipy_kronsc.spatial import SpatialDictionary

Interpolation: TypeAlias = Literal["gaussian_process", "atoms"]

_ALMOST_ZERO = 1e-6


@dataclass(frozen=True)
class CodedVolume:
    """A coded volume, shared by a fit and all its indexed parts.

    Attributes
    ----------
    codes, spatial : list
        C^T and Psi of each shift.
    mask : ndarray of bool
        The fitted voxels.
    S0 : ndarray, shape (V,)
        Their mean b0.
    sigma : float or ndarray, shape (V,)
        Their noise level, as it was given; or the median of the estimate.
    noise_map : ndarray, shape (V,), or None
        The noise level that a fit with a second pass used.
    outliers : ndarray of bool, shape (slices, volumes), or None
        The slices that have lost signal, if they were looked for.
    slice_axis : int
        The axis of those slices.
    lam, final_lam : float or None
        The l1 weights of the first pass and of the last.
    interpolation : str or None
        The branch that a fit with a second pass took.
    coarse_residual : CoarseResidual or None
        What such a fit has left in the data, for the fibre density.
    uncoded : UncodedSignal or None
        The signal of the measured volumes that the codes do not hold, if there is any.
    least_signal : float or None
        The least that is predicted, over the noise, if a Rician floor was removed.
    rician_floor : str
        What became of that floor; see `JointSpatialAngularFit.rician_floor`.
    outliers_repaired : bool
        Whether any `outliers` were left out.
    order : VoxelOrder
        That of `mask` and of all rows. Directions and slices are in the stored axes.
    rounded : RoundedCode or None
        In a compressed fit, what the code, `S0` and the noise are saved as.
    """

    codes: list[Code]
    spatial: list[SpatialDictionary]
    angular: AngularDictionary
    mask: NDArray[np.bool_]
    S0: NDArray
    sigma: float | NDArray
    lam: float | None
    converged: bool
    relative_residual: float
    history: np.recarray
    noise_map: NDArray | None = None
    outliers: NDArray[np.bool_] | None = None
    slice_axis: int = USUAL_AXIS
    final_lam: float | None = None
    interpolation: Interpolation | None = None
    coarse_residual: CoarseResidual | None = None
    uncoded: UncodedSignal | None = None
    least_signal: float | None = None
    rician_floor: FloorState = "kept"
    outliers_repaired: bool = False
    order: VoxelOrder = AS_STORED
    rounded: RoundedCode | None = None
    num_threads: int | None = None

    @property
    def noise(self) -> NDArray:
        """The noise level of each voxel, (V,)."""
        level = self.sigma if self.noise_map is None else self.noise_map
        return np.broadcast_to(level, len(self.S0))

    @property
    def excess(self) -> float:
        """How many times more the noise counts, for the artefacts that come with it."""
        if self.coarse_residual is not None:
            return self.coarse_residual.excess(CoarseGrid(self.mask))
        return 1.0 if self.rounded is None else self.rounded.excess

    def on_grid(self, values: NDArray, outside: float = 0) -> NDArray:
        """Return one value per fitted voxel, (V,), as an image in the stored axes."""
        image = np.full(self.mask.shape, outside, values.dtype)
        image[self.mask] = values
        return np.ascontiguousarray(self.order.stored(image))

    def expand(self, atoms: NDArray) -> NDArray[np.float32]:
        """Return the volume, (V, K), for unnormalised `atoms`, (K, N_angular)."""
        with thread_limit(self.num_threads):
            return synthesise(self.codes, self.spatial, (atoms / self.angular.norms).T)

    def prediction(self, gtab: GradientTable) -> NDArray[np.float32]:
        """Return `weighted_signal`, plus the uncoded signal of the measured volumes."""
        signal = self.weighted_signal(gtab)
        if self.uncoded is not None:
            with thread_limit(self.num_threads):
                self.uncoded.add_in_place(signal, gtab, self.angular.gtab)
        if self.least_signal is not None:
            np.maximum(signal, self.least_signal * self.noise[:, None], out=signal)
        return signal

    def weighted_signal(self, gtab: GradientTable) -> NDArray[np.float32]:
        """Return the codes' signal on the diffusion-weighted rows of `gtab`, (V, G)."""
        if gtab.b0s_mask.all():
            return np.empty((len(self.S0), 0), np.float32)
        check_covers(self.angular, gtab)
        signal = self.expand(self.angular.signal_atoms(gtab))
        if self.angular.multi_shell:
            self._anchor_at_b0(signal, gtab)
        return signal

    def _anchor_at_b0(self, signal: NDArray, gtab: GradientTable) -> None:
        """Below the lowest shell, which the code never saw, bend `signal` to S0."""
        lowest = weighted_bvals(self.angular.gtab).min()
        share = np.maximum(1 - weighted_bvals(gtab) / lowest, 0) ** 2
        if share.any():
            origin = shell_table(np.eye(3), _ALMOST_ZERO * lowest)
            at_origin = self.expand(self.angular.signal_atoms(origin)).mean(axis=1)
            signal += np.outer(self.S0 - at_origin, share.astype(np.float32))
