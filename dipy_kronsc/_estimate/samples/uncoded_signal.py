"""The signal of the measured volumes that a code does not hold, in small integers."""

from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._estimate.samples.rows import BLOCK
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.angular._shells import matching_volumes

# Rounding then adds next to nothing, even to a mean over hundreds of volumes.
_STEPS_PER_SIGMA = 32


@dataclass(frozen=True)
class UncodedSignal:
    """It is ``step * counts``, (n, G), in the voxels `rows`, and zero elsewhere."""

    rows: NDArray
    counts: NDArray[np.int16]
    step: float

    @classmethod
    def of(cls, values: NDArray, sigma: float) -> "UncodedSignal | None":
        """Round `values`, (V, G), of a scan with the noise `sigma`; None if 0."""
        peaks = np.concatenate(
            map_blocks(lambda block: abs(values[block]).max(axis=1), len(values), BLOCK)
        )
        step = max(sigma / _STEPS_PER_SIGMA, float(peaks.max()) / (2**15 - 2))
        rows = np.flatnonzero(peaks > step / 2).astype(np.int32)
        counts = np.empty((len(rows), values.shape[1]), np.int16)

        def fill(block: slice) -> None:
            counts[block] = np.rint(values[rows[block]] / np.float32(step))

        map_blocks(fill, len(rows), BLOCK)
        return cls(rows, counts, step) if len(rows) else None

    def add_in_place(
        self, signal: NDArray, wanted: GradientTable, measured: GradientTable
    ) -> None:
        """Add it to those volumes of `signal`, (V, K), that were `measured`."""
        shares = (self.step * matching_volumes(measured, wanted)).astype(np.float32)

        def add(block: slice) -> None:
            signal[self.rows[block]] += self.counts[block] @ shares

        if shares.any():
            map_blocks(add, len(self.rows), BLOCK)
