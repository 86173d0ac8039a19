"""The signal of the measured volumes that a code does not hold, in small integers."""

from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._estimate.samples.rows import BLOCK
from dipy_kronsc._utils.parallel import map_blocks
from dipy_kronsc.angular._shells import weighted_bvals, weighted_directions

# Rounding then adds next to nothing, even to a mean over hundreds of volumes.
_STEPS_PER_SIGMA = 32
_SAME = 1e-6  # between two writings of one b-value, or of one direction's cosine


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
        shares = (self.step * _matches(measured, wanted)).astype(np.float32)

        def add(block: slice) -> None:
            signal[self.rows[block]] += self.counts[block] @ shares

        if shares.any():
            map_blocks(add, len(self.rows), BLOCK)


def _matches(measured: GradientTable, wanted: GradientTable) -> NDArray:
    """Return each measured volume's share in each wanted one, (G, K).

    On the scan's own table, repeats keep apart. On any other they are averaged.
    """
    own, other = weighted_bvals(measured), weighted_bvals(wanted)
    cosines = weighted_directions(measured) @ weighted_directions(wanted).T
    same = (abs(cosines) > 1 - _SAME) & np.isclose(own[:, None], other, _SAME)
    if len(own) == len(other) and same.diagonal().all():
        return np.eye(len(own))
    return same / np.maximum(same.sum(axis=0), 1)
