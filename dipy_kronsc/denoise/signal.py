"""What the passes fit: images, and any partial measurements behind them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.rows import BLOCK, energy
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.solvers.sampling import Sampling


@dataclass(frozen=True)
class Signal:
    """The diffusion-weighted signal of the fitted voxels.

    Attributes
    ----------
    images : ndarray of float32, shape (V, G)
        The samples, with an estimate in place of what was not measured.
    sampling : Sampling or None
        A, if the data term is ``||A images - measured||^2``.
    measured : ndarray or None
    share : float
        How much of the images was measured, from 0 to 1.
    noise_gain : float
        The noise in `measured` over that in `images`.
    weights : ndarray, shape (V, G), or None
        How much of each sample of `images` is measured, where that is known.
    """

    images: NDArray
    sampling: Sampling | None = None
    measured: NDArray | None = None
    share: float = 1.0
    noise_gain: float = 1.0
    weights: NDArray | None = None

    @property
    def is_nearly_complete(self) -> bool:
        """Whether so little is missing that one estimate of it is enough."""
        return self.share >= 1 - TUNING.little_missing

    def minus(self, bias: NDArray) -> "Signal":
        """Return this signal less `bias`, (V, G)."""
        if self.sampling is None:
            return Signal(self.images - bias)
        measured = self.measured - self.sampling.forward(bias)
        return replace(self, images=self.images - bias, measured=measured)

    def completed(self, estimate: NDArray, step: float = 1.0) -> "Signal":
        """Return this signal with `estimate`, (V, G), for what was not measured.

        That is a gradient step from `estimate`, of length 1 unless `step` says more.
        """
        if self.sampling is None:
            return self
        images = self.sampling.adjoint(self._error(estimate))
        images *= step
        np.subtract(estimate, images, out=images)
        return replace(self, images=images)

    def relative_residual(self, fitted: NDArray) -> float:
        """Return the error of `fitted`, (V, G), over the data."""
        if self.measured is None:

            def energies(rows: slice) -> tuple[float, float]:
                data = self.images[rows]
                return energy(fitted[rows] - data), energy(data)

            error, whole = np.sum(map_blocks(energies, len(fitted), BLOCK), axis=0)
            return float(error / whole) ** 0.5
        return (energy(self._error(fitted)) / energy(self.measured)) ** 0.5

    def _error(self, estimate: NDArray) -> NDArray:
        """Return ``A estimate - measured``."""
        assert self.sampling is not None
        error = self.sampling.forward(estimate)
        error -= self.measured
        return error
