"""The multi-tissue ODF of a fit: a fibre density, solved for the whole volume."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._estimate.coded import CodedVolume
from dipy_kronsc._estimate.samples.coarse_grid import CoarseGrid
from dipy_kronsc._maps.tissue.density import (
    Densities,
    TissueSignal,
    deconvolve,
    require_density_memory,
)
from dipy_kronsc._maps.tissue.estimation import estimate_responses
from dipy_kronsc._maps.tissue.responses import check_responses
from dipy_kronsc._utils.parallel import thread_limit


class TissueTable:
    """The responses of a fit, and its densities once they are asked for."""

    kind = "multi_tissue"

    def __init__(
        self, coded: CodedVolume, sh_order_max: int, response: Any, verbose: bool
    ) -> None:
        self._coded, self.sh_order_max, self._verbose = coded, sh_order_max, verbose
        self._solved: tuple[Any, Densities] | None = None
        self._signal: TissueSignal | None = None
        gtab = coded.angular.gtab
        if response is not None:
            self.response = check_responses(response, gtab)
            return
        with thread_limit(coded.num_threads):
            self._signal = signal = self._tissue_signal()
            self.response = estimate_responses(
                signal.values, gtab, coded.mask, signal.sigma
            )

    def densities(self, voxel_size: NDArray | None) -> Densities:
        """Return them for voxels with those sides in mm, (3,), or for cubes."""
        key = None if voxel_size is None else voxel_size.tolist()
        if (solved := self._solved) is None or solved[0] != key:
            with thread_limit(self._coded.num_threads):
                signal, self._signal = self._signal or self._tissue_signal(), None
                densities = deconvolve(
                    signal, self.response, voxel_size, self.sh_order_max, self._verbose
                )
            self._solved = solved = key, densities
        return solved[1]

    def _tissue_signal(self) -> TissueSignal:
        coded, gtab = self._coded, self._coded.angular.gtab
        require_density_memory(len(coded.S0), len(gtab.bvals), self.sh_order_max)
        weighted, excess = coded.weighted_signal(gtab), 1.0
        if coded.coarse_residual is not None:
            # The more of it is artefact, the less of it is worth having.
            grid = CoarseGrid(coded.mask)
            excess = coded.coarse_residual.excess(grid)
            coded.coarse_residual.add_in_place(weighted, grid, 1 / excess**2)
        values = np.empty((len(weighted), len(gtab.bvals)), np.float32)
        values[:, gtab.b0s_mask], values[:, ~gtab.b0s_mask] = (
            coded.S0[:, None],
            weighted,
        )
        return TissueSignal(values, gtab, coded.mask, coded.noise, excess)
