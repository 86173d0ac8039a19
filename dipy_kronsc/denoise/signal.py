"""What the passes fit: images, and any partial measurements behind them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.core.rows import BLOCK, energy
from dipy_kronsc.core.tuning import TUNING
from dipy_kronsc.solvers.sampling import Sampling


class Coverage(NamedTuple):
    """How much of a signal was measured. What was filled in has no noise.

    Attributes
    ----------
    of_volumes : ndarray, shape (G,)
        Each volume's mean weight, over the highest weight.
    kept : ndarray of bool, shape (G,)
        The volumes that are whole enough to show the noise.
    of_voxels : ndarray, shape (V,)
        How much of the noise each voxel shows in those.
    """

    of_volumes: NDArray
    kept: NDArray[np.bool_]
    of_voxels: NDArray

    @classmethod
    def of(cls, weights: NDArray) -> "Coverage":
        """Return the coverage of samples with those `weights`, (V, G)."""
        highest = weights.max()
        means = weights.mean(axis=0, dtype=float) / highest
        enough = (1 - TUNING.most_missing_in_volume) * means.max()
        kept = means >= min(enough, np.median(means))
        averaging = (kept / kept.sum()).astype(np.float32)
        shares = np.einsum("vg,vg,g->v", weights, weights, averaging) / highest**2
        # Filling a sample in uses up some others.
        spent = min(TUNING.most_spent, TUNING.samples_spent / kept.sum())
        return cls(
            means, kept, np.maximum((shares - spent) / (1 - spent), shares**2 / 2)
        )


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
    coverage : Coverage or None
        Where the samples of `images` have weights.
    """

    images: NDArray
    sampling: Sampling | None = None
    measured: NDArray | None = None
    share: float = 1.0
    noise_gain: float = 1.0
    coverage: Coverage | None = None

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
            error, whole = self._energies(fitted)
            return float(error / whole) ** 0.5
        return (energy(self._error(fitted)) / energy(self.measured)) ** 0.5

    def _energies(self, fitted: NDArray) -> NDArray:
        """Return the energy of ``fitted - images``, and that of the images."""

        def energies(rows: slice) -> tuple[float, float]:
            data = self.images[rows]
            return energy(fitted[rows] - data), energy(data)

        return np.sum(map_blocks(energies, len(fitted), BLOCK), axis=0)

    def _error(self, estimate: NDArray) -> NDArray:
        """Return ``A estimate - measured``."""
        assert self.sampling is not None
        error = self.sampling.forward(estimate)
        error -= self.measured
        return error


@dataclass(frozen=True, kw_only=True)
class SignalWithGaps(Signal):
    """A weighted signal that is nearly complete, and so needs no solver to iterate.

    It keeps only its n samples of a weight below 1 apart. Those of all would take three
    more copies of the images.

    Attributes
    ----------
    places : ndarray, shape (n,)
        Where they lie in the flattened images.
    samples, weights : ndarray, shape (n,)
    """

    places: NDArray
    samples: NDArray
    weights: NDArray

    def completed(self, estimate: NDArray, step: float = 1.0) -> "Signal":
        """Write `estimate`, (V, G), into the gaps of this very signal."""
        guesses = estimate.take(self.places)
        guesses += step * self.weights * (self.samples - guesses)
        self.images.put(self.places, guesses)
        return self

    def _energies(self, fitted: NDArray) -> NDArray:
        def at_gaps(values: NDArray) -> NDArray:
            return np.square([fitted.take(self.places) - values, values], dtype=float)

        filled_in = at_gaps(self.images.take(self.places)).sum(axis=1)
        measured = at_gaps(self.samples) @ self.weights
        return super()._energies(fitted) - filled_in + measured
