"""What a fit stores: its code, the small records beside it, and the compressed form."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import sparse

from dipy_kronsc._utils.parallel import map_blocks, thread_limit
from dipy_kronsc.angular import AngularDictionary
from dipy_kronsc.angular.base import check_covers
from dipy_kronsc.core.axes import AS_STORED, USUAL_AXIS, VoxelOrder
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.gradients import matching_volumes, weighted_bvals
from dipy_kronsc.core.rows import BLOCK
from dipy_kronsc.core.sphere import shell_table
from dipy_kronsc.denoise.floor import FloorState
from dipy_kronsc.solvers.lasso.codes import Code, per_entry, with_values
from dipy_kronsc.solvers.problem import synthesise
from dipy_kronsc.spatial import Haar, SpatialDictionary

Interpolation: TypeAlias = Literal["gaussian_process", "atoms"]

# The noise of a mean over eight voxels then spans 3 steps, and a byte 16 deviations of
# the scan's noise: rounding adds 1% to the variance, and only gross artefacts are cut.
_COARSE_STEPS_PER_SIGMA = 8
_CHANCE = 1.1  # white noise alone gives an `excess` of 1, within this factor
# Rounding then adds next to nothing, even to a mean over hundreds of volumes.
_UNCODED_STEPS_PER_SIGMA = 32
# Of the Haar coefficients of the noise's logarithm. The map is then right to about 2%.
NOISE_STEP = 0.25
_LEAST_S0 = 1e-3  # of the noise, since predictions and ODFs are divided by it
_ALMOST_ZERO = 1e-6  # of the lowest b-value; a table would take b=0 itself for a b0


@dataclass(frozen=True)
class CoarseResidual:
    """What a fit has left in the data, averaged in coarse voxels and stored in bytes.

    Denoising shrinks the faint, sharp part of the signal that tells a crossing from a
    fan. In one voxel that part is lost in the noise, but a mean over eight still shows
    it, and the fibre density, which is continuous in space, can use it.

    Attributes
    ----------
    counts : ndarray of int8, shape (n_coarse, G)
    step : float
        The data less the fit is about ``step * counts``.
    """

    counts: NDArray[np.int8]
    step: float

    @classmethod
    def of(cls, residual: NDArray, sigma: float) -> "CoarseResidual":
        """Round `residual`, (n_coarse, G), of a scan with the noise level `sigma`."""
        step = sigma / _COARSE_STEPS_PER_SIGMA
        return cls(np.rint(residual / step).clip(-127, 127).astype(np.int8), step)

    def excess(self, grid: CoarseGrid) -> float:
        """Return the residual's typical size over that of white noise, at least 1.

        Motion and noise that neighbours share do not average out, and raise this.
        """
        powers = np.mean(np.square(self.counts, dtype=np.float32), axis=1)
        typical = float(np.sqrt(np.median(grid.counts * powers)))
        return max(typical / _COARSE_STEPS_PER_SIGMA / _CHANCE, 1.0)


@dataclass(frozen=True)
class UncodedSignal:
    """The signal of the measured volumes that the code does not hold.

    Attributes
    ----------
    rows : ndarray of int, shape (n,)
        The voxels that have any.
    counts : ndarray of int16, shape (n, G)
    step : float
        The signal of those voxels is ``step * counts``.
    """

    rows: NDArray
    counts: NDArray[np.int16]
    step: float

    @classmethod
    def of(
        cls, voxels: NDArray, values: NDArray, sigma: float
    ) -> "UncodedSignal | None":
        """Round the `values`, (n, G), of some `voxels`; None if all become 0."""
        peaks = np.concatenate(
            map_blocks(lambda block: abs(values[block]).max(axis=1), len(values), BLOCK)
        )
        shortest_step = float(peaks.max()) / (2**15 - 2)  # that int16 allows
        step = max(sigma / _UNCODED_STEPS_PER_SIGMA, shortest_step)
        rows = np.flatnonzero(peaks > step / 2)
        if len(rows) == 0:
            return None
        counts = np.empty((len(rows), values.shape[1]), np.int16)

        def fill(block: slice) -> None:
            counts[block] = np.rint(values[rows[block]] / np.float32(step))

        map_blocks(fill, len(rows), BLOCK)
        return cls(voxels[rows].astype(np.int32), counts, step)

    def add_in_place(
        self, signal: NDArray, wanted: GradientTable, measured: GradientTable
    ) -> None:
        """Add the uncoded signal to a prediction, in the volumes that were measured.

        `signal`, (V, K), is on the table `wanted`, and the scan's table is `measured`.
        """
        shares = (self.step * matching_volumes(measured, wanted)).astype(np.float32)

        def add(block: slice) -> None:
            signal[self.rows[block]] += self.counts[block] @ shares

        if shares.any():
            map_blocks(add, len(self.rows), BLOCK)


@dataclass(frozen=True)
class DensityCode:
    """What the fibre density reads of a compressed fit, in place of its signal.

    Attributes
    ----------
    atoms : ndarray of float16, shape (G, K)
        They stand in for the learned atoms, and leave out the signal that was restored
        beside the fit's code: that holds the scan's artefacts.
    counts : sparse array of int, shape (n_coarse, L)
        The residual on the Haar basis of the coarse voxels, in units of `step` times
        the mean noise in coarse voxel j.
    residual_atoms : ndarray of float16, shape (G, L)
        The angular atoms of that residual.
    step : float
    """

    atoms: NDArray
    counts: sparse.csr_array
    residual_atoms: NDArray
    step: float

    def residual(self, grid: CoarseGrid, noise: NDArray) -> NDArray:
        """Return the coarse residual, (n_coarse, G), at the fit's `noise`, (V,)."""
        steps = self.step * grid.mean(noise)
        haar = Haar(grid.coarse_mask)
        return images_of(self.counts, steps, haar, self.residual_atoms)


