"""The multi-tissue ODF of a fit: a fibre density, solved for the whole volume."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import thread_limit
from dipy_kronsc._utils.warn import logger
from dipy_kronsc.core.coarse_grid import CoarseGrid
from dipy_kronsc.odf.msmt.bias import MOST_VOXELS, BiasField, fit_bias
from dipy_kronsc.odf.msmt.brain import find_brain
from dipy_kronsc.odf.msmt.density import (
    Densities,
    deconvolve,
    require_density_memory,
)
from dipy_kronsc.odf.msmt.estimation import estimate_responses
from dipy_kronsc.odf.msmt.responses import check_responses
from dipy_kronsc.odf.msmt.tissue_signal import TissueSignal, contrast, shell_means
from dipy_kronsc.reconst.coded import CodedVolume
from dipy_kronsc.reconst.compression import density_input


@dataclass(frozen=True)
class FittedHead:
    """What the tissues need to know of a scan, beyond its code.

    Attributes
    ----------
    known_brain : ndarray of bool, shape (V,), or None
        None is for one that is still to be found, in voxels of that `voxel_size`.
    """

    coded: CodedVolume
    known_brain: NDArray[np.bool_] | None
    voxel_size: NDArray | None = None

    @cached_property
    def brain(self) -> NDArray[np.bool_]:
        """Which of the fitted voxels are the brain's, (V,)."""
        if self.known_brain is not None:
            return self.known_brain
        coded, atoms = self.coded, self.coded.angular
        weighted = coded.expand(atoms.signal_atoms(atoms.gtab).mean(axis=0)[None])[:, 0]
        sides = abs(coded.order.matrix) @ np.asarray(self.voxel_size)
        with thread_limit(coded.num_threads):
            found = find_brain(coded.S0, weighted, coded.noise, coded.mask, sides)
        if found is None:
            logger.warning(
                "No brain of a person's size was found, so the whole mask of the fit "
                "stands in for it. To choose the tissue yourself, give a mask."
            )
        return np.ones(len(coded.S0), bool) if found is None else found


class TissueTable:
    """The responses and any bias field of a fit, and its densities once asked for.

    `bias` is the field to remove, True to estimate one, or False to leave it in.
    """

    kind = "multi_tissue"

    def __init__(
        self,
        head: FittedHead,
        sh_order_max: int,
        response: Any,
        bias: BiasField | bool,
        voxel_size: NDArray | None,
        verbose: bool,
    ) -> None:
        self._head, self.sh_order_max, self._verbose = head, sh_order_max, verbose
        self._solved: tuple[Any, Densities] | None = None
        self._signal: TissueSignal | None = None
        self.bias = bias if isinstance(bias, BiasField) else None
        if response is not None:
            self.response = check_responses(response, head.coded.angular.gtab)
        if response is not None and bias is not True:
            return
        with thread_limit(head.coded.num_threads):
            self._signal = signal = self._tissue_signal()
            if bias is True:
                self.bias = _estimate_bias(signal, voxel_size)
                signal.divide_in_place(self.bias.inside(signal.mask))
            if response is None:
                self.response = estimate_responses(signal)

    def densities(self, voxel_size: NDArray | None) -> Densities:
        """Return them for voxels with those sides in mm, (3,), or for cubes."""
        key = None if voxel_size is None else voxel_size.tolist()
        if (solved := self._solved) is None or solved[0] != key:
            with thread_limit(self._head.coded.num_threads):
                self._solved = solved = key, self._solve(voxel_size)
        return solved[1]

    def _solve(self, voxel_size: NDArray | None) -> Densities:
        signal, self._signal = self._signal or self._tissue_signal(), None
        table = deconvolve(
            signal, self.response, voxel_size, self.sh_order_max, self._verbose
        )
        brain, bias = self._head.brain, np.ones(len(self._head.brain), np.float32)
        if self.bias is not None:  # its level is what brings the scan to the responses'
            level = np.median(table[signal.core, :3].sum(axis=1)) or 1
            table /= level
            bias = level * self.bias.inside(self._head.coded.mask)
        if not brain.all():
            table, solved = np.zeros((len(brain), table.shape[1]), np.float32), table
            table[brain] = solved
        return Densities(table[:, 3:], table[:, :3], bias)

    def _tissue_signal(self) -> TissueSignal:
        coded, brain = self._head.coded, self._head.brain
        gtab, mask = coded.angular.gtab, coded.mask.copy()
        require_density_memory(len(coded.S0), len(gtab.bvals), self.sh_order_max)
        grid = CoarseGrid(coded.mask)
        weighted, residual = density_input(coded, grid)
        weighted += grid.upsample(residual)
        rows, mask[coded.mask] = slice(None) if brain.all() else brain, brain
        values = np.empty((brain.sum(), len(gtab.bvals)), np.float32)
        values[:, gtab.b0s_mask] = coded.S0[rows, None]
        values[:, ~gtab.b0s_mask] = weighted[rows]
        sigma = coded.noise[rows].copy()
        signal = TissueSignal(values, gtab, mask, sigma, coded.excess, coded.order)
        if self.bias is not None:
            signal.divide_in_place(self.bias.inside(mask))
        return signal


def _estimate_bias(signal: TissueSignal, voxel_size: NDArray | None) -> BiasField:
    rows, sides = signal.core, np.ones(signal.mask.ndim)
    if voxel_size is not None:
        sides = (abs(signal.order.matrix) @ voxel_size)[: len(sides)]
    rows = rows[:: 1 + len(rows) // MOST_VOXELS]
    values = signal.values[rows]
    features = np.c_[shell_means(values, signal.gtab), contrast(values, signal.gtab)]
    return fit_bias(features, np.argwhere(signal.mask)[rows], sides)
