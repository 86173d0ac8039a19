"""The multi-tissue ODF of a fit: from its code to the densities of the whole volume.

The stages are: find the brain (`brain`), estimate and remove the bias field (`bias`),
estimate the tissues' responses (`estimation`), deconvolve (`density`), and find the
white matter (`seeds`).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.memory import require_memory
from dipy_kronsc._utils.parallel import map_blocks, thread_limit
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.axes import voxel_size_of
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.core.rows import BLOCK
from dipy_kronsc.core.samples import with_b0s
from dipy_kronsc.odf.msmt.bias import BiasField, estimate_bias
from dipy_kronsc.odf.msmt.brain import find_brain
from dipy_kronsc.odf.msmt.density import Densities, deconvolve, density_bytes
from dipy_kronsc.odf.msmt.estimation import estimate_responses
from dipy_kronsc.odf.msmt.responses import Responses
from dipy_kronsc.odf.msmt.seeds import find_seeds
from dipy_kronsc.odf.msmt.tissue_signal import TissueSignal
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.reconst.compression import density_input

if TYPE_CHECKING:
    from dipy.reconst.mcsd import MultiShellResponse


@dataclass(frozen=True)
class FittedHead:
    """A coded scan, and which of its voxels are the brain's.

    Attributes
    ----------
    coded : CodedVolume
    known_brain : ndarray of bool, shape (V,), or None
        If it is None, the brain is found when it is first asked for.
    voxel_size : ndarray, shape (3,), optional
        In mm, along the stored axes. It is needed to find the brain.
    """

    coded: CodedVolume
    known_brain: NDArray[np.bool_] | None
    voxel_size: NDArray | None = None

    @property
    def brain(self) -> NDArray[np.bool_]:
        """Which of the fitted voxels are the brain's, or stand in for it, (V,)."""
        found = self.found_brain
        return np.ones(len(self.coded.S0), bool) if found is None else found

    @cached_property
    def found_brain(self) -> NDArray[np.bool_] | None:
        """The `brain`, or None if it was sought in vain."""
        if self.known_brain is not None:
            return self.known_brain
        coded = self.coded
        atoms = coded.angular.signal_atoms(coded.angular.gtab)
        mean_weighted = coded.expand(atoms.mean(axis=0, keepdims=True))[:, 0]
        sides = abs(coded.order.matrix) @ np.asarray(self.voxel_size)
        with thread_limit(coded.num_threads):
            brain = find_brain(coded.S0, mean_weighted, coded.noise, coded.mask, sides)
        if brain is None:
            logger.warning(
                "No brain of a person's size was found, so the whole mask of the fit "
                "stands in for it. To choose the tissue yourself, give a mask."
            )
        return brain


@dataclass
class TissueTable:
    """The multi-tissue ODF of each fitted voxel, solved when first asked for.

    Attributes
    ----------
    head : FittedHead
    sh_order_max : int
    affine : ndarray, shape (4, 4), or None
        That of the whole volume. Without it, voxels count as cubes.
    verbose : bool
    response : Responses or None
        It is None only until `estimate` is called.
    bias : BiasField or None
        The field that the signal is divided by, if any.
    """

    head: FittedHead
    sh_order_max: int
    affine: NDArray | None
    verbose: bool
    response: Responses | None
    bias: BiasField | None

    kind = "multi_tissue"

    def __getitem__(self, rows: NDArray) -> NDArray[np.float64]:
        """Return the coefficients of the voxels `rows`, (len(rows), n_coeff)."""
        return self.densities.shm_coeff[rows].astype(np.float64)

    def estimate(self, remove_bias: bool) -> None:
        """Estimate the bias field if it is to be removed, and any missing responses."""
        with thread_limit(self.head.coded.num_threads):
            if remove_bias:
                signal = self._signal
                self.bias = estimate_bias(signal, self._voxel_size())
                signal.divide_in_place(self.bias.inside(signal.mask))
            if self.response is None:
                self.response = estimate_responses(self._signal)

    def dipy_response(self) -> "MultiShellResponse":
        """Return a copy of the responses in DIPY's class."""
        assert self.response is not None
        return self.response.as_dipy()

    @cached_property
    def densities(self) -> Densities:
        """The fibre density and the tissues of all fitted voxels; 0 off the brain."""
        assert self.response is not None
        with thread_limit(self.head.coded.num_threads):
            signal = self._signal
            del self._signal  # it is as large as the scan, and not needed again
            table = deconvolve(
                signal,
                self.response,
                self._voxel_size(),
                self.sh_order_max,
                self.verbose,
            )
            brain = self.head.brain
            seeds = np.zeros(len(brain), bool)
            seeds[brain] = find_seeds(signal, table[:, :3])

        bias = np.ones(len(brain), np.float32)
        if self.bias is not None:
            bias = self.bias.inside(self.head.coded.mask)
            # The field's level is what brings the scan to the scale of the responses.
            level = np.median(table[signal.core, :3].sum(axis=1))
            if level > 0:
                table /= level
                bias *= level
        if not brain.all():
            everywhere = np.zeros((len(brain), table.shape[1]), np.float32)
            everywhere[brain] = table
            table = everywhere
        return Densities(table[:, 3:], table[:, :3], bias, seeds)

    @cached_property
    def _signal(self) -> TissueSignal:
        """The signal of the brain's voxels, divided by any `bias`."""
        coded = self.head.coded
        brain = self.head.brain
        gtab = coded.angular.gtab
        n_bytes = density_bytes(len(brain), len(gtab.bvals), self.sh_order_max)
        require_memory(n_bytes, "The fibre density", "Use a tighter mask.")
        grid = CoarseGrid(coded.mask)
        weighted, residual = density_input(coded, grid)
        interpolation = grid.interpolation.astype(np.float32)
        voxels = np.flatnonzero(brain)
        values = np.empty((len(voxels), len(gtab.bvals)), np.float32)

        def fill(block: slice) -> None:
            rows = voxels[block]
            samples = weighted[rows] + interpolation[rows] @ residual
            values[block] = with_b0s(samples, coded.S0[rows, None], gtab)

        map_blocks(fill, len(voxels), BLOCK)
        mask = coded.mask.copy()
        mask[coded.mask] = brain
        sigma = coded.noise[brain]
        signal = TissueSignal(values, gtab, mask, sigma, coded.excess, coded.order)
        if self.bias is not None:
            signal.divide_in_place(self.bias.inside(mask))
        return signal

    def _voxel_size(self) -> NDArray | None:
        return None if self.affine is None else voxel_size_of(self.affine, "fit.affine")
