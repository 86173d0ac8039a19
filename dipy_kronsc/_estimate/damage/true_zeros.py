"""Telling zeros that were measured from those that are missing.

Some scans are set to zero below a threshold. Fluid at high b then is a solid patch of
zeros, as is what lay outside the field of view. But the voxel's other samples show that
nothing brighter was to be expected there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from dipy_kronsc._estimate.samples.rows import some_rows
from dipy_kronsc.angular._shells import on_shell, weighted_bvals, weighted_directions

_NEAREST = 3  # directions, of which the darkest says what to expect
# Zero is to be expected below this many times the faintest samples that were kept, and
# below this share of a shell's typical signal.
_OVER_FAINTEST, _OF_TYPICAL = 2.5, 0.1
_FAINTEST_SHARE, _TRIAL_VOXELS = 0.002, 300


@dataclass(frozen=True)
class TrueZeros:
    """The weighted `signal`, (V, G), and the b0, (V,), of a scan."""

    signal: NDArray
    S0: NDArray
    gtab: GradientTable

    def __call__(self, rows: NDArray, column: int) -> bool:
        """Return whether the zeros in those `rows` of a `column` are measurements."""
        rows, bvals = rows[:: 1 + len(rows) // _TRIAL_VOXELS], weighted_bvals(self.gtab)
        shell = on_shell(bvals, bvals[column])
        expected = self._from_nearest(rows, column, shell)
        if (lower := ~shell & (bvals < bvals[column])).any():
            # One exponential decays faster than any tissue, so this is a lower bound.
            # It needs no margin, which the factor below takes out again.
            below = bvals[lower].max()
            S0 = self.S0[rows].astype(float).clip(1e-30)
            decay = self._from_nearest(rows, column, on_shell(bvals, below)) / S0
            further = S0 * decay.clip(0, 1) ** (bvals[column] / below)
            expected = np.where(expected > 0, expected, _OVER_FAINTEST * further)
        levels = some_rows(self.signal)[:, shell]
        typical = np.median(levels[levels > 0]) if np.any(levels > 0) else np.inf
        dark = max(_OVER_FAINTEST * self._threshold, _OF_TYPICAL * typical)
        # A volume that is zero throughout is missing, whatever the others hold.
        return bool(self.signal[:, column].any() and np.median(expected) < dark)

    @cached_property
    def _threshold(self) -> float:
        """The level below which samples were set to zero; 0 if there is no such gap."""
        values = some_rows(self.signal)
        if values.min() < 0 or not values.any():
            return 0.0
        values = values[values > 0]
        faintest = float(np.quantile(values, _FAINTEST_SHARE))
        # Without a threshold, the faintest sample of a clean scan may be bright.
        return min(faintest, 2 * _OF_TYPICAL * float(np.median(values)))

    def _from_nearest(self, rows: NDArray, column: int, among: NDArray) -> NDArray:
        """Return the least of the nearest positive samples, (n,), or else 0."""
        directions = weighted_directions(self.gtab)
        columns = np.flatnonzero(among)
        columns = columns[np.argsort(-abs(directions[columns] @ directions[column]))]
        values = self.signal[np.ix_(rows, columns)]
        chosen = (values > 0) & (np.cumsum(values > 0, axis=1) <= _NEAREST)
        return np.where(chosen, values, np.inf).min(axis=1).clip(max=values.max(axis=1))