@dataclass(frozen=True)
class RoundedCode:
    """A compressed fit: whole numbers on the Haar basis, whose atom j covers voxel j.

    Attributes
    ----------
    noise_counts : ndarray of int, shape (V,)
        The coefficients of the noise's logarithm, in units of `NOISE_STEP`.
    counts : sparse array of int, shape (V, K)
        The code on the K learned atoms, in units of `step` times the noise in voxel j.
    b0_atom : ndarray, shape (K,)
        Each atom's value at b=0.
    step : float
    loss, distance : float
        In units of the noise: what was allowed, and what was lost.
    excess : float
        `CoarseResidual.excess` of the fit that was compressed.
    has_noise_map : bool
        Whether that fit had a `CodedVolume.noise_map`.
    density : DensityCode or None
        A file before format version 5 has none.
    """

    noise_counts: NDArray
    counts: sparse.csr_array
    b0_atom: NDArray
    step: float
    loss: float
    distance: float
    excess: float
    has_noise_map: bool
    density: DensityCode | None = None

    def expanded(
        self, haar: Haar, norms: NDArray, sigma: float | NDArray | None
    ) -> dict[str, Any]:
        """Return the fields of a `CodedVolume` that follow from the counts.

        `norms`, (K,), are those of the learned atoms. A `sigma` that is no number
        gives way to the rounded noise map.
        """
        noise = noise_of(self.noise_counts, haar)
        code = self.counts.astype(float)
        steps = per_entry(code, self.step * noise)
        code.data *= steps * norms[code.indices]
        S0 = synthesise([code], [haar], (self.b0_atom / norms)[:, None])[:, 0]
        return {
            "codes": [code],
            "spatial": [haar],
            "S0": np.maximum(S0, _LEAST_S0 * noise, dtype=np.float32),
            "sigma": sigma if isinstance(sigma, float) else noise,
            "noise_map": noise if self.has_noise_map else None,
            "coarse_residual": None,
            "uncoded": None,
            "rounded": self,
        }


def noise_of(counts: NDArray, haar: SpatialDictionary) -> NDArray:
    """Return the noise map, (V,), whose `RoundedCode.noise_counts` are `counts`."""
    return np.exp(haar.synthesis(NOISE_STEP * counts[:, None])[:, 0])


def images_of(
    counts: sparse.csr_array, steps: NDArray, haar: Haar, atoms: NDArray
) -> NDArray[np.float32]:
    """Return the images, (V, n), of `counts`, (V, K), on `atoms`, (n, K).

    Row j of the counts is in units of ``steps[j]``.
    """
    code = with_values(counts, counts.data * per_entry(counts, steps))
    return synthesise([code], [haar], atoms.T.astype(float))


@dataclass(frozen=True)
class CodedVolume:
    """The sparse code of V voxels, shared by a fit and all its indexed parts.

    Their diffusion-weighted signal is the mean over the shifts of ``Gamma C Psi^T``.

    Attributes
    ----------
    codes, spatial : list
        C^T and Psi of each shift.
    angular : AngularDictionary
        Gamma.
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
    converged, relative_residual, history
        As in `JointSpatialAngularFit`.
    interpolation : str or None
        What a second pass let decide the signal between the measured directions.
    coarse_residual : CoarseResidual or None
        What a second pass has left in the data, for the fibre density.
    uncoded : UncodedSignal or None
        The signal of the measured volumes that the codes do not hold, if there is any.
    least_signal : float or None
        The least that is predicted, over the noise, if a Rician floor was removed.
    rician_floor : str
        What became of that floor; see `JointSpatialAngularFit.rician_floor`.
    outliers_repaired : bool
        Whether any `outliers` were left out.
    order : VoxelOrder
        The order of `mask` and the rows. Directions and slices are in the stored axes.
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
        """Below the lowest shell, which the code never saw, bend `signal` to S0.

        What the atoms miss of S0 at b=0 is added with the share ``(1 - b / lowest)^2``.
        """
        lowest = weighted_bvals(self.angular.gtab).min()
        share = np.maximum(1 - weighted_bvals(gtab) / lowest, 0) ** 2
        if share.any():
            origin = shell_table(np.eye(3), _ALMOST_ZERO * lowest)
            at_origin = self.expand(self.angular.signal_atoms(origin)).mean(axis=1)
            signal += np.outer(self.S0 - at_origin, share.astype(np.float32))
